"""What the package needs of Python and JAX, with no statistics: checks, pytrees and pickles."""

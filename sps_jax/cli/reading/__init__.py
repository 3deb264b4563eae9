"""From a file as people save it to columns of numbers or labels, without JAX.

The `flags` throughout are the command line's. Lines are counted from 1, as in the messages.
"""

import sys


def note(text: str) -> None:
    """Tell the user what was inferred or skipped. That may explain an error which follows."""
    print(f"sps-jax: note: {text}", file=sys.stderr)

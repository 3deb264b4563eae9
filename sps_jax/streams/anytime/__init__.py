"""The arithmetic of `sps_jax.anytime`, whose docstring gives the notation and the four steps."""

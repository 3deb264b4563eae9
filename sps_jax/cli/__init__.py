"""The `sps-jax` command."""

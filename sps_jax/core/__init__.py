"""The method on given data. Pure JAX; private, reached through `sps_jax`."""

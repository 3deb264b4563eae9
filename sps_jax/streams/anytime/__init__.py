"""The arithmetic of `sps_jax.anytime`: `scalar` on `sums`, and `vector` on `moments`."""

"""Simulated trajectories and their quantiles. Private, reached through `sps_jax`."""

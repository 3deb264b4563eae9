"""For people: fits, plans, files and figures. Private, reached through `sps_jax`."""

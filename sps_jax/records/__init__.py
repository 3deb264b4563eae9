"""A sweep with its bands: saving, replaying and planning."""

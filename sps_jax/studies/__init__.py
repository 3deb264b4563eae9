"""Studies and recorded sweeps, with their bands: running, saving and replaying."""

"""Running a method over all trajectories, chunk by chunk: in one traced loop, or from the host."""

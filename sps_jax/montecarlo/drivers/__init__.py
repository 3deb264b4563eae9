"""What takes the trajectories through the three stages, chunk by chunk."""

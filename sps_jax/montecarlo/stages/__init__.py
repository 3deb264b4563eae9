"""Draw, walk, summarise: the three stages of a simulation, each for a chunk of trajectories."""

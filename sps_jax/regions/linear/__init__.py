"""The region of several parameters that enter linearly."""

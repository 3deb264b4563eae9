"""A caller's arguments in, one checked `Sample` out: frames, formulas, names and weights."""

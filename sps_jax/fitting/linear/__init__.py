"""Linear models: least squares, tiles and medians."""

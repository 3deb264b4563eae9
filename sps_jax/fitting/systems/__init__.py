"""Dynamic systems: orders, starting values and the fit."""

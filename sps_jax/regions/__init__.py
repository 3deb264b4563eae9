"""Confidence regions for several parameters: linear, of any model, and of ARMAX systems."""

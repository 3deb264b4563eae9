"""Sums over the two halves of each sign vector."""

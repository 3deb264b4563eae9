"""Polynomial models of dynamic systems, and their regions."""

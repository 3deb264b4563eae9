"""Tuned arithmetic behind plain signatures. Only this package knows the platform."""

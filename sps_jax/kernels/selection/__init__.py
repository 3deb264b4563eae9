"""Exact order statistics."""

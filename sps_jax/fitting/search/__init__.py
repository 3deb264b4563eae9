"""The extent of a set that is known by its members. NumPy only, and no statistics."""

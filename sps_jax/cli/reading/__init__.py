"""A file's bytes in, a table out. It knows nothing of fits."""

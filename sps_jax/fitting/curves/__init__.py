"""Curves: the model as the caller wrote it, and its fit."""

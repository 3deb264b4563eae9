"""Arithmetic that is worth tuning.

A kernel's plain version is its definition: it runs anywhere, and derivatives go through it. Tuned
versions for a CPU or a GPU sit beside it with the same signature, and one function chooses.
"""

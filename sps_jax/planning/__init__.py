"""The sample size that a precision or a power needs, by bounds and by simulation."""

"""The probability that the interval strays far from θ*, by importance sampling."""

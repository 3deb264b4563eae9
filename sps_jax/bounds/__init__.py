"""Bounds on the size of an SPS interval, for noise with subgaussian variance proxy σ².

Size is sup|θ - θ*| over the interval or, with `outer=True`, the outer interval's radius.

`constant`, `bounded`, `unbounded`, `gaussian` and `half_tail` are by default those of Szentpéteri
and Csáji. Their `sharp=True`, `normal_noise`, `large_deviation` and, for several parameters,
`design` are this project's own, and are proved in docs/bounds.md.

Example:
    >>> round(float(constant(3**-0.5, m=2, q=1).radius(0.1, 400)), 5)
    0.11129
"""

from .base import Bound
from .designs import design
from .scalar import bounded, constant, gaussian, half_tail, large_deviation, normal_noise, unbounded

__all__ = [
    "Bound",
    "bounded",
    "constant",
    "design",
    "gaussian",
    "half_tail",
    "large_deviation",
    "normal_noise",
    "unbounded",
]

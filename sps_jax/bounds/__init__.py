"""Bounds on the size of an SPS interval, for noise with subgaussian variance proxy σ².

Size is sup|θ - θ*| over the interval or, with `outer=True`, the outer interval's radius. With
L(c) = E exp(-cφ²), every bound for one parameter has the form

    P(size >= ε) <= factor · ((1 + L(weight · ε²/σ²)) / 2) ^ (pace · (n - 1)).

The defaults are those of Szentpéteri and Csáji. `sharp=True` is proved in docs/bounds.md, as is
`normal_noise`, which averages this form over a range of weights. `design` is for several
parameters.

>>> round(float(constant(3**-0.5, m=2, q=1).radius(0.1, 400)), 5)
0.11129
"""

from .base import Bound
from .designs import design
from .scalar import bounded, constant, gaussian, half_tail, normal_noise, unbounded

__all__ = [
    "Bound",
    "bounded",
    "constant",
    "design",
    "gaussian",
    "half_tail",
    "normal_noise",
    "unbounded",
]

"""The sample size at which a tail falls to δ, from few estimates of it."""

import math
from collections.abc import Callable
from typing import NamedTuple

_Z = 1.96  # For 95 % limits.
_MOST_GROWTH = 4  # An estimate costs in proportion to its n.


class Crossing(NamedTuple):
    """The size and its 95 % limits. They are inf if the tail stays above δ."""

    low: float
    size: float
    high: float


class _Point(NamedTuple):
    n: int
    excess: float  # log(tail / δ)
    error: float  # Its standard error.


def _rate(points: list[_Point], near: _Point) -> float:
    """By how much a row lowers the logarithm of the tail, from a secant that noise cannot turn."""
    apart = [x for x in points if abs(x.excess - near.excess) > 2] or points[:1]
    other = min(apart, key=lambda x: abs(x.n - near.n))
    return (other.excess - near.excess) / (near.n - other.n)


def find_crossing(
    estimate: Callable[[int], tuple[float, float]], delta: float, start: int, most: int
) -> Crossing | None:
    """Search by secants, since the logarithm of a tail is nearly linear in n.

    `estimate(n)` gives the tail and its standard error, or NaN where it is too small to be
    estimated. The result is None if that happens before the crossing.
    """
    points = [_Point(n=0, excess=-math.log(delta), error=0.0)]
    # The tail is above δ at `few`, and not seen so at `beyond`.
    few, beyond, n = 0, most + 1, start
    while True:
        probability, error = estimate(n)
        if not math.isnan(probability):
            points.append(_Point(n, math.log(probability / delta), error / probability))
        few, beyond = (n, beyond) if probability > delta else (few, n)
        if few == most:
            return Crossing(math.inf, math.inf, math.inf)

        near = min(points, key=lambda x: abs(x.excess))
        rate = _rate(points, near) if near.n else 0
        guess = near.n + near.excess / rate if rate > 0 else math.inf
        bracketed = any(x.n == beyond for x in points)
        is_close = abs(near.excess) < max(2 * near.error, 0.2) and rate > 0
        if is_close or (bracketed and beyond == few + 1):
            centre = guess if is_close else min(max(guess, few + 0.5), beyond)
            margin = _Z * near.error / rate if rate > 0 else 0
            return Crossing(*(max(1, math.ceil(centre + x)) for x in (-margin, 0, margin)))

        if not bracketed and beyond <= most and beyond - few <= max(1, few // 8):
            return None
        if guess >= beyond and beyond <= most:
            guess = (few + beyond) / 2
        n = round(min(max(guess, few + 1), beyond - 1, _MOST_GROWTH * max(few, start)))

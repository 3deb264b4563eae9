"""A test of whether independent values are symmetric about one centre, whatever their tails."""

import math

import numpy as np

_MEDIAN_MARGIN = 2.8  # In standard errors. The centre lies beyond it with a chance of 0.25 %.
_BLUR = 0.01  # As a share of the mean deviation. Values that are nearer to each other are tied.


def _has_long_right_tail(values: np.ndarray) -> bool:
    """Whether most of the farthest values lie to the right of even the highest likely centre."""
    n = len(values)
    rank = math.ceil((n + _MEDIAN_MARGIN * n**0.5) / 2)
    if rank >= n:
        return False
    deviations = values - np.partition(values, rank)[rank]
    deviations -= _BLUR * np.abs(deviations).mean()
    farthest_first = np.argsort(-np.abs(deviations))
    lead, count = np.sign(deviations[farthest_first]).cumsum(), np.arange(1, n + 1)
    # Fair signs ever take such a lead with a chance of about 0.3 %.
    return bool((lead > np.sqrt(count * (6.5 + 1.5 * np.log(count)))).any())


def skewed_side(values: np.ndarray) -> int:
    """1 if the values are clearly skewed to the right, -1 if to the left, and otherwise 0.

    About their centre, symmetric values have fair signs in any order of size. Only signs and ranks
    count, so the values may be heavy-tailed, discrete, or of unequal spread.
    """
    return next((side for side in (1, -1) if _has_long_right_tail(side * values)), 0)

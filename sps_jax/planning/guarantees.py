"""The sample sizes that the bounds guarantee."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..bounds import Bound
from ..distributions import Design
from ..kernels.devices import true_float64
from ..simulation.scenario import Scenario
from .applicable import interval_bounds, why_no_bound, why_proxy_is_unknown
from .crossing import Crossing

_CONTRADICTION = 1.03  # A simulated size is rounded up to a grid, by less than this factor.


def _rows_by(bound: Bound, epsilon: Any, delta: float, repeat: int) -> int | None:
    """The n that the bound guarantees for every coefficient, as a multiple of `repeat`."""
    if not np.ndim(epsilon):
        n = bound.sample_size(float(epsilon), delta).item()
        return int(n) if math.isfinite(n) else None
    wanted = np.isfinite(epsilon)
    targets = np.where(wanted, epsilon, 1)

    def suffices(n: int) -> bool:
        return bool((np.diagonal(bound.tail(targets, n))[wanted] <= delta).all())

    least = np.diagonal(bound.sample_size(targets, delta))[wanted].max()
    if not math.isfinite(least):
        return None
    # More rows need not lower a design's tail, except from one whole repeat to the next.
    n = repeat * math.ceil(least / repeat)
    while not suffices(n):
        n = repeat * math.ceil(1.01 * n / repeat)
    while 1 < repeat < n and suffices(n - repeat):
        n -= repeat
    return n


def guarantees(
    scenario: Scenario, epsilon: Any, delta: float, m: int, q: int, simulated: Crossing | None
) -> tuple[dict[str, int | None], list[str]]:
    """The n of each bound that applies, and what there is to say about them."""
    if reason := why_proxy_is_unknown(scenario):
        return {}, [reason]
    repeat, design = 1, scenario.regressor
    if isinstance(design, Design) and design.resample:
        repeat = len(design.phi)
        scenario = dataclasses.replace(scenario, regressor=Design(design.phi))
    if reason := why_no_bound(scenario):
        return {}, [reason]
    with true_float64():
        bounds = interval_bounds(scenario, m, q)
        sizes = {name: _rows_by(x, epsilon, delta, repeat) for name, x in bounds.items()}
    if not bounds:
        return {}, [
            "The regressor has neither min_magnitude nor laplace_complement, so no bound applies."
        ]
    if not any(sizes.values()):
        return {}, ["No bound reaches this precision at any n."]
    least = min(filter(None, sizes.values()))
    if repeat == 1 and simulated and simulated.low > _CONTRADICTION * least + 1:
        return {}, [
            f"A bound gives {least:,} rows, which the simulation contradicts, so nothing is "
            "guaranteed. Check that the noise is symmetric, and that what the distributions say of "
            "themselves, such as variance_proxy, is true."
        ]
    repeats = f"The guarantee is for whole repeats of the {repeat:,} rows, not for random draws."
    return sizes, [repeats] if repeat > 1 else []

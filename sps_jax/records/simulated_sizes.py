"""The sample size that a precision needs, by simulation: from quantiles, or from tilted draws."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Distribution
from ..kernels.devices import true_float64
from ..montecarlo.rounding import least_stray
from ..montecarlo.scenario import Scenario, parameter_count
from ..tails.crossing import Crossing, find_crossing
from ..tails.estimate import tail
from .bands import SweepRecord
from .running import record_sweep

_GRID, _FIRST_TRAJECTORIES = 128, 128
# A few rows that each stray far need a larger pool of candidates, and can afford one.
_FEW_ROWS, _MANY_CANDIDATES = 256, 8192
_NEVER = Crossing(math.inf, math.inf, math.inf)


def _grid(low: int, high: int) -> np.ndarray:
    """Distinct sizes, equally many each time, so that every search runs one compiled program."""
    if high - low < _GRID:
        return np.arange(_GRID) + max(1, high - _GRID + 1)
    return np.arange(_GRID) + np.geomspace(low, high - _GRID + 1, _GRID).round().astype(int)


def _crossings(record: SweepRecord, epsilon: Any) -> Crossing:
    """The size from which the lower band, the quantile and the upper band stay within epsilon."""
    if np.isnan(record.sweep.deviation).any():
        raise ValueError("The simulation gave NaN. Check the scenario's distributions.")
    sizes = [*record.sweep.sample_sizes.tolist(), math.inf]
    reached = least_stray(epsilon, record.dtype)[None]
    too_wide = (x.deviation >= reached for x in (record.lower, record.sweep, record.upper))
    outside = (np.flatnonzero(x.reshape(len(x), -1).any(1)) for x in too_wide)
    return Crossing(*(sizes[at[-1] + 1 if at.size else 0] for at in outside))


def _search(
    run: Callable[[np.ndarray], SweepRecord], epsilon: Any, low: int, high: int, most: int
) -> Crossing:
    """Widen a grid of sizes until it holds all three crossings, or reaches `most`."""
    while True:
        sizes = _grid(low, high)
        found = _crossings(run(sizes), epsilon)
        if found.low == sizes[0] > 1:
            low = max(1, int(sizes[0]) // 2)
        elif found.high == math.inf and high < most:
            high = min(most, 4 * high)
        else:
            return found


def _rough_minimum(scenario: Scenario, epsilon: Any, delta: float) -> float:
    """The rows that the estimate alone needs, by the normal approximation; 0 if that is unsafe."""
    noise, tiny = scenario.noise, 1e-30
    if not noise.variance_proxy <= 3 * noise.variance < math.inf:
        return 0
    if parameter_count(scenario) or not isinstance(scenario.regressor, Distribution):
        return 0
    try:
        with true_float64():
            complement = float(scenario.regressor.laplace_complement(jnp.asarray(tiny)))
    except NotImplementedError:
        return 0
    if not 0 < complement < 1e-6:
        return 0
    spread = statistics.NormalDist().inv_cdf(delta / 2) / epsilon
    return spread * spread * float(noise.variance) * tiny / complement  # E φ² is complement / tiny.


@dataclasses.dataclass(frozen=True)
class Simulation:
    """The search for the n at which the deviation is within `epsilon`, but for a share `delta`."""

    key: Array
    scenario: Scenario
    epsilon: Any
    delta: float
    m: int
    q: int
    max_n: int
    threads: int | None

    def _sweep(self, sizes: np.ndarray, **options: Any) -> SweepRecord:
        return record_sweep(
            self.key, self.scenario, sizes, m=self.m, q=self.q, threads=self.threads, **options
        )

    def _first_look(self) -> Crossing:
        """From few trajectories. Its larger δ can only lower n, so a refusal from it is safe."""
        if _rough_minimum(self.scenario, self.epsilon, self.delta) > 2 * max(self.max_n, 1000):
            return _NEVER
        run = functools.partial(
            self._sweep, trajectories=_FIRST_TRAJECTORIES, delta=max(self.delta, 0.1), band=0.999
        )
        return _search(run, self.epsilon, 1, min(1000, self.max_n), self.max_n)

    def by_quantiles(self, trajectories: int) -> Crossing:
        """Where the 1 - δ quantile and its band come within ε, on a grid of sizes."""
        first = self._first_look()
        if first.low > self.max_n:
            return _NEVER
        run = functools.partial(self._sweep, trajectories=trajectories, delta=self.delta)
        high = int(min(first.high, self.max_n))
        return _search(run, self.epsilon, int(first.low), high, self.max_n)

    def by_tilting(self, trajectories: int) -> Crossing | None:
        """Where `tail` falls to δ; None if it cannot be trusted that far."""
        first = self._first_look()
        if first.low > self.max_n:
            return _NEVER
        run = functools.partial(
            tail, self.key, self.scenario, self.epsilon, m=self.m, q=self.q, threads=self.threads
        )

        def estimate(n: int) -> tuple[float, float]:
            found = run([n], trajectories)
            if n <= _FEW_ROWS and np.isnan(found.probability[0]):
                found = run([n], trajectories, candidates=_MANY_CANDIDATES)
            return float(found.probability[0]), float(found.standard_error[0])

        return find_crossing(estimate, self.delta, int(min(first.size, self.max_n)), self.max_n)

"""How many rows an interval needs to come within ±ε."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..core import checks
from ..core.levels import level_for
from ..core.perturbations import key_from
from ..kernels.platform import true_float64
from ..montecarlo.scenario import Scenario, canonical
from .applicable import bound_for, why_no_bound
from .bands import SweepRecord, record_sweep

_GRID, _PILOT = 128, 128
_MOST_TRAJECTORIES = 100_000


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The n at which the whole interval is within ±epsilon of θ* with probability 1 - delta.

    `published` and `sharp` are guaranteed by the bounds, and None where `reason` says that none
    applies. `simulated` is a Monte Carlo estimate, with 95 % limits in `simulated_range`; the
    upper limit is inf if it lies beyond the largest n.
    """

    published: int | None
    sharp: int | None
    simulated: int
    simulated_range: tuple[int, float]
    reason: str | None
    epsilon: float
    delta: float
    m: int
    q: int
    trajectories: int

    def __repr__(self) -> str:
        low, high = self.simulated_range
        bounds = {"published bound": self.published, "sharp bound": self.sharp}
        lines = [
            f"Rows for the {100 * (self.m - self.q) / self.m:.10g} % interval (m = {self.m}, "
            f"q = {self.q}) to lie within +/-{self.epsilon:g} of the truth with probability "
            f"{1 - self.delta:g}:",
            *(f"  {name:<16}{n:>12,}  guaranteed" for name, n in bounds.items() if n),
            f"  {'simulation':<16}{self.simulated:>12,}  "
            f"(95 % limits {low:,} to {high:,}, from {self.trajectories:,} trajectories)",
        ]
        return "\n".join(lines + ([self.reason] if self.reason else []))


def _grid(low: int, high: int) -> np.ndarray:
    """Distinct sizes, equally many each time, so that every search runs one compiled program."""
    if high - low < _GRID:
        return np.arange(_GRID) + max(1, high - _GRID + 1)
    return np.arange(_GRID) + np.geomspace(low, high - _GRID + 1, _GRID).round().astype(int)


def _crossings(record: SweepRecord, epsilon: float) -> list[float]:
    """The size from which the lower band, the quantile and the upper band stay within epsilon."""
    if np.isnan(record.sweep.deviation).any():
        raise ValueError("The simulation gave NaN. Check the scenario's distributions.")
    sizes = [*record.sweep.sample_sizes.tolist(), math.inf]
    outside = (
        np.flatnonzero(x.deviation > epsilon) for x in (record.lower, record.sweep, record.upper)
    )
    return [sizes[at[-1] + 1 if at.size else 0] for at in outside]


def _search(
    run: Callable[[np.ndarray], SweepRecord], epsilon: float, low: int, high: int, most: int
) -> list[float]:
    """Widen a grid of sizes until it holds all three crossings, or reaches `most`."""
    while True:
        sizes = _grid(low, high)
        found = _crossings(run(sizes), epsilon)
        if found[0] == sizes[0] > 1:
            low = max(1, int(sizes[0]) // 2)
        elif found[2] == math.inf and high < most:
            high = min(most, 4 * high)
        else:
            return found


def _rough_minimum(scenario: Scenario, epsilon: float, delta: float) -> float:
    """The rows that the estimate alone needs, by the normal approximation; 0 if that is unsafe."""
    noise, tiny = scenario.noise, 1e-30
    if not noise.variance_proxy <= 3 * noise.variance < math.inf:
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


def plan(
    scenario: Scenario,
    epsilon: float,
    delta: float = 0.1,
    *,
    confidence: float = 0.95,
    m: int | None = None,
    key: Any = 0,
    trajectories: int | None = None,
    max_n: int = 100_000,
    threads: int | None = None,
) -> Plan:
    """The sample size for a precision of ±epsilon: by each bound, and by simulation.

    m is by default the smallest valid one from 100 up, and `trajectories` 2,000 or 20/delta if
    that is more. A target beyond `max_n` is refused, at the latest after a small pilot.
    """
    canonical(scenario)
    checks.values("epsilon", epsilon, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
    checks.probability("delta", delta)
    (m, q), max_n = level_for(confidence, m, at_least=100), checks.integer("max_n", max_n)
    default = min(max(2000, math.ceil(20 / delta)), _MOST_TRAJECTORIES)
    count = checks.integer("trajectories", default if trajectories is None else trajectories)
    if count * delta < 4:
        raise ValueError(
            f"{count:,} trajectories cannot show an event of probability delta = {delta:g}. "
            f"Use trajectories >= {math.ceil(4 / delta):,}, or the bounds alone."
        )
    run = functools.partial(record_sweep, key_from(key), scenario, m=m, q=q, threads=threads)
    # A larger delta can only lower the n that the pilot finds, so its refusal is safe.
    pilot = functools.partial(run, trajectories=_PILOT, delta=max(delta, 0.1), band=0.999)
    hopeless = _rough_minimum(scenario, epsilon, delta) > 2 * max(max_n, 1000)
    found = [math.inf] * 3 if hopeless else _search(pilot, epsilon, 1, min(1000, max_n), max_n)
    if found[0] <= max_n:
        full = functools.partial(run, trajectories=count, delta=delta)
        found = _search(full, epsilon, int(found[0]), int(min(found[2], max_n)), max_n)
    if found[1] > max_n:
        raise ValueError(
            f"A precision of +/-{epsilon:g} needs more than max_n = {max_n:,} rows; with Cauchy "
            "noise no n may do. Choose a larger epsilon, or raise max_n."
        )

    with true_float64():
        both = [bound_for(scenario, m, q, sharp=sharp) for sharp in (False, True)]
        sizes = [
            b.sample_size(float(epsilon), float(delta)).item() if b else math.inf for b in both
        ]
    published, sharp = (int(n) if math.isfinite(n) else None for n in sizes)
    reason = why_no_bound(scenario)
    if reason is None and sharp is None:
        reason = (
            "The regressor has neither min_magnitude nor laplace_complement, so no bound applies."
        )
    limits = (int(found[0]), found[2])
    return Plan(published, sharp, int(found[1]), limits, reason, epsilon, delta, m, q, count)

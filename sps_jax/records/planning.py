"""How many rows an interval needs to come within ±ε."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from ..core.levels import level_for
from ..core.perturbations import key_from
from ..distributions import Distribution
from ..kernels.platform import true_float64
from ..montecarlo.scenario import Scenario, canonical, parameter_count
from ..support import checks
from .applicable import bound_for, why_no_bound
from .bands import SweepRecord, record_sweep

_GRID, _PILOT = 128, 128
_MOST_TRAJECTORIES = 100_000


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The n at which the whole interval is within ±epsilon of θ* with probability 1 - delta.

    `published` and `sharp` are guaranteed by the bounds, and None where `reason` says that none
    applies. `simulated` is a Monte Carlo estimate, with 95 % limits in `simulated_range`; the
    upper limit is inf if it lies beyond the largest n. For a vector θ, each coefficient's extent
    has that probability, and `epsilon` has one entry for each. No bound for that case is
    `published`.
    """

    published: int | None
    sharp: int | None
    simulated: int
    simulated_range: tuple[int, float]
    reason: str | None
    epsilon: float | tuple[float, ...]
    delta: float
    m: int
    q: int
    trajectories: int

    def __repr__(self) -> str:
        low, high = self.simulated_range
        bounds = {"published bound": self.published, "sharp bound": self.sharp}
        precision = ", ".join(
            f"+/-{x:g}" if x < math.inf else "any" for x in np.ravel(self.epsilon)
        )
        what = "extent of each coefficient" if np.ndim(self.epsilon) else "interval"
        lines = [
            f"Rows for the {100 * (self.m - self.q) / self.m:.10g} % {what} (m = {self.m}, "
            f"q = {self.q}) to lie within {precision} of the truth with probability "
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


def _crossings(record: SweepRecord, epsilon: Any) -> list[float]:
    """The size from which the lower band, the quantile and the upper band stay within epsilon."""
    if np.isnan(record.sweep.deviation).any():
        raise ValueError("The simulation gave NaN. Check the scenario's distributions.")
    sizes = [*record.sweep.sample_sizes.tolist(), math.inf]
    too_wide = (
        x.deviation > np.asarray(epsilon)[None] for x in (record.lower, record.sweep, record.upper)
    )
    outside = (np.flatnonzero(x.reshape(len(x), -1).any(1)) for x in too_wide)
    return [sizes[at[-1] + 1 if at.size else 0] for at in outside]


def _search(
    run: Callable[[np.ndarray], SweepRecord], epsilon: Any, low: int, high: int, most: int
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


class Pilot(Protocol):
    """A fit to pilot data, whose design and residuals stand for those of the study."""

    names: list[str]

    def scenario(self) -> Scenario: ...


def _checked_epsilon(epsilon: Any, d: int | None, names: Sequence[str]) -> Any:
    """A float for a scalar θ, and otherwise a tuple with inf for a coefficient that may be any."""
    if isinstance(epsilon, Mapping):
        if unknown := [name for name in epsilon if name not in names]:
            known = f"the coefficients are {list(names)}" if names else "a scenario has no names"
            raise ValueError(f"epsilon names {unknown[0]!r}, but {known}. Pass one value for each.")
        epsilon = [epsilon.get(name, math.inf) for name in names]
    if np.shape(epsilon) not in ((), (d,)):
        raise ValueError(
            f"epsilon has shape {np.shape(epsilon)}, but there are {d or 1} parameter(s). Pass one "
            "value, or one for each with inf for any."
        )
    checks.values(
        "epsilon", epsilon, lambda x: (x > 0) & np.isfinite(x).any(), "finite and positive"
    )
    return epsilon if d is None else tuple(np.broadcast_to(epsilon, d).astype(float).tolist())


def _guaranteed(
    scenario: Scenario, epsilon: Any, delta: float, m: int, q: int, sharp: bool
) -> int | None:
    with true_float64():
        bound = bound_for(scenario, m, q, sharp=sharp)
        if bound is None:
            return None
        if not np.ndim(epsilon):
            n = bound.sample_size(float(epsilon), float(delta)).item()
        else:
            wanted = np.isfinite(epsilon)
            targets = np.where(wanted, epsilon, 1)
            n = np.diagonal(bound.sample_size(targets, float(delta)))[wanted].max()
            # More rows need not lower a design's tail, so this n must serve all coefficients.
            while n < math.inf and (np.diagonal(bound.tail(targets, n))[wanted] > delta).any():
                n = math.ceil(1.01 * n)
    return int(n) if math.isfinite(n) else None


def plan(
    scenario: Scenario | Pilot,
    epsilon: float | Sequence[float] | Mapping[str, float],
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

    For a vector θ, `epsilon` may have a value for each coefficient, with inf for any. `scenario`
    may be a linear `Fit` to pilot data, and `epsilon` then {name: value}.
    """
    names: Sequence[str] = ()
    if not isinstance(scenario, Scenario) and hasattr(scenario, "names"):
        names, scenario = scenario.names, scenario.scenario()
    if not isinstance(scenario, Scenario):
        raise TypeError(f"scenario must be a Scenario or a Fit, not {type(scenario).__name__}.")
    precision = _checked_epsilon(epsilon, parameter_count(canonical(scenario)), names)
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
    hopeless = _rough_minimum(scenario, precision, delta) > 2 * max(max_n, 1000)
    found = [math.inf] * 3 if hopeless else _search(pilot, precision, 1, min(1000, max_n), max_n)
    if found[0] <= max_n:
        full = functools.partial(run, trajectories=count, delta=delta)
        found = _search(full, precision, int(found[0]), int(min(found[2], max_n)), max_n)
    if found[1] > max_n:
        raise ValueError(
            f"A precision of +/-{np.min(precision):g} needs more than max_n = {max_n:,} rows; "
            "with Cauchy noise no n may do. Choose a larger epsilon, or raise max_n."
        )

    published, sharp = (_guaranteed(scenario, precision, delta, m, q, x) for x in (False, True))
    reason = why_no_bound(scenario)
    if reason is None and sharp is None:
        reason = (
            "The regressor has neither min_magnitude nor laplace_complement, so no bound applies."
        )
    elif reason is None and names:
        reason = "The guarantee takes the pilot's largest residual as a limit on the noise."
    limits = (int(found[0]), found[2])
    return Plan(published, sharp, int(found[1]), limits, reason, precision, delta, m, q, count)

"""How many rows an interval needs to come within ±ε."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ..bounds import Bound
from ..core.levels import level_for
from ..core.perturbations import key_from
from ..distributions import Design
from ..kernels.devices import true_float64
from ..montecarlo.scenario import Scenario, canonical, parameter_count
from ..support import checks
from ..tails.crossing import Crossing
from .applicable import interval_bounds, why_no_bound, why_proxy_is_unknown
from .simulated_sizes import Simulation

_MOST_TRAJECTORIES, _TILTED_TRAJECTORIES = 100_000, 8192
_FEWEST_STRAYS = 4  # A quantile needs so many trajectories beyond it.
_CONTRADICTION = 1.03  # A simulated size is rounded up to a grid, by less than this factor.
_LEAST_DELTA = 1e-300


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The n at which the whole interval is within ±epsilon of θ* with probability 1 - delta.

    For a vector θ, each coefficient's extent has that probability. Make one with `plan`.

    Attributes:
        published: The n that the paper's bound guarantees; None if it does not apply.
        sharp: The n that this project's sharp bound guarantees; None likewise.
        simulated: A Monte Carlo estimate of the n that is needed. It is None where delta is too
            small to count and `tail` cannot estimate it.
        simulated_range: Its 95 % limits. The upper one is inf if it lies beyond the largest n.
        reason: Why a size is missing, and what the others assume; None if there is nothing to say.
        epsilon: The precision, with one entry for each coefficient of a vector θ.
        delta: The probability with which it may be missed.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        trajectories: How many were simulated at each size.
        large_deviation: The n that `bounds.large_deviation` guarantees; None if it does not apply.
        tilted: Whether the simulation was by `tail`, and not by plain trajectories.
    """

    published: int | None
    sharp: int | None
    simulated: int | None
    simulated_range: tuple[int, float] | None
    reason: str | None
    epsilon: float | tuple[float, ...]
    delta: float
    m: int
    q: int
    trajectories: int
    large_deviation: int | None = None
    tilted: bool = False

    @property
    def guaranteed(self) -> int | None:
        """The least n that any bound guarantees; None if none applies."""
        return min(filter(None, (self.published, self.sharp, self.large_deviation)), default=None)

    def __repr__(self) -> str:
        bounds = {"published bound": self.published, "sharp bound": self.sharp}
        if self.guaranteed != self.sharp:
            bounds["large deviation"] = self.large_deviation
        precision = ", ".join(
            f"+/-{x:g}" if x < math.inf else "any" for x in np.ravel(self.epsilon)
        )
        what = "extent of each coefficient" if np.ndim(self.epsilon) else "interval"
        probability = f"{1 - self.delta:g}" if self.delta >= 1e-5 else f"1 - {self.delta:g}"
        lines = [
            f"Rows for the {100 * (self.m - self.q) / self.m:.10g} % {what} (m = {self.m}, "
            f"q = {self.q}) to lie within {precision} of the truth with probability {probability}:",
            *(f"  {name:<16}{n:>12,}  guaranteed" for name, n in bounds.items() if n),
        ]
        if self.simulated_range:
            low, high = self.simulated_range
            lines.append(
                f"  {'simulation':<16}{self.simulated:>12,}  (95 % limits {low:,} to {high:,}, "
                f"from {self.trajectories:,} {'tilted ' * self.tilted}trajectories)"
            )
        return "\n".join(lines + ([self.reason] if self.reason else []))


class Pilot(Protocol):
    """A fit to pilot data, whose rows and residuals stand for those of the study."""

    @property
    def names(self) -> list[str]: ...

    @property
    def ends(self) -> str: ...

    @property
    def confidence(self) -> float: ...

    def scenario(self, *, in_order: bool = False) -> Scenario: ...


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


def _check_has_noise(pilot: Any) -> None:
    """Refuse the scenario of a pilot whose residuals are no more than rounding."""
    fitted = np.abs(pilot.regressor.phi) @ np.abs(pilot.theta)
    if np.abs(pilot.noise.values).max() <= 16 * np.finfo(float).eps * fitted.max():
        raise ValueError(
            "The model fits every row of the pilot exactly, so it shows no noise to plan for. Use "
            "a larger pilot, or write a Scenario with the noise that you expect."
        )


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


def _guarantees(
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


def _why_not_simulated(is_vector: bool, delta: float) -> str:
    cause = (
        "tilted draws need a scalar theta"
        if is_vector
        else "tilted draws cannot be trusted that far with this noise"
    )
    return (
        f"A probability of {delta:g} cannot be simulated: {cause}, and plain ones need "
        f"trajectories >= {math.ceil(_FEWEST_STRAYS / delta):{',' if delta > 1e-12 else '.0e'}}."
    )


def plan(
    scenario: Scenario | Pilot,
    epsilon: float | Sequence[float] | Mapping[str, float],
    delta: float = 0.1,
    *,
    confidence: float | None = None,
    m: int | None = None,
    key: Any = 0,
    trajectories: int | None = None,
    max_n: int = 100_000,
    threads: int | None = None,
    in_order: bool = False,
) -> Plan:
    """Find the sample size for a precision of ±epsilon: by each bound, and by simulation.

    The published size inverts the paper's Theorems 3, 6 and 10; the others go beyond the paper.

    Args:
        scenario: A `Scenario`, or a least-squares `Fit` to pilot data.
        epsilon: The greatest distance of an endpoint from θ*. For a vector θ it may have a value
            for each coefficient, with inf for any, and for a pilot it may be {name: value}.
        delta: The probability with which that distance may be reached. Where it is too small to
            count, below 4e-5 by default, a scalar θ is simulated by `tail`. The least is 1e-300.
        confidence: The interval's level. By default it is a pilot's own, and otherwise 0.95.
        m: The number of sums; by default the smallest valid one from 100 up.
        key: A seed or a JAX key.
        trajectories: How many to simulate. The default is 2,000, or 20/delta up to 100,000, and
            8,192 for `tail`.
        max_n: The largest n to simulate. A target beyond it is refused.
        threads: The most threads to use on a CPU. It changes no result.
        in_order: Whether to repeat a pilot's rows in their order, as for a trend. By default they
            are drawn at random, each with its own residual.

    Returns:
        A `Plan`, which prints as a table.

    Example:
        >>> import sps_jax as sps
        >>> scenario = sps.Scenario(0.0, sps.distributions.Uniform(1.0))
        >>> needed = sps.plan(scenario, epsilon=0.25, confidence=0.5, m=2)
        >>> needed.published, needed.simulated < needed.guaranteed
        (82, True)
    """
    pilot = None
    if not isinstance(scenario, Scenario) and hasattr(scenario, "names"):
        pilot, scenario = scenario, scenario.scenario(in_order=in_order)
        _check_has_noise(scenario)
    elif in_order:
        raise ValueError("in_order is for a pilot Fit. A Design has its own resample= setting.")
    if not isinstance(scenario, Scenario):
        raise TypeError(f"scenario must be a Scenario or a Fit, not {type(scenario).__name__}.")
    d = parameter_count(canonical(scenario))
    precision = _checked_epsilon(epsilon, d, pilot.names if pilot else ())
    checks.probability("delta", delta)
    checks.values("delta", float(delta), lambda x: x >= _LEAST_DELTA, f"at least {_LEAST_DELTA:g}")
    if confidence is None:
        confidence = pilot.confidence if pilot else 0.95
    (m, q), max_n = level_for(confidence, m, at_least=100), checks.integer("max_n", max_n)

    default = math.ceil(min(max(2000, 20 / delta), _MOST_TRAJECTORIES))
    count = checks.integer("trajectories", default if trajectories is None else trajectories)
    simulation = Simulation(key_from(key), scenario, precision, delta, m, q, max_n, threads)
    tilted = count * delta < _FEWEST_STRAYS
    if tilted:
        count = _TILTED_TRAJECTORIES if trajectories is None else count
        found = None if d else simulation.by_tilting(count)
    else:
        found = simulation.by_quantiles(count)
    if found and found.size > max_n:
        raise ValueError(
            f"A precision of +/-{np.min(precision):g} needs more than max_n = {max_n:,} rows; "
            "with Cauchy noise no n may do. Choose a larger epsilon, or raise max_n."
        )

    sizes, notes = _guarantees(scenario, precision, float(delta), m, q, found)
    if pilot and sizes:
        notes.append("The guarantee takes the pilot's largest residual as a limit on the noise.")
    if pilot and pilot.ends == "marginal":
        notes.append(
            "The plan is for the extents of the joint region. The pilot's marginal intervals are "
            "narrower as a rule, and need fewer rows."
        )
    if found is None:
        notes.append(_why_not_simulated(bool(d), delta))
        if not sizes:
            raise ValueError(" ".join([*notes, "Choose a larger delta."]))
    return Plan(
        published=sizes.get("published"),
        sharp=sizes.get("sharp"),
        large_deviation=sizes.get("large_deviation"),
        simulated=int(found.size) if found else None,
        simulated_range=(int(found.low), found.high) if found else None,
        reason=" ".join(notes) or None,
        epsilon=precision,
        delta=delta,
        m=m,
        q=q,
        trajectories=count if found else 0,
        tilted=tilted and found is not None,
    )

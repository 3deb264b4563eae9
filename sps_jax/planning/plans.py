"""How many rows an interval needs to come within ±ε, or to show an effect."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..distributions.base import is_built_in
from ..method.levels import level_for
from ..method.perturbations import key_from
from ..method.sides import Side, check_side
from ..simulation.process import Process
from ..simulation.scenario import Scenario, canonical, parameter_count
from ..support import checks
from .applicable import guarantees
from .goals import Goal, checked_probability, for_each, power_goal, precision_goal
from .populations import Population, population_of
from .simulated_sizes import Crossing, Simulation

_MOST_TRAJECTORIES, _TILTED_TRAJECTORIES = 100_000, 8192
_FEWEST_STRAYS = 4  # A quantile needs so many trajectories beyond it.
_LEAST_DELTA = 1e-300
_UNCOVERED = (
    "These intervals fall short of the level 1 - q/m. Check that y - phi * theta is symmetric "
    "noise, and pass blocks=, or longer ones, if rows depend on one another."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """The n at which the interval has a precision, a power, or both. Make one with `plan`.

    For a vector θ, each coefficient's extent has it, or with `marginal` its own interval.

    Attributes:
        published: The n that the paper's bound guarantees; None if it does not apply.
        sharp: The n that this project's sharp bound guarantees; None likewise.
        simulated: A Monte Carlo estimate of the n that is needed. It is None where delta is too
            small to count and `tail` cannot estimate it.
        simulated_range: Its 95 % limits, without a pilot's own error, which `reason` gives. The
            upper one is inf if it lies beyond the largest n.
        reason: Why a size is missing, and what the others assume; None if there is nothing to say.
        epsilon: The precision, with one entry for each coefficient of a vector θ; or None.
        delta: The probability with which it may be missed.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        trajectories: How many were simulated at each size.
        large_deviation: The n that `bounds.large_deviation` guarantees; None if it does not apply.
        tilted: Whether the simulation was by `tail`, and not by plain trajectories.
        effect: The effect, with an entry or None for each coefficient of a vector θ; or None.
        power: The probability with which the interval leaves out θ* - effect; or None.
        side: Which ends the interval has.
        coverage: None if the level holds. If the simulation shows that your own noise or `Process`
            breaks it, the share of intervals that hold θ* at the simulated size.
        marginal: Whether it is for each coefficient's own interval.
        names: Those of a pilot's coefficients; empty for a scenario.
    """

    published: int | None
    sharp: int | None
    simulated: int | None
    simulated_range: tuple[int, float] | None
    reason: str | None
    epsilon: float | tuple[float, ...] | None
    delta: float
    m: int
    q: int
    trajectories: int
    large_deviation: int | None = None
    tilted: bool = False
    effect: float | tuple[float | None, ...] | None = None
    power: float | None = None
    side: str = "both"
    coverage: float | None = None
    marginal: bool = False
    names: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    @property
    def guaranteed(self) -> int | None:
        """The least n that any bound guarantees; None if none applies."""
        return min(filter(None, (self.published, self.sharp, self.large_deviation)), default=None)

    def _worded(self, goal: Any, phrase: str) -> str:
        """The `phrase` with each value of a goal, leaving out the coefficients that have none."""
        if not isinstance(goal, tuple):
            return phrase.format(goal)
        if len(set(goal)) == 1:
            return phrase.format(goal[0])
        names = self.names or [f"theta[{j}]" for j in range(len(goal))]
        pairs = [(x, name) for x, name in zip(goal, names, strict=True) if x not in (None, np.inf)]
        return " and ".join(f"{phrase.format(x)} for {name}" for x, name in pairs)

    def _goals(self) -> Iterator[str]:
        if self.epsilon is not None:
            distances = self._worded(self.epsilon, "+/-{:g} of the truth")
            probability = f"{1 - self.delta:g}" if self.delta >= 1e-5 else f"1 - {self.delta:g}"
            yield f"to lie within {distances} with probability {probability}"
        if self.effect is not None:
            effects = self._worded(self.effect, "an effect of {:g}")
            yield f"to show {effects} with power {self.power:g}"

    def __repr__(self) -> str:
        bounds = {"published bound": self.published, "sharp bound": self.sharp}
        if self.guaranteed != self.sharp:
            bounds["large deviation"] = self.large_deviation
        is_vector = any(isinstance(x, tuple) and len(x) > 1 for x in (self.epsilon, self.effect))
        of_vector = "marginal intervals" if self.marginal else "joint intervals"
        what = of_vector if is_vector else "interval"
        if self.side != "both":
            what = f"{self.side} limit"
        if self.coverage is None:
            what = f"{100 * (self.m - self.q) / self.m:.10g} % {what}"
        else:
            verb = "cover" if is_vector else "covers"
            what = f"{what} that {verb} only {100 * self.coverage:.1f} % of the time"
        lines = [
            f"Rows for the {what} (m = {self.m}, q = {self.q}) {', and '.join(self._goals())}:",
            *(f"  {name:<16}{n:>12,}  guaranteed" for name, n in bounds.items() if n),
        ]
        if self.simulated_range:
            low, high = self.simulated_range
            lines.append(
                f"  {'simulation':<16}{self.simulated:>12,}  (95 % limits {low:,} to {high:,}, "
                f"from {self.trajectories:,} {'tilted ' * self.tilted}trajectories)"
            )
        return "\n".join(lines + ([self.reason] if self.reason else []))


def _simulated(
    simulation: Simulation, goals: list[Goal], trajectories: int | None
) -> tuple[Crossing | None, int, bool, list[str]]:
    """The size that meets every goal, the trajectories, if they were tilted, and why it is None."""
    risk, (source, blocks, *_) = min(goal.risk for goal in goals), simulation.population
    default = math.ceil(min(max(2000, 20 / risk), _MOST_TRAJECTORIES))
    count = checks.integer("trajectories", default if trajectories is None else trajectories)

    def failure(cause: str) -> tuple[None, int, bool, list[str]]:
        least = f"{math.ceil(_FEWEST_STRAYS / risk):{',' if risk > 1e-12 else '.0e'}}"
        why = f"A probability of {risk:g} cannot be simulated: {cause}"
        return None, 0, False, [f"{why}, and plain draws need trajectories >= {least}."]

    if tilted := count * risk < _FEWEST_STRAYS:
        if goals[-1].is_power:
            return failure("a power is found by counting")
        if isinstance(source, Process) or blocks:
            return failure("tilted draws need a Scenario without blocks")
        if parameter_count(source):
            return failure("tilted draws need a scalar theta")
        count = _TILTED_TRAJECTORIES if trajectories is None else count
    crossings = []
    for goal in goals:
        found = (simulation.by_tilting if tilted else simulation.by_counting)(goal, count)
        if found is None:
            return failure("tilted draws cannot be trusted that far with this noise")
        if found.size > simulation.max_n:
            whole = f", which hold {simulation.most:,} whole blocks" if blocks else ""
            raise ValueError(goal.out_of_reach(f"max_n = {simulation.max_n:,} rows{whole}"))
        crossings.append(found)
    return Crossing(*map(max, zip(*crossings, strict=True))), count, tilted, []


def _on_the_pilot(
    pilot: Any, population: Population, found: Crossing | None, *, has_guarantee: bool
) -> Iterator[str]:
    from scipy.special import chdtri

    freedom = max(1, (population.pilot_blocks or pilot.n) - len(pilot.names))
    least, most = freedom / chdtri(freedom, [0.025, 0.975])
    yield (
        f"The pilot's own error comes on top: for Gaussian noise, the true need is {least:.2f} to "
        f"{most:.2f} times this (95 % limits)."
    )
    if has_guarantee:
        yield "The guarantee takes the pilot's largest residual as a limit on the noise."
    if population.pilot_blocks and found:
        yield (
            f"That is {population.blocks_in(int(found.size)):,} blocks like the pilot's "
            f"{population.pilot_blocks:,}, of {np.mean(population.rows):.4g} rows on average."
        )
    if pilot.pilot_rows().iid:
        yield (
            "The plan is for intervals from signs alone, which hold without iid=True. With few "
            "rows, those of iid=True may need fewer."
        )


def plan(
    scenario: Any,
    epsilon: float | Sequence[float] | Mapping[str, float] | None = None,
    delta: float = 0.1,
    *,
    confidence: float | None = None,
    m: int | None = None,
    key: Any = 0,
    trajectories: int | None = None,
    max_n: int = 100_000,
    threads: int | None = None,
    in_order: bool = False,
    effect: float | Sequence[float | None] | Mapping[str, float] | None = None,
    power: float | None = None,
    side: Side = "both",
    blocks: int | None = None,
    marginal: bool | None = None,
) -> Plan:
    """Find the sample size for a precision of ±epsilon, for a power at an effect, or for both.

    It is found by simulation, and for a precision by each bound too. The published size inverts the
    paper's Theorems 3, 6 and 10; the others go beyond the paper.

    Args:
        scenario: A `Scenario`, a `Process`, or a least-squares `Fit` to pilot data. A pilot with
            blocks is resampled by whole blocks, and one with `violations` is refused. A `Process`
            is drawn, and compiled, for each size that is tried.
        epsilon: The greatest distance of an endpoint from θ*. For a vector θ it may have a value
            for each coefficient, with inf for any, and for a pilot it may be {name: value}.
        delta: With `epsilon`, the probability that it may be reached. Where that is too small to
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
        effect: By how much θ* exceeds the value that the interval should leave out. For a vector θ
            it may have a value for each coefficient, with None for any, and for a pilot it may be
            {name: value}.
        power: The probability with which the interval leaves that value out; by default 0.8.
        side: For a power and a scalar θ: `"both"`; or `"lower"` for (lower, inf), which shows a
            positive effect; or `"upper"` for (-inf, upper).
        blocks: For a `Scenario` or a `Process`, the length of the blocks whose rows share a sign.
            The sample grows by whole blocks.
        marginal: For a vector θ, plan for each coefficient's own interval, as `fit(marginal=True)`
            gives it, and not for the region's extents. By default it is as a pilot was fitted.

    Returns:
        A `Plan`, which prints as a table.

    Example:
        >>> import sps_jax as sps
        >>> scenario = sps.Scenario(0.0, sps.distributions.Uniform(1.0))
        >>> needed = sps.plan(scenario, epsilon=0.25, confidence=0.5, m=2)
        >>> needed.published, needed.simulated < needed.guaranteed
        (82, True)
    """
    if epsilon is None and effect is None:
        raise TypeError("plan needs a goal: epsilon= for a precision, or effect= for a power.")
    if effect is None and power is not None:
        raise TypeError("power needs the effect that is to be shown. Pass effect= too.")
    check_side(side)
    delta = checked_probability("delta", delta, 0.1)
    power = checked_probability("power", 0.8 if power is None else power, 0.8)
    checks.values("delta", delta, lambda x: x >= _LEAST_DELTA, f"at least {_LEAST_DELTA:g}")
    population = population_of(scenario, blocks, in_order=in_order)
    pilot = None if isinstance(scenario, Scenario | Process) else scenario
    source, names = population.source, pilot.names if pilot else ()
    d = parameter_count(canonical(source) if isinstance(source, Scenario) else source)
    epsilon = for_each("epsilon", epsilon, d, names, any_value=math.inf)
    effect = for_each("effect", effect, d, names, any_value=None)
    goals = [] if epsilon is None else [precision_goal(epsilon, delta, side)]
    goals += [] if effect is None else [power_goal(effect, power, side)]
    if marginal is None:
        marginal = bool(pilot and pilot.ends == "marginal")
    marginal = bool(marginal) and (d or 1) > 1
    if confidence is None:
        confidence = pilot.confidence if pilot else 0.95
    checked_probability("confidence", confidence, 0.95)
    m, q = level_for(confidence, m, at_least=100)
    max_n = checks.integer("max_n", max_n)
    if (one_block := population.rows_in(1)) > max_n:
        raise ValueError(
            f"One block has {one_block:,} rows, which is more than max_n = {max_n:,}, and an "
            "interval needs several blocks. Use shorter ones, or raise max_n."
        )

    simulation = Simulation(key_from(key), population, m, q, side, marginal, max_n, threads)
    found, count, tilted, why_not_simulated = _simulated(simulation, goals, trajectories)
    coverage = None
    if found and not pilot and not is_built_in(getattr(source, "noise", source)):
        coverage = simulation.low_coverage(int(found.size), count)
    sizes: dict[str, int | None] = {}
    if coverage is not None or effect is not None:
        notes = [] if coverage is None else [_UNCOVERED]
    elif population.blocks or marginal:
        notes = [f"No bound applies to {'marginal intervals' if marginal else 'blocks'}."]
    else:
        sizes, notes = guarantees(source, epsilon, delta, m, q, found.low if found else 0)
    if pilot:
        notes += _on_the_pilot(pilot, population, found, has_guarantee=bool(sizes))
    notes += why_not_simulated
    if not (found or sizes):
        easier = ["a lower power" if x.is_power else "a larger delta" for x in goals]
        raise ValueError(" ".join([*notes, f"Choose {' or '.join(easier)}."]))
    return Plan(
        published=sizes.get("published"),
        sharp=sizes.get("sharp"),
        large_deviation=sizes.get("large_deviation"),
        simulated=int(found.size) if found else None,
        simulated_range=(int(found.low), found.high) if found else None,
        reason=" ".join(notes) or None,
        epsilon=epsilon,
        delta=delta,
        m=m,
        q=q,
        trajectories=count,
        tilted=tilted,
        effect=effect,
        power=None if effect is None else power,
        side=side,
        coverage=coverage,
        marginal=marginal,
        names=tuple(names),
    )

"""The sample size that a goal needs, by simulation: from plain trajectories or tilted ones."""

import contextlib
import dataclasses
import functools
import itertools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Distribution
from ..kernels.devices import true_float64
from ..method.sides import Side
from ..simulation.process import Process
from ..simulation.scenario import Scenario, parameter_count
from ..simulation.tails.estimate import tail
from ..studies.running import study
from ..studies.study import Results
from .crossing import Crossing, find_crossing
from .goals import Missed, Power, Precision
from .populations import Population

_GRID, _FIRST_TRAJECTORIES = 128, 128
_CHEAP_ROWS = 8192  # Simulating so many costs less than compiling for another grid.
# A few rows that each stray far need a larger pool of candidates, and can afford one.
_FEW_ROWS, _MANY_CANDIDATES = 256, 8192
_RESOLUTION = 0.02  # Of a size that is found by bisection.
_NEVER = Crossing(math.inf, math.inf, math.inf)


def _grid(low: int, high: int) -> np.ndarray:
    """Distinct sizes, equally many each time, so that every search runs one compiled program."""
    if high - low < _GRID:
        return np.arange(_GRID) + max(1, high - _GRID + 1)
    return np.arange(_GRID) + np.geomspace(low, high - _GRID + 1, _GRID).round().astype(int)


def _crossings(sizes: np.ndarray, is_missed: Missed) -> Crossing:
    """The sizes from which the goal stays met, by the value and by each side of its band."""
    following = [*sizes.tolist(), math.inf]
    return Crossing(
        *(following[at[-1] + 1 if at.size else 0] for at in map(np.flatnonzero, is_missed))
    )


def _bisect(run: Callable[[np.ndarray], Missed], start: int, most: int) -> Crossing:
    """The three crossings, from a `run` that takes one size at a time."""
    known: dict[int, Missed] = {}
    size = start
    while True:
        known[size] = run(np.array([size]))
        sizes = sorted(known)
        found = _crossings(np.array(sizes), np.hstack([known[x] for x in sizes]))
        gaps = [(x, y) for x, y in itertools.pairwise(sizes) if y in found]
        wide = [(x, y) for x, y in gaps if y - x > max(1, _RESOLUTION * y)]
        if found.low == sizes[0] > 1:
            size = sizes[0] // 2
        elif found.high == math.inf and sizes[-1] < most:
            size = min(most, 2 * sizes[-1])
        elif wide:
            size = sum(wide[0]) // 2
        else:
            return found


def _rough_minimum(scenario: Scenario | Process, goal: Precision | Power) -> float:
    """The rows that the estimate alone needs, by the normal approximation; 0 if that is unsafe."""
    if isinstance(scenario, Process) or isinstance(goal, Power):
        return 0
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
    spread = statistics.NormalDist().inv_cdf(goal.risk / 2) / goal.epsilon
    return spread * spread * float(noise.variance) * tiny / complement  # E φ² is complement / tiny.


@dataclasses.dataclass(frozen=True)
class Simulation:
    """The search for the n that meets a goal. It counts blocks, and gives its answer in rows."""

    key: Array
    population: Population
    m: int
    q: int
    side: Side
    max_n: int
    threads: int | None

    @property
    def _most(self) -> int:
        return self.population.blocks_in(self.max_n)

    @property
    def limit(self) -> str:
        """The largest sample, in words."""
        blocks = f", which hold {self._most:,} whole blocks" if self.population.blocks else ""
        return f"max_n = {self.max_n:,} rows{blocks}"

    def _search(self, run: Callable[[np.ndarray], Missed], low: int, high: int) -> Crossing:
        """Widen a grid of sizes until it holds all three crossings, or reaches the limit."""
        cheap = self.population.blocks_in(min(_CHEAP_ROWS, self.max_n))
        high = min(high, self._most)
        while True:
            sizes = _grid(low, high)
            sizes = sizes[sizes <= max(high, cheap)]
            found = _crossings(sizes, run(sizes))
            if found.low == sizes[0] > 1:
                low = int(sizes[0]) // 2
            elif found.high == math.inf and sizes[-1] < self._most:
                high = min(self._most, 4 * int(sizes[-1]))
            else:
                return found

    def _results(self, sizes: np.ndarray, trajectories: int, **options: Any) -> Results:
        source, blocks, _, pilot_blocks = self.population
        with true_float64() if pilot_blocks else contextlib.nullcontext():
            found = study(
                self.key,
                source,
                sizes * (blocks or 1),
                trajectories,
                levels=[(self.m, self.q)],
                blocks=blocks,
                side=self.side,
                threads=self.threads,
                on_failure="drop",  # For their count.
                **options,
            )
        results = {name: values for _, name, values in found.parts()}
        if results["failed"][0].any():
            raise ValueError(
                "The simulation gave NaN. Check that the data that are drawn are finite. If theta "
                "is far larger than a Process's noise, plan with theta = 0, which needs the same n."
            )
        return results

    def _is_missed(
        self, goal: Precision | Power, trajectories: int, band: float, sizes: np.ndarray
    ) -> Missed:
        return goal.is_missed(self._results(sizes, trajectories, band=band, **goal.options()))

    def _first_look(self, goal: Precision | Power) -> Crossing:
        """From few trajectories. Its easier goal can only lower n, so a refusal from it is safe."""
        if _rough_minimum(self.population.source, goal) > 2 * max(self.max_n, 1000):
            return _NEVER
        run = functools.partial(self._is_missed, goal.eased(), _FIRST_TRAJECTORIES, 0.999)
        return self._search(run, 1, self.population.blocks_in(999) + 1)

    def _on_a_grid(self, goal: Precision | Power, trajectories: int) -> Crossing:
        first = self._first_look(goal)
        if first.low > self._most:
            return _NEVER
        run = functools.partial(self._is_missed, goal, trajectories, 0.95)
        return self._search(run, int(first.low), int(min(first.high, self._most)))

    def _size_by_size(self, goal: Precision | Power, trajectories: int) -> Crossing:
        """For a caller's `Process`, whose n rows need not be the first n of a longer draw."""
        size = min(_GRID, self.population.blocks_in(_CHEAP_ROWS) + 1, self._most)
        glance = functools.partial(self._is_missed, goal.eased(), _FIRST_TRAJECTORIES, 0.999)
        while glance(np.array([size]))[0, 0]:
            if size == self._most:
                return _NEVER
            size = min(4 * size, self._most)
        run = functools.partial(self._is_missed, goal, trajectories, 0.95)
        return _bisect(run, size, self._most)

    def by_counting(self, goal: Precision | Power, trajectories: int) -> Crossing:
        """Where the goal is met, and where it is within the band."""
        source, _, _, pilot_blocks = self.population
        is_callers = isinstance(source, Process) and not pilot_blocks
        found = (self._size_by_size if is_callers else self._on_a_grid)(goal, trajectories)
        return Crossing(*map(self.population.rows_in, found))

    def low_coverage(self, rows: int, trajectories: int) -> float | None:
        """The coverage at so many rows, if it is below the level by more than chance."""
        sizes = np.array([self.population.blocks_in(rows)])
        value, _, upper = self._results(sizes, trajectories, band=0.9999)["coverage"][:, 0, 0, 0]
        return float(value) if upper < 1 - self.q / self.m else None

    def by_tilting(self, goal: Precision, trajectories: int) -> Crossing | None:
        """Where `tail` falls to δ; None if it cannot be trusted that far."""
        source = self.population.source
        assert isinstance(source, Scenario)
        first = self._first_look(goal)
        if first.low > self.max_n:
            return _NEVER
        run = functools.partial(
            tail, self.key, source, goal.epsilon, m=self.m, q=self.q, threads=self.threads
        )

        def estimate(n: int) -> tuple[float, float]:
            found = run([n], trajectories)
            if n <= _FEW_ROWS and np.isnan(found.probability[0]):
                found = run([n], trajectories, candidates=_MANY_CANDIDATES)
            return float(found.probability[0]), float(found.standard_error[0])

        return find_crossing(estimate, goal.risk, int(min(first.size, self.max_n)), self.max_n)

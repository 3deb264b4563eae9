"""The sample size that a goal needs, by simulation: from plain trajectories or tilted ones."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..kernels.devices import true_float64
from ..simulation.process import Process
from ..simulation.tails.estimate import tail
from ..studies.running import study
from ..studies.study import Results
from ..support.integers import power_of_two_above
from .goals import Goal
from .populations import Population

_GRID, _FIRST_TRAJECTORIES = 128, 128
_CHEAP_ROWS = 8192  # Simulating so many costs less than compiling for another grid.
_MOST_GROWTH = 4  # An estimate costs in proportion to its n.
# A few rows that each stray far need a larger pool of candidates, and can afford one.
_FEW_ROWS, _MANY_CANDIDATES = 256, 8192


class Crossing(NamedTuple):
    """The size and its 95 % limits. They are inf if the tail stays above δ."""

    low: float
    size: float
    high: float


_NEVER = Crossing(math.inf, math.inf, math.inf)


class _Point(NamedTuple):
    n: int
    excess: float  # log(tail / δ)
    error: float  # Its standard error.


def find_crossing(
    estimate: Callable[[int], tuple[float, float]], delta: float, start: int, most: int
) -> Crossing | None:
    """Search by secants, since the logarithm of a tail is nearly linear in n.

    `estimate(n)` gives the tail and its standard error, or NaN where it is too small to be
    estimated. The result is None if that happens before the crossing.
    """
    points = [_Point(n=0, excess=-math.log(delta), error=0.0)]
    close = min(0.2, points[0].excess / 20)
    # The tail is above δ at `few`, and not seen so at `beyond`.
    few, beyond, n = 0, most + 1, start
    while True:
        probability, error = estimate(n)
        if not math.isnan(probability):
            points.append(_Point(n, math.log(probability / delta), error / probability))
        few, beyond = (n, beyond) if probability > delta else (few, n)
        if few == most:
            return _NEVER

        near = min(points, key=lambda x: abs(x.excess))
        # By how much a row lowers the logarithm of the tail, from a secant that noise cannot turn.
        apart = [x for x in points if abs(x.excess - near.excess) > 10 * close] or points[:1]
        other = min(apart, key=lambda x: abs(x.n - near.n))
        rate = (other.excess - near.excess) / (near.n - other.n) if near.n else 0
        guess = near.n + near.excess / rate if rate > 0 else math.inf
        bracketed = any(x.n == beyond for x in points)
        is_close = abs(near.excess) < max(2 * near.error, close) and rate > 0
        if is_close or (bracketed and beyond == few + 1):
            centre = guess if is_close else min(max(guess, few + 0.5), beyond)
            margin = 1.96 * near.error / rate if rate > 0 else 0
            return Crossing(*(max(1, math.ceil(centre + x)) for x in (-margin, 0, margin)))

        if not bracketed and beyond <= most and beyond - few <= max(1, few // 8):
            return None
        if guess >= beyond and beyond <= most:
            guess = (few + beyond) / 2
        n = round(min(max(guess, few + 1), beyond - 1, _MOST_GROWTH * max(few, start)))


def _grid(low: int, high: int) -> np.ndarray:
    """Distinct sizes, equally many each time, so that every search runs one compiled program."""
    if high - low < _GRID:
        return np.arange(_GRID) + max(1, high - _GRID + 1)
    return np.arange(_GRID) + np.geomspace(low, high - _GRID + 1, _GRID).round().astype(int)


@dataclasses.dataclass(frozen=True)
class Simulation:
    """The search for the n that meets a goal. It counts blocks, and gives its answer in rows."""

    key: Array
    population: Population
    m: int
    q: int
    side: Any
    marginal: bool
    max_n: int
    threads: int | None

    @property
    def most(self) -> int:
        return self.population.blocks_in(self.max_n)

    def _results(self, sizes: Any, trajectories: int, **options: Any) -> Results:
        source, blocks, _, pilot_blocks = self.population
        options |= {"levels": [(self.m, self.q)], "side": self.side, "marginal": self.marginal}
        options |= {"blocks": blocks, "threads": self.threads, "on_failure": "drop"}  # To count.
        with true_float64() if pilot_blocks else contextlib.nullcontext():
            found = study(
                self.key, source, np.array(sizes) * (blocks or 1), trajectories, **options
            )
        results = {name: values for _, name, values in found.parts()}
        if results["failed"][0].any():
            raise ValueError(
                "The simulation gave NaN. Check that the data that are drawn are finite. If theta "
                "is far larger than a Process's noise, plan with theta = 0, which needs the same n."
            )
        return results

    def _misses(self, goal: Goal, sizes: Any, trajectories: int, band: float) -> np.ndarray:
        return goal.misses(self._results(sizes, trajectories, band=band, **goal.options()))

    def _on_a_grid(self, goal: Goal, count: int, band: float, low: int, high: float) -> Crossing:
        """The sizes from which the goal stays met, by the value and by each side of its band."""
        cheap = self.population.blocks_in(min(_CHEAP_ROWS, self.max_n))
        while True:
            sizes = _grid(low, high := int(min(high, self.most)))
            sizes = sizes[sizes <= max(high, cheap)]
            is_missed = self._misses(goal, sizes, count, band) > goal.risk + 0.01 / count
            following = [*sizes.tolist(), math.inf]
            found = Crossing(*(following[np.flatnonzero(x).max(initial=-1) + 1] for x in is_missed))
            if found.low == sizes[0] > 1:
                low = int(sizes[0]) // 2
            elif found.high == math.inf and sizes[-1] < self.most:
                high = _MOST_GROWTH * int(sizes[-1])
            else:
                return found

    def _first_look(self, goal: Goal) -> Crossing:
        """From few trajectories. Its easier goal can only lower n, so a refusal from it is safe."""
        eased, high = goal._replace(risk=max(goal.risk, 0.1)), self.population.blocks_in(999) + 1
        return self._on_a_grid(eased, _FIRST_TRAJECTORIES, 0.999, 1, high)

    def _size_by_size(self, goal: Goal, count: int) -> Crossing:
        def misses(n: int, count: int, band: float) -> np.ndarray:
            # A `Process` compiles for its largest size, so a pilot's blocks get a round one.
            largest = power_of_two_above(max(n, 32)) if self.population.pilot_blocks else n
            return self._misses(goal, [n, largest], count, band)[:, 0]

        def estimate(n: int) -> tuple[float, float]:
            share = max(misses(n, count, 0.95)[1], 0.5 / count)
            return share, min(share, math.sqrt(share * (1 - share) / count))

        size = min(_GRID, self.population.blocks_in(_CHEAP_ROWS) + 1, self.most)
        while misses(size, _FIRST_TRAJECTORIES, 0.999)[0] > max(goal.risk, 0.1):
            if size == self.most:
                return _NEVER
            size = min(_MOST_GROWTH * size, self.most)
        return find_crossing(estimate, goal.risk, size, self.most) or _NEVER

    def by_counting(self, goal: Goal, trajectories: int) -> Crossing:
        """Sizes share no work if each has its tiles, or if a caller's `Process` draws each anew."""
        source, _, _, pilot_blocks = self.population
        if self.marginal or (isinstance(source, Process) and not pilot_blocks):
            found = self._size_by_size(goal, trajectories)
        elif (found := self._first_look(goal)).low <= self.most:
            found = self._on_a_grid(goal, trajectories, 0.95, int(found.low), found.high)
        return Crossing(*map(self.population.rows_in, found))

    def low_coverage(self, rows: int, trajectories: int) -> float | None:
        """The least coverage at so many rows, if it is below the level by more than chance."""
        results = self._results([self.population.blocks_in(rows)], trajectories, band=0.9999)
        value, _, upper = results["coverage"][:, 0, 0].min(-1)
        return float(value) if upper < 1 - self.q / self.m else None

    def by_tilting(self, goal: Goal, trajectories: int) -> Crossing | None:
        """Where `tail` falls to δ; None if it cannot be trusted that far."""
        if (first := self._first_look(goal)).low > self.max_n:
            return _NEVER
        source: Any = self.population.source
        run = functools.partial(
            tail, self.key, source, goal.points[0], m=self.m, q=self.q, threads=self.threads
        )

        def estimate(n: int) -> tuple[float, float]:
            found = run([n], trajectories)
            if n <= _FEW_ROWS and np.isnan(found.probability[0]):
                found = run([n], trajectories, candidates=_MANY_CANDIDATES)
            return float(found.probability[0]), float(found.standard_error[0])

        return find_crossing(estimate, goal.risk, int(min(first.size, self.max_n)), self.max_n)

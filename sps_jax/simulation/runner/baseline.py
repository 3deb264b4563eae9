"""A rival's results, for the jobs that are paired with them trajectory by trajectory."""

from typing import Any

from ..chunk import Chunk, joined, some_series
from .programs import Chunks
from .totals import Judged


class Baseline:
    """A rival's `chunks`, of which those on the first so many trajectories are `remembered`."""

    def __init__(self, chunks: Chunks, events: dict[str, Any], remembered: float) -> None:
        self.width, self._chunks, self._events = chunks.width, chunks, events
        self._last_first = remembered - self.width
        self._remembered: dict[int, tuple[Chunk, ...]] = {}

    def compile(self) -> None:
        self._chunks.compile()

    def __call__(self, first: int) -> tuple[Chunk, ...]:
        found = self._remembered.get(first) or self._chunks(first)
        if first <= self._last_first:
            self._remembered[first] = found
        return found

    def judged(self, first: int, count: int) -> Judged:
        """The result for `count` trajectories from `first`, wherever its own chunks begin."""
        before = first % self.width
        (whole,) = joined([*map(self, range(first - before, first + count, self.width))], axis=-1)
        return Judged(some_series(whole, before, before + count), self._events)

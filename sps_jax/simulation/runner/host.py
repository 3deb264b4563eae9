"""The host loop: Python threads run compiled chunks, and NumPy selects the quantiles.

Order statistics are exact, and totals are added in order. So the number of threads changes nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...kernels.selection.window import Window, window_size
from ...support.integers import ceil_div
from ...support.threads import mapping
from ..chunk import Chunk, joined, some_series
from ..job import Job, Task
from ..statistics import MEASURES, Summary
from .memory import Footprint
from .programs import Chunks
from .quantiles import Quantile
from .totals import Judged, Totals, added, paired_totals, totals_of

_BLOCK_BYTES, _MOST_ROUNDS = 2**25, 64  # More would be no faster.
_BUFFER = 128  # NumPy copies rows that are shorter than its buffer, which doubles the time.


Advance = Callable[[int], None]  # It is told how many more trajectories are done.


class _Level:
    """The quantiles of one level, by measure and δ."""

    def __init__(self, task: Task, ranks: np.ndarray, block: int) -> None:
        job, self._task = task.job, task
        self.quantiles = {
            name: [
                Quantile((len(job.sizes), each), job.method.dtype, near, job.trajectories, block)
                for near in ranks
            ]
            for name, each in job.method.measures.items()
            if len(ranks)
        }

    def write(self, chunk: Chunk, series: slice) -> None:
        """Put a chunk's values in its place in the block."""
        for name, (first, *others) in self.quantiles.items():
            values = MEASURES[name](np, chunk, out=first.block[..., series])
            if self._task.drops_failures:
                np.copyto(values, np.nan, where=chunk.failed)
            for quantile in others:
                quantile.block[..., series] = values

    def summary(self, totals: Totals, on_threads: Any) -> Summary:
        task, ranks = self._task, self._task.wanted.ranks[..., None, None]
        if task.ranks_among is not None:
            ranks = task.ranks_among(task.job.trajectories - totals["failed"][0])
        found = {name: on_threads(Quantile.result, x, ranks) for name, x in self.quantiles.items()}
        return Summary({name: np.stack(list(x)) for name, x in found.items()}, totals)


class HostLoop(NamedTuple):
    """So many `threads` take the `chunks`. After each `block` of series, the windows are pruned."""

    chunks: Chunks
    threads: int
    block: int
    ranks: np.ndarray  # Those that it has room to find: all that are wanted, or none.

    @classmethod
    def within(
        cls, budget: float, job: Job, ranks: np.ndarray, chunks: Chunks, working: int, threads: int
    ) -> "HostLoop | None":
        """For chunks of so many `working` bytes each; None if not one fits."""
        each_value, width = Footprint.of(job).values * job.method.dtype.itemsize, chunks.width
        kept = each_value * sum(window_size(near, job.trajectories) for near in ranks)
        in_block, count = width * len(ranks) * each_value, ceil_div(job.trajectories, width)
        threads = min(threads, count, int((budget - kept) // max(working + in_block, 1)))
        if threads < 1:
            return None
        spare = min(budget - kept - threads * working, max(_BLOCK_BYTES, 2 * kept))
        rounds = int(np.clip(spare // max(threads * in_block, 1), 1, _MOST_ROUNDS))
        return cls(chunks, threads, min(rounds * threads, count) * width, ranks)

    def summarise(self, task: Task, baseline: Any, advance: Advance) -> list[Summary]:
        """Each level's summary, which is paired with any `Baseline`."""
        count, width = task.job.trajectories, self.chunks.width
        levels = [_Level(task, self.ranks, self.block) for _ in task.job.method.levels.qs]
        quantiles: list[Quantile] = jax.tree.leaves([x.quantiles for x in levels])

        @np.errstate(invalid="ignore", over="ignore")  # It restores the buffer's size too.
        def take(first: int) -> list[Totals]:
            np.setbufsize(_BUFFER)
            real, place, found = min(width, count - first), first % self.block, []
            other = None if baseline is None else baseline.judged(first, real)
            for level, chunk in zip(levels, self.chunks(first), strict=True):
                own = Judged(some_series(chunk, 0, real), task.wanted.events)
                level.write(own.chunk, slice(place, place + real))
                paired = {} if other is None else paired_totals(own, other)
                found.append(totals_of(own, mean_width=task.mean_width) | paired)
            return found

        totals: list[Totals] = []
        with mapping(self.threads) as on_threads:
            for start in range(0, count, self.block):
                new = min(self.block, count - start)
                firsts = range(start, start + new, width)
                for first, more in zip(firsts, on_threads(take, firsts), strict=True):
                    totals = list(map(added, totals, more)) if totals else more
                    advance(min(width, count - first))
                for quantile in quantiles if task.drops_failures else []:
                    quantile.leave_out_nan(new)
                windows = (window for x in quantiles for window in x.windows)
                list(on_threads(functools.partial(Window.add, new=new), windows))
            return [x.summary(own, on_threads) for x, own in zip(levels, totals, strict=True)]

    def gather(self, job: Job) -> Chunk:
        """Every trajectory's endpoints at the requested sizes, with the trajectories first."""

        def take(first: int) -> Chunk:
            chunk = some_series(self.chunks(first)[0], 0, job.trajectories - first)
            return jax.tree.map(lambda x: np.moveaxis(x[job.places], -1, 0), chunk)

        with mapping(self.threads) as on_threads:
            parts = list(on_threads(take, range(0, job.trajectories, self.chunks.width)))
        return joined(parts, axis=0)

"""The stepwise route: Python threads run compiled chunks, and NumPy selects the quantiles.

Order statistics are exact, so the result is the pure program's, whatever the number of threads.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ...kernels.selection.window import Window, window_size
from ...support.integers import ceil_div
from ...support.threads import Threads
from ..job import Job
from ..memory import Footprint
from ..stages.summarise import FAULT, HIT, LOST, Counts, Kept, Summary, Wanted
from .chunks import Chunks, is_on_threads

_BLOCK_BYTES = 2**25  # More would be no faster.


class Shares(NamedTuple):
    """`threads` each take `width` series at a time. After a `block`, most of the values go."""

    threads: int
    width: int
    block: int


def share_out(
    job: Job,
    ranks: np.ndarray,
    threads: int,
    budget: float,
    mesh: Mesh | None = None,
    *,
    any_count: bool = False,
) -> Shares | None:
    """How the chunks share the `budget`; None if it is too small for this route.

    With `any_count`, the width is one that other numbers of trajectories get too.
    """
    assert job.schedule is not None
    footprint, work, count = Footprint.of(job, budget), job.work, job.trajectories
    # What one trajectory adds to each δ's window, and what the windows keep between blocks.
    each_value = footprint.sizes * work.groups * work.quantities * work.dtype.itemsize
    stored = len(ranks) * each_value
    kept = each_value * sum(window_size(near, count) for near in ranks)
    if is_on_threads(job, mesh):
        working = footprint.bytes_in_a_leg()
        room = int((budget - kept) // (working + stored))
        spacious = int(budget / 4 // (working + each_value)) if any_count else room
        width = footprint.stepwise_chunk(
            np.inf if any_count else count, job.sizes[-1].item(), spacious
        )
    else:
        devices, threads, working = 1 if mesh is None else mesh.size, 1, 0
        portion = 2**13 if any_count else ceil_div(count, devices)
        portion = min(portion, max(1, int(budget / 4 // each_value // devices)))
        width = devices * footprint.chunk(portion, budget, job.schedule)
        room = int((budget - kept) // max(stored, 1))
    if room < width:
        return None
    chunks = ceil_div(count, width)
    threads = min(threads, room // width, chunks)
    spare = min(budget - kept - threads * width * working, max(_BLOCK_BYTES, 2 * kept))
    rounds = max(1, int(spare // max(threads * width * stored, 1)))
    return Shares(threads, width, min(rounds * threads, chunks) * width)


def _true_count(marks: np.ndarray) -> np.ndarray:
    """The sum along the last axis, several times as fast as `sum`."""
    return np.bitwise_count(np.packbits(marks, -1)).sum(-1, dtype=np.int64)


class _Quantile:
    """The windows of one δ. Values are written to `values[..., filled:]`, and then added."""

    def __init__(self, job: Job, ranks: np.ndarray, shares: Shares) -> None:
        work, room = job.work, window_size(ranks, job.trajectories) + shares.block
        self.values = np.empty((len(job.sizes), work.groups, work.quantities, room), work.dtype)
        # As integers they are in the same order, since none is negative.
        series = self.values.reshape(-1, room).view(f"i{self.values.itemsize}")
        parts = np.array_split(series, min(len(series), 4 * shares.threads))
        self.windows = [Window(x, ranks, job.trajectories) for x in parts]

    @property
    def filled(self) -> int:
        return self.windows[0].filled

    def result(self, threads: Threads) -> np.ndarray | None:
        parts: list[Any] = list(threads.map(Window.result, self.windows))
        if any(part is None for part in parts):
            return None
        found = np.ascontiguousarray(np.concatenate(parts, 1)).view(self.values.dtype)
        return found.reshape(-1, *self.values.shape[:-1])


def summarise(
    job: Job, wanted: Wanted, chunks: Chunks, shares: Shares, advance: Callable[[int], None]
) -> Summary | None:
    """The quantiles and counts; by a very rare chance, None. `advance` is told of each chunk."""
    count, work, width = job.trajectories, job.work, chunks.width
    quantiles = [_Quantile(job, near, shares) for near in np.asarray(wanted.ranks)]
    epsilon = np.asarray(wanted.epsilon)[:, None, None, None]

    def no_counts() -> Counts:
        shape = (len(job.sizes), work.groups)
        strays = np.zeros((len(epsilon), *shape, work.parameters), np.int64)
        return Counts(*np.zeros((3, *shape), np.int64), strays=strays)  # type: ignore[misc]

    def take(start: int, first: int) -> Counts:
        real, counts = min(width, count - first), no_counts()
        for which, groups in chunks.pieces(first):
            threads.stop_if_ended()
            for group, measured in enumerate(groups):
                values, outcome = (x[..., :real] for x in measured)
                for quantile in quantiles:
                    place = quantile.filled + first - start
                    quantile.values[which, group, :, place : place + real] = values
                counts.hits[which, group] = _true_count(outcome & HIT != 0)
                if outcome.max(initial=0) > HIT:
                    counts.faults[which, group] = _true_count(outcome & FAULT != 0)
                    counts.lost[which, group] = _true_count(outcome & LOST != 0)
                if len(epsilon):
                    deviations = values[:, : work.parameters]
                    counts.strays[:, which, group] = _true_count(deviations >= epsilon)
        return counts

    counts = no_counts()
    with Threads(shares.threads) as threads:
        for start in range(0, count, shares.block):
            firsts = range(start, min(start + shares.block, count), width)
            taken = threads.map(functools.partial(take, start), firsts)
            for first, more in zip(firsts, taken, strict=True):
                counts = Counts(*map(np.add, counts, more))
                advance(min(width, count - first))
            add = functools.partial(Window.add, new=min(shares.block, count - start))
            list(threads.map(add, [window for x in quantiles for window in x.windows]))
        found = [quantile.result(threads) for quantile in quantiles]
    return None if any(x is None for x in found) else Summary(np.stack(found), counts)  # type: ignore[arg-type]


def gather(job: Job, chunks: Chunks, shares: Shares) -> Kept:
    """Every trajectory's endpoints at the requested sizes, with the trajectories first."""
    count = job.trajectories

    def take(first: int) -> Any:
        pieces = []
        for which, (endpoints,) in chunks.pieces(first):
            threads.stop_if_ended()
            pieces.append((which.start, which.stop, endpoints))

        def joined(*legs: np.ndarray) -> np.ndarray:
            whole = np.concatenate([x[..., : count - first] for x in legs])
            return np.moveaxis(whole[job.places], -1, 0)

        return jax.tree.map(joined, *(x for *_, x in sorted(pieces, key=lambda x: x[:2])))

    with Threads(shares.threads) as threads:
        parts = list(threads.map(take, range(0, count, chunks.width)))
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)

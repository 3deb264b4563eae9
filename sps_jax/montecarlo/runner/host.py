"""The host loop: Python threads run compiled chunks, and NumPy selects the quantiles.

Order statistics are exact, so the result is the pure program's, whatever the number of threads.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from ...kernels.platform import Platform
from ...kernels.selection.window import Window, window_size
from ...support.integers import ceil_div
from ...support.threads import Threads
from ..job import Job
from ..statistics import Counts, Kept, Measured, Summary, Wanted, events, no_counts
from .chunks import Chunks, Piece
from .memory import Footprint

T = TypeVar("T")

_BLOCK_BYTES = 2**25  # More would be no faster.


class Shares(NamedTuple):
    """So many `threads` each take `width` series at a time.

    After each `block` of series, the values that lie far from the wanted ranks are dropped.
    """

    threads: int
    width: int
    block: int


def loop(
    threads: Threads,
    pieces: Callable[[int], Iterator[Any]],
    take: Callable[[int, Iterator[Any]], T],
    firsts: range,
) -> Iterator[T]:
    """`take(first, pieces(first))` for each chunk, in order. Ctrl-C is heard between pieces."""

    def heeding(first: int) -> Iterator[Any]:
        for piece in pieces(first):
            threads.stop_if_ended()
            yield piece

    return threads.map(lambda first: take(first, heeding(first)), firsts)


def share_out(
    job: Job,
    ranks: np.ndarray,
    threads: int,
    budget: float,
    *,
    platform: Platform = Platform.CPU,
    mesh: Mesh | None = None,
    any_count: bool = False,
) -> Shares | None:
    """How the chunks share the `budget`; None if it is too small for this route.

    With `any_count`, the width is one that other numbers of trajectories get too.
    """
    footprint, count = Footprint.of(job, budget), job.trajectories
    # What one trajectory adds to each δ's window, and what the windows keep between blocks.
    each_value = footprint.values * job.method.dtype.itemsize
    stored = len(ranks) * each_value
    kept = each_value * sum(window_size(near, count) for near in ranks)
    if platform is Platform.CPU and mesh is None:
        working = footprint.bytes_in_a_leg()
        room = int((budget - kept) // (working + stored))
        spacious = int(budget / 4 // (working + each_value)) if any_count else room
        width = footprint.thread_chunk(
            np.inf if any_count else count, job.sizes[-1].item(), spacious
        )
    else:
        devices, threads, working = 1 if mesh is None else mesh.size, 1, 0
        portion = 2**13 if any_count else ceil_div(count, devices)
        portion = min(portion, max(1, int(budget / 4 // each_value // devices)))
        width = devices * footprint.chunk(portion, budget, platform)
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
    return np.bitwise_count(np.packbits(marks, -1)).sum(-1, dtype=np.int32)


class _Quantile:
    """The windows of one δ. Values are written to `values[..., filled:]`, and then added."""

    def __init__(self, job: Job, ranks: np.ndarray, shares: Shares) -> None:
        method, room = job.method, window_size(ranks, job.trajectories) + shares.block
        self.values = np.empty(
            (len(job.sizes), len(method.answers), method.quantities, room), method.dtype
        )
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
    count, method, width = job.trajectories, job.method, chunks.width
    quantiles = [_Quantile(job, near, shares) for near in np.asarray(wanted.ranks)]
    epsilon, answers = np.asarray(wanted.epsilon), len(method.answers)
    zero = functools.partial(no_counts, np, len(job.sizes), answers, method.parameters, wanted)

    def take(first: int, pieces: Iterator[Piece]) -> Counts:
        real, counts = min(width, count - first), zero()
        for which, found in pieces:
            for answer, padded in enumerate(found):
                measured = Measured(*(x[..., :real] for x in padded))
                for quantile in quantiles:
                    place = quantile.filled + first % shares.block
                    quantile.values[which, answer, :, place : place + real] = measured.values
                *by_size, strays = map(_true_count, events(measured, epsilon, method.parameters))
                for total, more in zip(counts, by_size, strict=False):
                    total[which, answer] = more
                counts.strays[:, which, answer] = strays
        return counts

    counts = zero()
    with Threads(shares.threads) as threads:
        for start in range(0, count, shares.block):
            firsts = range(start, min(start + shares.block, count), width)
            for first, more in zip(firsts, loop(threads, chunks.pieces, take, firsts), strict=True):
                counts = Counts(*map(np.add, counts, more))
                advance(min(width, count - first))
            add = functools.partial(Window.add, new=min(shares.block, count - start))
            list(threads.map(add, [window for x in quantiles for window in x.windows]))
        found = [quantile.result(threads) for quantile in quantiles]
    return None if any(x is None for x in found) else Summary(np.stack(found), counts)  # type: ignore[arg-type]


def gather(job: Job, chunks: Chunks, shares: Shares) -> Kept:
    """Every trajectory's endpoints at the requested sizes, with the trajectories first."""
    count = job.trajectories

    def take(first: int, pieces: Iterator[Piece]) -> Any:
        def joined(*legs: np.ndarray) -> np.ndarray:
            whole = np.concatenate([x[..., : count - first] for x in legs])
            return np.moveaxis(whole[job.places], -1, 0)

        in_order = sorted(pieces, key=lambda piece: (piece[0].start, piece[0].stop))
        return jax.tree.map(joined, *(found for _, (found,) in in_order))

    with Threads(shares.threads) as threads:
        parts = list(loop(threads, chunks.pieces, take, range(0, count, chunks.width)))
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)

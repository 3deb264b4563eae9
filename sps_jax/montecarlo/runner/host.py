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
from ...kernels.selection.window import window_size
from ...support.integers import ceil_div
from ...support.threads import Threads
from ..job import Job
from ..reports import FAILED, Kept, Ranked, measures, part_of
from ..statistics import Counts, Summary, events, no_counts
from ..task import Task
from ..totals import Scorer, Totals, added, count_true, joined
from .baseline import Baseline
from .chunks import Chunks, Piece
from .memory import Footprint
from .quantiles import Quantile

T = TypeVar("T")

_BLOCK_BYTES = 2**25  # More would be no faster.
_MAX_VALUES = 2**18  # In one of NumPy's temporary arrays.
_BUFFER = 128  # NumPy copies rows that are shorter than its buffer, which doubles the time.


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


def _parts(pieces: Iterator[Piece], real: int, parameters: int) -> Iterator[tuple[slice, int, Any]]:
    """A few sizes at a time, in order: which, an answer's number, and its `real` series."""
    step = max(1, _MAX_VALUES // (parameters * real))
    for which, answers in pieces:
        count = len(answers[0].outcome)
        for start in range(0, count, step):
            stop = min(start + step, count)
            for answer, report in enumerate(answers):
                sizes = slice(which.start + start, which.start + stop)
                yield sizes, answer, part_of(report, slice(start, stop), slice(real))


@np.errstate(invalid="ignore", over="ignore")
def _ranked_in(out: np.ndarray, report: Kept | Ranked) -> Ranked:
    """`report` in the form that is ranked, with its values written to `out`."""
    if isinstance(report, Ranked):
        out[...] = report.values
    else:
        zeros, start = np.zeros(out.shape[-1], out.dtype), 0  # A single 0 is half as fast.
        for values in measures(np, report):
            np.fmax(values, zeros, out=out[:, start : start + values.shape[1]])
            start += values.shape[1]
    return Ranked(out, report.outcome)


def _mark_failures(found: Ranked) -> None:
    """NaN in place of the values of the trajectories that failed."""
    if (has_failed := found.has(FAILED)).any():
        repeats = found.values.shape[1] // has_failed.shape[1]
        np.copyto(found.values, np.nan, where=np.tile(has_failed, (repeats, 1)))


def summarise(
    task: Task,
    chunks: Chunks,
    shares: Shares,
    baseline: Baseline | None,
    advance: Callable[[int], None],
) -> Summary:
    """By a very rare chance its quantiles are None. `advance` is told of each chunk."""
    job, wanted, drop = task.job, task.wanted, task.ranks_among is not None
    count, width, epsilon = job.trajectories, chunks.width, np.asarray(wanted.epsilon)
    ranks = np.asarray(wanted.ranks)
    quantiles = [Quantile(job, near, shares.block, shares.threads) for near in ranks]
    zero = functools.partial(no_counts, np, len(job.sizes), job.method, wanted)

    @np.errstate()  # It restores the buffer's size too.
    def take(first: int, pieces: Iterator[Piece]) -> tuple[Counts, list[Totals]]:
        np.setbufsize(_BUFFER)
        real, counts = min(width, count - first), zero()
        series = slice(first % shares.block, first % shares.block + real)
        scorers = [] if task.asked is None else [Scorer(task.asked) for _ in job.method.answers]
        totals: list[list[Totals]] = [[] for _ in scorers]
        paired = None if baseline is None else baseline.reports(first, real)
        for sizes, answer, report in _parts(pieces, real, job.method.parameters):
            values, *copies = [x.block[sizes, answer, :, series] for x in quantiles] or [
                np.empty((len(report.outcome), job.method.quantities, real), job.method.dtype)
            ]
            ranked = _ranked_in(values, report)
            if drop:
                _mark_failures(ranked)
            for copy in copies:
                copy[...] = values
            happened = events(ranked, epsilon, job.method.parameters)
            for total, marks in zip(counts, happened, strict=True):
                total[..., sizes, answer, :] = count_true(marks)
            if scorers:
                other = None if paired is None else part_of(paired, sizes, slice(None))
                totals[answer].append(scorers[answer].totals(report, other))
        return counts, list(map(joined, totals))

    counts, totals = zero(), None
    with Threads(shares.threads) as threads:
        for start in range(0, count, shares.block):
            new = min(shares.block, count - start)
            firsts = range(start, start + new, width)
            for first, more in zip(firsts, loop(threads, chunks.pieces, take, firsts), strict=True):
                counts = Counts(*map(np.add, counts, more[0]))
                totals = more[1] if totals is None else list(map(added, totals, more[1]))
                advance(min(width, count - first))
            for quantile in quantiles:
                if drop:
                    quantile.leave_out_nan(new)
                quantile.add(new, threads)
        if task.ranks_among is None:
            ranks = ranks[..., None, None, None]
        else:
            ranks = task.ranks_among(count - quantiles[0].left_out)
        found: list[Any] = [
            x.result(near, threads) for x, near in zip(quantiles, ranks, strict=True)
        ]
    is_found = bool(found) and all(x is not None for x in found)
    return Summary(np.stack(found) if is_found else None, counts, totals)


def gather(job: Job, chunks: Chunks, shares: Shares) -> Kept:
    """Every trajectory's endpoints at the requested sizes, with the trajectories first."""
    count = job.trajectories

    def take(first: int, pieces: Iterator[Piece]) -> Any:
        def whole(*legs: np.ndarray) -> np.ndarray:
            at_every_size = np.concatenate([x[..., : count - first] for x in legs])
            return np.moveaxis(at_every_size[job.places], -1, 0)

        return jax.tree.map(whole, *(found for _, (found,) in pieces))

    with Threads(shares.threads) as threads:
        parts = list(loop(threads, chunks.pieces, take, range(0, count, chunks.width)))
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)

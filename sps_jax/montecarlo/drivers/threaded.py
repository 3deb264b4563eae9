"""An eager simulation on a CPU: threads run compiled chunks, and NumPy selects the quantiles.

A program holds neither the sample sizes nor the number of trajectories, so edited calls share it.
Order statistics are exact, so the result is the pure program's, whatever the number of threads.
"""

import functools
import operator
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.endpoints import Endpoints
from ...kernels.packed_signs import WORD
from ...kernels.platform import Schedule, committed_device, compile_for_cpu
from ...kernels.selection.window import Window
from ...kernels.sharding import bounded_program
from ...kernels.sums.by_rows import NEVER, Leg
from ...support.threads import thread_map, usable_cores
from ..memory import Shares, Work
from ..trajectories import MEMORY_BUDGET, Inputs, Settings, run_chunk
from .compiled import measure

Progress = Callable[[int, int], None]
Report = Callable[[Endpoints, Inputs], Any]


@bounded_program
def _chunk(
    inputs: Inputs, first: Array, leg: Leg, *, report: Report, settings: Settings, chunk: int
) -> Any:
    indices = first + jnp.arange(chunk, dtype=jnp.int32)
    return run_chunk(inputs, indices, lambda x: report(x, inputs), settings, Schedule.CPU, leg)


@functools.partial(jax.jit, static_argnums=1)
def _empty_prefix(like: Array, work: Work) -> Any:
    return work.empty_prefix(like, Schedule.CPU)


def _legs(sizes: np.ndarray, most_words: int, most_sizes: int) -> Iterator[tuple[int, int, slice]]:
    """Each leg's first word, the word after its last, and which of the `sizes` end in it."""
    words, start, done = (sizes - 1) // WORD, 0, 0
    while done < len(sizes):
        beyond = words[done + most_sizes] if done + most_sizes < len(sizes) else words[-1] + 1
        stop = min(start + most_words, int(beyond))
        reached = int(np.searchsorted(words, stop))
        yield start, stop, slice(done, reached)
        start, done = stop, reached


class _Chunks:
    """The reports on the chunk that starts at a given trajectory, leg by leg."""

    def __init__(self, inputs: Inputs, report: Report, settings: Settings, chunk: int) -> None:
        work = settings.work._replace(sizes=settings.work.sizes_in_a_leg(chunk))
        self._inputs, self._sizes = inputs, np.asarray(inputs.sizes)
        self._words, self._room = work.words_in_a_leg(chunk), work.sizes
        self.cancelled = threading.Event()

        shapes = _empty_prefix.eval_shape(jax.ShapeDtypeStruct((chunk,), inputs.dtype), work)
        zero = jax.device_put(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))
        self._nothing = (zero, zero)
        lowered = _chunk.lower(  # type: ignore[attr-defined]
            *self._arguments(0, 0, 0, slice(0, 0), self._nothing),
            report=report,
            settings=settings._replace(trajectories=0, work=work),
            chunk=chunk,
        )
        self._run = compile_for_cpu(lowered)

    def _arguments(self, first: int, start: int, stop: int, which: slice, carried: Any) -> Any:
        sizes: Any = np.full(self._room, NEVER, np.int32)
        sizes[: which.stop - which.start] = self._sizes[which]
        leg = Leg(np.int32(start), np.int32(stop), carried)
        return self._inputs._replace(sizes=sizes), np.int32(first), leg

    def __call__(self, first: int) -> Iterator[tuple[slice, Any]]:
        """Some of the sizes, and the reports on those."""
        carried = self._nothing
        for start, stop, which in _legs(self._sizes, self._words, self._room):
            if self.cancelled.is_set():
                raise CancelledError
            reports, carried = self._run(*self._arguments(first, start, stop, which, carried))
            rows = operator.itemgetter(slice(which.stop - which.start))
            yield which, jax.tree.map(rows, jax.tree.map(np.asarray, reports))


def gather(inputs: Inputs, report: Report, settings: Settings, places: np.ndarray) -> Any:
    """The report on every trajectory at the sizes `places`, with the trajectories first."""
    count, work = settings.trajectories, settings.work
    room = int(MEMORY_BUDGET / usable_cores() // work.bytes_in_a_leg)
    chunk = work.eager_chunk(count, int(np.asarray(inputs.sizes)[-1]), max(room, 16))
    chunks = _Chunks(inputs, report, settings, chunk)

    def whole(first: int) -> Any:
        def joined(*legs: np.ndarray) -> np.ndarray:
            return np.moveaxis(
                np.concatenate([x[..., : count - first] for x in legs])[places], -1, 0
            )

        return jax.tree.map(joined, *(reports for _, reports in chunks(first)))

    with thread_map(usable_cores(), chunks.cancelled) as each:
        parts = list(each(whole, range(0, count, chunk)))
    found = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    return jax.device_put(found, committed_device(inputs))


def _measure(ends: Endpoints, _: Inputs) -> Any:
    return measure(ends)


def order_statistics(
    inputs: Inputs, ranks: np.ndarray, settings: Settings, shares: Shares, progress: Progress | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The (ranks, sizes, quantities) quantiles and each size's hits; by a rare chance, None."""
    count, series = settings.trajectories, settings.work.quantities * len(inputs.sizes)
    threads, chunk, block, kept = shares
    chunks = _Chunks(inputs, _measure, settings, chunk)
    values = np.empty((series, kept + block), inputs.dtype)
    by_size = values.reshape(len(inputs.sizes), -1, kept + block)
    ordinals = values.view(f"i{values.itemsize}")  # In the same order, since none is negative.
    windows = [Window(x, ranks, count) for x in np.array_split(ordinals, min(series, 4 * threads))]
    hits, faulty = np.zeros(len(inputs.sizes), np.int64), np.zeros(len(inputs.sizes), bool)

    def draw(start: int, first: int) -> tuple[np.ndarray, np.ndarray]:
        place, real = windows[0].filled + first - start, min(chunk, count - first)
        outcomes = np.empty((len(hits), real), np.int8)
        for which, (found, outcome) in chunks(first):
            by_size[which, :, place : place + real] = found[..., :real]
            outcomes[which] = outcome[:, :real]
        covered = np.bitwise_count(np.packbits(outcomes == 1, -1)).sum(-1, dtype=np.int64)
        return covered, outcomes.max(-1) > 1

    with thread_map(threads, chunks.cancelled) as each:
        for start in range(0, count, block):
            firsts = range(start, min(start + block, count), chunk)
            drawn = each(functools.partial(draw, start), firsts)
            for first, (more, nan) in zip(firsts, drawn, strict=True):
                hits, faulty = hits + more, faulty | nan
                if progress is not None:
                    progress(first // chunk + 1, -(-count // chunk))
            list(each(functools.partial(Window.add, new=min(block, count - start)), windows))
        parts = list(each(Window.result, windows))
    if any(part is None for part in parts):
        return None
    found = np.ascontiguousarray(np.concatenate(parts, 1)).view(values.dtype)
    return np.where(faulty[:, None], np.nan, found.reshape(len(ranks), len(hits), -1)), hits

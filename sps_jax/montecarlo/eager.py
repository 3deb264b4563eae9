"""An eager simulation on a CPU: threads run compiled chunks, and NumPy selects the quantiles.

Order statistics are exact, so the result is the pure program's, whatever the number of threads.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.ends import Ends
from ..kernels.batches import Shares
from ..kernels.platform import Schedule, committed_device
from ..kernels.sharding import bounded_program
from ..kernels.threads import thread_map, usable_cores
from ..kernels.walk import Leg
from ..kernels.window import Window
from ..kernels.words import word_count
from .passes import measure
from .trajectories import MEMORY_BUDGET, Inputs, Settings, run_chunk

Progress = Callable[[int, int], None]


Report = Callable[[Ends, Inputs], Any]


@bounded_program
def _chunk(
    inputs: Inputs, first: Array, leg: Leg | None, *, report: Report, settings: Settings, chunk: int
) -> Any:
    indices = first + jnp.arange(chunk, dtype=jnp.int32)
    return run_chunk(inputs, indices, lambda x: report(x, inputs), settings, Schedule.CPU, leg)


class _Chunks:
    """The report on the chunk that starts at a given trajectory. Long series go in legs."""

    def __init__(self, inputs: Inputs, report: Report, settings: Settings, chunk: int) -> None:
        self._words = word_count(int(np.asarray(inputs.sizes)[-1]))
        self._leg = settings.work.words_in_a_leg(chunk)
        self.cancelled = threading.Event()
        # Compiled here, under the caller's settings; it serves any number of trajectories.
        options = {"report": report, "settings": settings._replace(trajectories=0), "chunk": chunk}
        self._inputs, self._beginning, leg = inputs, None, None
        if self._words > self._leg:
            nothing = Leg(np.int32(0), np.int32(0), None)
            self._beginning = _chunk(inputs, np.int32(0), nothing, **options)
            leg = nothing._replace(walk=self._beginning)
        self._run = _chunk.compiled(inputs, np.int32(0), leg, **options)  # type: ignore[attr-defined]

    def __call__(self, first: int) -> Any:
        walk = self._beginning
        if walk is None:
            return jax.tree.map(np.asarray, self._run(self._inputs, np.int32(first), None))
        for start in range(0, self._words, self._leg):
            if self.cancelled.is_set():
                raise CancelledError
            leg = Leg(np.int32(start), np.int32(start + self._leg), walk)
            walk = jax.block_until_ready(self._run(self._inputs, np.int32(first), leg))
        return jax.tree.map(np.asarray, walk.reports)


def gather(inputs: Inputs, report: Report, settings: Settings, places: np.ndarray) -> Any:
    """The report on every trajectory at the sizes `places`, with the trajectories first."""
    count = settings.trajectories
    chunk = settings.work.chunk(count, MEMORY_BUDGET / usable_cores(), Schedule.CPU)
    chunks = _Chunks(inputs, report, settings, chunk)
    with thread_map(usable_cores(), chunks.cancelled) as each:
        parts = list(each(chunks, range(0, count, chunk)))

    def joined(*arrays: np.ndarray) -> np.ndarray:
        return np.concatenate([np.moveaxis(x[places], -1, 0) for x in arrays])[:count]

    return jax.device_put(jax.tree.map(joined, *parts), committed_device(inputs))


def _measure(ends: Ends, _: Inputs) -> Any:
    return measure(ends)


def order_statistics(
    inputs: Inputs, ranks: np.ndarray, settings: Settings, shares: Shares, progress: Progress | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The (ranks, sizes, quantities) quantiles and each size's hits; by a rare chance, None."""
    count, series = settings.trajectories, settings.work.quantities * len(inputs.sizes)
    threads, chunk, block, kept = shares
    chunks = _Chunks(inputs, _measure, settings, chunk)
    values = np.empty((series, kept + block), inputs.dtype)
    ordinals = values.view(f"i{values.itemsize}")  # In the same order, since none is negative.
    windows = [Window(x, ranks, count) for x in np.array_split(ordinals, min(series, 4 * threads))]
    hits, faulty = np.zeros(len(inputs.sizes), np.int64), np.zeros(len(inputs.sizes), bool)

    def draw(start: int, first: int) -> tuple[np.ndarray, np.ndarray]:
        found, outcomes = (x[..., : count - first] for x in chunks(first))
        place = windows[0].filled + first - start
        values[:, place : place + found.shape[-1]] = found.reshape(series, -1)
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

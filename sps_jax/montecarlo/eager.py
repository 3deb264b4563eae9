"""An eager sweep on a CPU: threads run compiled chunks, and NumPy selects the quantiles.

Order statistics are exact, so the result is the pure program's, whatever the number of threads.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.batches import Shares
from ..kernels.threads import thread_map
from ..kernels.window import Window
from .passes import measure
from .trajectories import Inputs, Settings, run_chunk

Progress = Callable[[int, int], None]


@functools.partial(jax.jit, static_argnames=("settings", "chunk"))
def _chunk(inputs: Inputs, first: Array, settings: Settings, chunk: int) -> tuple[Array, Array]:
    assert settings.schedule is not None
    indices = first + jnp.arange(chunk, dtype=jnp.int32)
    return run_chunk(inputs, indices, measure, settings, settings.schedule)


def order_statistics(
    inputs: Inputs, ranks: np.ndarray, settings: Settings, shares: Shares, progress: Progress | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The (ranks, sizes, 3) quantiles and the hits at each size; or, by a rare chance, None."""
    count, series = settings.trajectories, 3 * len(inputs.sizes)
    threads, chunk, block, kept = shares
    # Compiled here, under the caller's settings; the program serves any number of trajectories.
    run = _chunk.lower(inputs, np.int32(0), settings._replace(trajectories=0), chunk).compile()
    values = np.empty((series, kept + block), inputs.dtype)
    ordinals = values.view(f"i{values.itemsize}")  # In the same order, since none is negative.
    windows = [Window(x, ranks, count) for x in np.array_split(ordinals, min(series, 4 * threads))]
    hits, faulty = np.zeros(len(inputs.sizes), np.int64), np.zeros(len(inputs.sizes), bool)

    def draw(start: int, first: int) -> tuple[np.ndarray, np.ndarray]:
        results = run(inputs, np.int32(first))
        found, outcomes = (np.asarray(x)[..., : count - first] for x in results)
        place = windows[0].filled + first - start
        values[:, place : place + found.shape[-1]] = found.reshape(series, -1)
        covered = np.bitwise_count(np.packbits(outcomes == 1, -1)).sum(-1, dtype=np.int64)
        return covered, outcomes.max(-1) > 1

    with thread_map(threads) as each:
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
    return np.where(faulty[:, None], np.nan, found.reshape(len(ranks), -1, 3)), hits

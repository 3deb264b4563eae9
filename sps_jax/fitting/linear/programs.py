"""The compiled part of `fit`, in a few sizes that serve data of every length."""

import functools
from typing import Any

import jax
import numpy as np

from ...kernels.devices import true_float64
from ...method.perturbations import block_labels, draw_perturbations
from ...method.scalar import Interval, interval, rank
from ...regions.linear.region import Region, reduce_rows
from ...support.integers import ceil_div
from ..common.level import Level


def padded_size(n: int, least: int = 256) -> int:
    """The length that n rows are padded to: a power of 2, or for long data up to 1/8 more."""
    step = 1 << (n - 1).bit_length() if n <= 2**14 else 1 << n.bit_length() - 4
    return max(least, ceil_div(n, step) * step)


def pad_rows(values: np.ndarray, size: int) -> np.ndarray:
    """Add rows of zeros. They change no sum, and the first signs do not depend on the length."""
    return np.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1))


def _solve(key: Any, labels: Any, n: Any, *data: Any, m: int, q: int) -> tuple[Region, Interval]:
    p = draw_perturbations(key, labels, n=len(data[0]), m=m, q=q, pinned=False)
    found = reduce_rows(p, data[0], data[1], data[2], n, data[3])
    return found, found.box()


_compile = functools.partial(jax.jit, _solve, static_argnames=("m", "q"))
# On small data nearly all of the time goes to compiling, so optimising does not pay.
_small, _large = _compile(compiler_options={"xla_backend_optimization_level": 0}), _compile()


def solve(
    level: Level, y: np.ndarray, phi: np.ndarray, psi: Any, blocks: Any
) -> tuple[Region, Interval]:
    """The region and its box, as `initialize` and `region` would give them, in NumPy arrays."""
    n, size = len(y), padded_size(len(y))
    labels = None if blocks is None else block_labels(blocks, n)
    labels, *data = jax.tree.map(lambda x: pad_rows(x, size), (labels, y, phi, psi))
    permutations = level.permutations(n)
    if permutations is not None:  # The rows of zeros stay where they are.
        padding = np.broadcast_to(np.arange(n, size, dtype=np.int32), (level.m - 1, size - n))
        permutations = np.hstack([permutations, padding])
    run = _small if size * level.m <= 2**20 else _large
    with true_float64():
        found = run(level.key, labels, np.int32(n), *data, permutations, m=level.m, q=level.q)
    return jax.tree.map(np.array, found)


@functools.partial(jax.jit, static_argnames=("m", "q"))
def _scalar(key: Any, y: Any, phi: Any, theta: Any, *, m: int, q: int) -> tuple[Interval, Any]:
    p = draw_perturbations(key, None, n=len(y), m=m, q=q, pinned=False)
    return interval(p, y, phi), rank(p, theta, y, phi)


def scalar(level: Level, y: np.ndarray, phi: np.ndarray, theta: float) -> tuple[Any, int]:
    """The scalar interval, and the rank of `theta`, in NumPy arrays."""
    rows = (pad_rows(x, padded_size(len(y))) for x in (y, phi))
    with true_float64():
        found = _scalar(level.key, *rows, np.float64(theta), m=level.m, q=level.q)
    return jax.tree.map(np.array, found)

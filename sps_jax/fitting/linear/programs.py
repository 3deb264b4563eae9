"""The compiled part of `fit`, in a few sizes that serve data of every length."""

import functools
from typing import Any

import jax
import numpy as np

from ...kernels.devices import true_float64
from ...method.perturbations import block_labels, draw_perturbations
from ...method.scalar import Interval
from ...regions.linear.region import Region, reduce_rows
from ...support.integers import power_of_two_above, power_of_two_below
from ..common.level import Level


def padded(arrays: Any, least: int = 256) -> Any:
    """With rows of zeros, up to a power of 2, or for long data up to 1/8 more.

    They change no sum, and the first signs do not depend on the length.
    """
    n = len(jax.tree.leaves(arrays)[0])
    step = power_of_two_above(n) if n <= 2**14 else power_of_two_below(n) // 8
    extra = max(least - n, -n % step)
    return jax.tree.map(lambda x: np.pad(x, [(0, extra)] + [(0, 0)] * (x.ndim - 1)), arrays)


def padded_rows(*rows: Any, blocks: Any, least: int = 256) -> Any:
    """The `rows`, and then any `blocks` numbered from 0, all `padded`."""
    return padded((*rows, None if blocks is None else block_labels(blocks, len(blocks))), least)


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
    n = len(y)
    *data, labels = padded_rows(y, phi, psi, blocks=blocks)
    size = len(data[0])
    permutations = level.permutations(n, size)
    run = _small if size * level.m <= 2**20 else _large
    with true_float64():
        found = run(level.key, labels, np.int32(n), *data, permutations, m=level.m, q=level.q)
    return jax.tree.map(np.array, found)

"""Host arrays through a compiled function, in batches of one size."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def in_batches(function: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """`function` of the rows of `arrays`, always `size` at a time, so that it compiles once."""
    count = len(arrays[0])
    starts = (np.minimum(start + np.arange(size), count - 1) for start in range(0, count, size))
    parts = [function(*(x[rows] for x in arrays)) for rows in starts]
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)

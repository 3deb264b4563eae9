"""Whether running sums of products still hold the digits that an extent needs.

Summing φφᵀ squares the condition number, and a half that lacks one far row can be much worse
conditioned than the whole. An extent from such sums would be a wrong number, so it becomes NaN.
"""

import enum
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

_MARGIN = 30  # A pivot this far above the least one is good to about half a percent.
_SPARE_ROWS = 6  # With so many rows beyond d, a half is hardly ever near singular by chance.
_FEW = 12  # A half lacks all of 13 rows once in 8,192 times.


class Conditioning(enum.Enum):
    """What is known of the regressors before they are summed."""

    SAFE = "independent columns with light tails, which need no check"
    SCALED = "columns of about unit size, and nothing more"
    WHITENED = "columns of one size, unless they are dependent"


def is_doubtful(
    weights: list[Array], left_of_s: list[Array], least: Array, noise_rounding: Array
) -> Array:
    """Whether a half's elimination kept a pivot near rounding, or dropped one that was not zero.

    At a pivot that is truly zero, nothing but rounding is left of the sum s either.
    `noise_rounding` is the relative rounding of a sum, times the noise's mean square.
    """
    doubts = (
        jnp.where(weight > 0, _MARGIN * weight * floor > 1, left**2 > 16 * floor * noise_rounding)
        for weight, left, floor in zip(weights, left_of_s, least, strict=True)
    )
    return functools.reduce(jnp.logical_or, doubts)


def spoil_the_extent(
    halves: list[tuple[Array, Array]], unbounded: Bool[Array, "*lanes vectors"], d: int, q: int
) -> Bool[Array, "*lanes"]:
    """Whether enough sign vectors are in doubt to move the q-th longest reach.

    `halves` holds whether each half is doubtful, and its number of rows. A half with few rows is
    near singular now and then by chance. It reaches very far however it is rounded, so it counts
    only if many do.
    """

    def count(vectors: Array) -> Array:
        return vectors.sum(-1, dtype=jnp.int32)

    (plus, plus_rows), (minus, minus_rows) = halves
    doubtful = plus | minus
    in_spite_of_rows = plus & (plus_rows >= d + _SPARE_ROWS) | minus & (
        minus_rows >= d + _SPARE_ROWS
    )
    many = max(3, (doubtful.shape[-1] + 1) // 4)
    spoilt = (count(in_spite_of_rows) >= (q + 1) // 2) | (count(doubtful) >= many)
    return spoilt & (count(unbounded & ~doubtful) < q)


def has_far_values(rows: Float[Any, "n d"], dtype: Any) -> Any:
    """Whether a few values of a column are so large that sums in `dtype` hide all the others."""
    sizes = abs(rows)
    visible = sizes > 1000 * float(jnp.finfo(dtype).eps) * sizes.max(0, keepdims=True)
    far, hidden = visible.sum(0), ((sizes > 0) & ~visible).sum(0)
    return ((far <= _FEW) & (hidden > far)).any()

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
    RESAMPLED = "such rows at random, so that a half is near singular only by chance"


def is_doubtful(
    weights: list[Array], left_of_s: list[Array], least: Array, typical_sums: Array
) -> Array:
    """Whether a half's elimination met a pivot that is near rounding, and yet not truly zero.

    At a pivot that is truly zero, nothing but rounding is left of the sum s either. `typical_sums`
    are the sizes that each entry of s has over all rows.
    """
    rounding = least_visible(least.dtype) / 12 * typical_sums
    doubts = (
        ((weight == 0) | (_MARGIN * weight * floor > 1)) & (jnp.abs(left) > blur)
        for weight, left, floor, blur in zip(weights, left_of_s, least, rounding, strict=True)
    )
    return functools.reduce(jnp.logical_or, doubts)


def leans(outside: Float[Array, "d *lanes"], least: Array) -> Bool[Array, "*lanes"]:
    """Whether an axis is taken to lie in a half's span, though more than rounding is left of it.

    `outside` is the square of the share that is left, over the `least` pivot's share. At a pivot
    that is small and not zero, even so little lengthens the extent.
    """
    return ((outside <= 1) & (outside * least > least_visible(least.dtype) ** 2)).any(0)


def could_move(
    chosen: Float[Array, "d *lanes"],
    negated: Float[Array, "d *lanes vectors"],
    doubtful: Bool[Array, "*lanes vectors"],
) -> Bool[Array, "*lanes"]:
    """Whether a doubtful sign vector seems to reach no farther than the `chosen` one, or not much.

    Both are minus the reaches from the estimate. It may truly reach farther, and move the extent.
    """
    nearest = jnp.where(doubtful[None], negated, -jnp.inf).max(-1)
    return ((chosen > -jnp.inf) & (nearest >= 1.5 * chosen)).any(0)


def seem_unbounded(
    halves: list[tuple[Array, Array]], unbounded: Bool[Array, "d *lanes vectors"], q: int
) -> Bool[Array, "*lanes"]:
    """Whether an extent is unbounded only by way of doubtful sign vectors.

    `halves` holds whether each half is doubtful, and its number of rows. A half with few rows is
    near singular now and then by chance. It reaches very far however it is rounded, so inf stands
    for that unless many do.
    """

    def count(vectors: Array) -> Array:
        return vectors.sum(-1, dtype=jnp.int32)

    (plus, plus_rows), (minus, minus_rows) = halves
    doubtful, enough = plus | minus, len(unbounded) + _SPARE_ROWS
    in_spite_of_rows = plus & (plus_rows >= enough) | minus & (minus_rows >= enough)
    many = max(3, (doubtful.shape[-1] + 1) // 4)
    is_no_chance = (count(in_spite_of_rows) > 0) | (count(doubtful) >= many)
    by_doubt = (count(unbounded) >= q) & (count(unbounded & ~doubtful[None]) < q)
    return is_no_chance & by_doubt.any(0)


def least_visible(dtype: Any) -> float:
    """`is_doubtful` notices a value down to this share of the largest in its column."""
    return float(jnp.finfo(dtype).eps) ** 0.55


def has_far_values(rows: Float[Any, "n d"], least: Any) -> Any:
    """Whether all but a few values of a column are below `least` times its largest, yet not 0."""
    sizes = abs(rows)
    visible = sizes > least * sizes.max(0, keepdims=True)
    far, hidden = visible.sum(0), ((sizes > 0) & ~visible).sum(0)
    return ((far <= _FEW) & (hidden > far)).any()

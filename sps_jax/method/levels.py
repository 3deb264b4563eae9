"""Confidences, the pairs (m, q) that give them exactly, and p-values."""

import math
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels.sharding import program
from ..support import checks


def confidence_fraction(confidence: float) -> Fraction:
    """The simple fraction that a floating-point confidence stands for."""
    checks.probability("confidence", confidence, example=0.95)
    value = float(confidence)
    rounding = max(float(np.finfo(np.asarray(confidence).dtype).eps), 1e-14)
    for digits in range(1, 8):
        fraction = Fraction(value).limit_denominator(10**digits)
        if 0 < fraction < 1 and abs(fraction - value) <= rounding:
            return fraction
    raise ValueError(
        f"confidence={value} is not 1 - q/m for any m up to 10,000,000. Round it to fewer digits."
    )


def choose_m_q(confidence: float, *, at_least: int = 100) -> tuple[int, int]:
    """The smallest m >= `at_least`, and its q, with 1 - q/m equal to `confidence`.

    This is the first step of the paper's Table 1.

    Args:
        confidence: A probability strictly between 0 and 1, such as 0.95. It is read as the
            simplest fraction that rounds to it, so 2/3 serves too.
        at_least: The smallest m to return. A larger m makes the endpoints depend less on the key.

    Returns:
        The pair (m, q).

    Example:
        >>> import sps_jax as sps
        >>> sps.choose_m_q(0.95), sps.choose_m_q(0.999)
        ((100, 5), (1000, 1))
    """
    miss = 1 - confidence_fraction(confidence)
    multiple = math.ceil(checks.integer("at_least", at_least) / miss.denominator)
    return multiple * miss.denominator, multiple * miss.numerator


def level_for(confidence: float, m: int | None, at_least: int) -> tuple[int, int]:
    """(m, q) for a confidence: the given m if it is valid, or else the smallest from `at_least`."""
    pair = choose_m_q(confidence, at_least=at_least if m is None else checks.integer("m", m, 2))
    if m not in (None, pair[0]):
        raise ValueError(
            f"m={m} cannot give a confidence of exactly {confidence}. Use m={pair[0]}, or any "
            f"multiple of {confidence_fraction(confidence).denominator}."
        )
    return pair


def p_value_table(m: int, q: int, dtype: Any) -> np.ndarray:
    """k/m at place k, and NaN at 0. A table, since a GPU does not round a division correctly.

    q/m is rounded down, so that `p <= 1 - confidence` says what `contains` says in any precision.
    """
    table = (np.arange(m + 1) / m).astype(dtype)
    level = min(q / m, 1 - (m - q) / m)
    table[0], table[q] = np.nan, level
    if float(table[q]) > level:
        table[q] = np.nextafter(table[q], table.dtype.type(0))
    return table


@program
def p_values(accepting: Array, *, m: int, q: int, dtype: Any) -> Array:
    """The p-value of a θ that `accepting` of the m - 1 sign vectors accept; NaN for -1."""
    return jnp.asarray(p_value_table(m, q, dtype))[accepting + 1]

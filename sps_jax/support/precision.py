"""Digits that would be lost in silence: on the way to float32, or in a GPU's matrix products.

Data are refused where JAX would round them, and that could move an endpoint by a fifth of a
standard error. Rounding may push every row the same way, as that of θ does, so it counts in full.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np

from . import checks

EPS, _TINY, _HUGE = (float(getattr(np.finfo(np.float32), x)) for x in ("eps", "tiny", "max"))
SAMPLE = 4096  # Rows enough to judge the size of the residuals.
_TOLERANCE = 0.2  # A bias of so many standard errors takes half a point from a level of 95 %.
_TRIMMINGS = 3
_X64 = 'turn on jax.config.update("jax_enable_x64", True)'
_REMEDY = f"Subtract a known offset or a rough fit from y; use sps.fit, in float64; or {_X64}."
STREAM_REMEDY = f"Subtract a known offset from y; or {_X64}, and start a state in float64."


def full_products() -> contextlib.AbstractContextManager[Any]:
    """The context for a caller's function. A GPU's default for float32 products keeps 10 bits.

    A precision that the caller has chosen, for one product or as JAX's default, still holds.
    """
    if jax.default_matmul_precision.value is not None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def is_float32(*values: Any) -> bool:
    """Whether the caller has chosen float32 for each of the `values`. None is a regressor of 1."""
    return all(x is None or getattr(x, "dtype", None) == np.float32 for x in values)


def eps_of(y: Any) -> float:
    """The relative rounding that `y` has had already."""
    return EPS if is_float32(y) else 2.0**-52


def rounding_of(values: Any) -> np.ndarray:
    """What float32 adds to each of the concrete `values`."""
    values = np.asarray(values, float)
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(values), values.astype(np.float32) - values, 0)


def length(values: np.ndarray, axis: int = 0) -> Any:
    """The Euclidean norm, without overflow."""
    return np.hypot.reduce(values, axis=axis, initial=0)


def _matters(lost: Any, noise: Any, rows: int) -> Any:
    """Whether an error of `lost` in each of so many rows is large beside their standard error."""
    return lost * rows**0.5 > _TOLERANCE * noise


def _refusal(what: str, lost: float, noise: float, remedy: str = _REMEDY) -> ValueError:
    return ValueError(
        f"JAX would round {what} to float32, by about {lost:.1g}, and that matters beside "
        f"residuals of {noise:.1g}. {remedy}"
    )


class Digits(NamedTuple):
    """The least-squares fit of some rows in float64, and whether float32 rounds any of them."""

    factor: np.ndarray  # R in [Φ y] = QR.
    rows: int = 0
    is_rounded: bool = False

    @classmethod
    def empty(cls, d: int) -> "Digits":
        return cls(np.zeros((d + 1, d + 1)))

    def with_rows(self, sample: np.ndarray, weight: float) -> "Digits":
        """With more rows of [Φ y], each of which stands for `weight` rows."""
        factor = np.linalg.qr(np.concatenate([self.factor, weight**0.5 * sample]), mode="r")
        is_rounded = self.is_rounded or bool(rounding_of(sample).any())
        return Digits(np.asarray(factor), self.rows + round(weight * len(sample)), is_rounded)

    def fit(self) -> tuple[np.ndarray, float, float]:
        """The estimate, and the typical sizes of the terms of Φθ and of the residuals."""
        columns, y = self.factor[:, :-1], self.factor[:, -1]
        units = np.maximum(length(columns), np.finfo(float).tiny)
        terms = np.linalg.lstsq(columns / units, y)[0]
        residuals = y - columns / units @ terms
        return terms / units, length(terms) / self.rows**0.5, length(residuals) / self.rows**0.5

    def rounding_noise(self, signal: float, eps: float) -> float:
        """The most that an exact fit leaves as residuals, if its y was computed with this `eps`."""
        return signal * (0.75 * eps + 2.0**-49 * (4 + self.rows**0.5))

    def check(self, eps: float, remedy: str = _REMEDY) -> None:
        """Refuse rows that need more digits than float32 has. An exact fit needs none."""
        if self.is_rounded:
            _, signal, noise = self.fit()
            lost = max(EPS * signal, _TINY)
            if noise > self.rounding_noise(signal, eps) and _matters(lost, noise, self.rows):
                raise _refusal("these data", lost, noise, remedy)


def ordinary_rows(sample: np.ndarray) -> np.ndarray:
    """Which rows of [Φ y] are no far values. The halves that lack those set an endpoint."""
    units = np.maximum(np.abs(sample).max(0, initial=0), np.finfo(float).tiny)
    rows, kept = sample / units, np.ones(len(sample), bool)
    for _ in range(_TRIMMINGS if len(rows) > 4 * rows.shape[1] else 0):
        phi, y = rows[kept, :-1], rows[kept, -1]
        squares = (y - phi @ np.linalg.lstsq(phi, y)[0]) ** 2
        is_far = squares > squares.sum() / 16
        if not is_far.any() or not (is_far := is_far & (squares > 30 * np.median(squares))).any():
            break
        kept[kept] = ~is_far
    return kept


def check_range(data: np.ndarray, remedy: str = _REMEDY) -> None:
    """Refuse finite data that float32 would turn into inf."""
    if (peak := np.abs(data).max(initial=0)) > _HUGE:
        raise ValueError(
            f"The data hold {peak:.3g}, which is beyond the range of float32. Change their units. "
            f"Or else: {remedy}"
        )


def check_digits(y: Any, phi: Any, words: Any, dtype: np.dtype, theta: Any = None) -> None:
    """Refuse concrete data, or candidates for a scalar θ, whose rounding to `dtype` would matter.

    `words` are the packed signs, if any, which tell the rows that share a block.
    """
    if dtype != np.float32 or checks.is_traced([y, phi]):
        return
    if not len(y) or (is_float32(y, phi) and not has_rounded_points(theta)):
        return
    rows, groups = _whole_blocks(len(y), None if phi is None else words)
    columns = np.ones(len(rows)) if phi is None else np.asarray(phi)[rows]
    sample = np.column_stack([columns, np.asarray(y)[rows]]).astype(float)
    counts = np.isfinite(sample).all(1) & sample[:, :-1].any(1)
    if not counts.any():
        return
    sample, groups = sample[counts], groups[counts]
    check_range(sample)
    peaks = np.abs(sample[:, :-1]).max(0)
    if ((peaks > 0) & (peaks < _TINY)).any():
        raise ValueError(
            f"A regressor is below {_TINY:.1g}, and so 0 in float32. Change its units."
        )

    kept = ordinary_rows(sample)
    sample, groups = sample[kept], groups[kept]
    digits = Digits.empty(len(peaks)).with_rows(sample, weight=len(y) / len(rows))
    eps = eps_of(y)
    digits.check(eps)
    if len(peaks) == 1 and (phi is not None or theta is not None):
        estimate, signal, noise = digits.fit()
        if digits.is_rounded:
            _check_cancellation(sample[:, 0], sample[:, 1], estimate[0], groups, digits, eps)
        if has_rounded_points(theta) and noise > digits.rounding_noise(signal, eps):
            points = np.asarray(theta, float)[..., None]
            check_points(points, estimate, digits.factor[:1, :1], noise)


def _whole_blocks(n: int, words: Any) -> tuple[np.ndarray, np.ndarray]:
    """About `SAMPLE` rows, and a group for each. No block is cut, or split between two groups.

    The rows are those whose first few signs are row 0's. The next few signs give the group.
    """
    halvings = ((n - 1) // SAMPLE).bit_length()
    if words is None or checks.is_traced(words) or words.shape[1] <= halvings:
        rows = np.arange(0, n, 2**halvings)
        return rows, np.zeros_like(rows)
    words = np.asarray(words)[:, : halvings + 6].T.copy()
    first, following = words[:halvings], words[halvings:].T
    agree = np.bitwise_and.reduce(np.where(first[:, :1] & 1, first, ~first))
    rows = np.flatnonzero(np.unpackbits(agree.view(np.uint8), count=n, bitorder="little") > 0)
    signs = following[rows >> 5] >> (rows & 31)[:, None] & 1
    return rows, signs @ 2 ** np.arange(signs.shape[1])


def _check_cancellation(
    phi: np.ndarray, y: np.ndarray, estimate: float, groups: np.ndarray, digits: Digits, eps: float
) -> None:
    """Refuse a y of which most cancels within each block, as it does for `isolate`'s regressor.

    Those roundings differ from row to row, and so count for less than a bias.
    """
    sums = np.bincount(groups, phi / length(phi) * (y - phi * estimate))
    signal, noise = length(y) / len(y) ** 0.5, length(sums)
    is_telling = np.count_nonzero(sums) > 5 and noise > digits.rounding_noise(signal, eps)
    if is_telling and _matters(EPS * signal / 4, noise, digits.rows):
        raise _refusal("these data", EPS * signal, noise)


def has_rounded_points(theta: Any) -> bool:
    """Whether `theta` is concrete, and float32 rounds some of it."""
    return not (is_float32(theta) or checks.is_traced(theta)) and bool(rounding_of(theta).any())


def check_points(
    points: np.ndarray, estimate: np.ndarray, factor: np.ndarray, noise: float
) -> None:
    """Refuse points near the estimate whose rounding matters. `factor` is R in Φ = QR."""
    if EPS * length(np.abs(factor) @ np.abs(estimate)) <= _TOLERANCE * noise:
        return
    with np.errstate(invalid="ignore"):
        slips, distances = (
            length(x @ factor.T, -1) for x in (rounding_of(points), points - estimate)
        )
    if (slips > np.maximum(_TOLERANCE * noise, distances / 100)).any():
        raise ValueError(
            "JAX would round theta to float32, by more than a fifth of a standard error. " + _REMEDY
        )


def check_misfits(misfits: np.ndarray, blurs: np.ndarray, rows: int) -> np.ndarray:
    """Which points fit a model to within the `blurs` of rounding. Refuse one that nearly does."""
    fits_exactly = (misfits <= 4 * blurs) & np.isfinite(blurs)
    is_too_close = _matters(blurs, misfits, rows) & np.isfinite(blurs)
    if is_too_close.any() and not fits_exactly.any():
        raise _refusal("y and theta", blurs[is_too_close][0], misfits[is_too_close][0])
    return fits_exactly

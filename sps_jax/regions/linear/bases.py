"""Coordinates in which the products of a design's rows can be summed.

No one whitening serves every prefix: a trend's first rows are all but collinear in the coordinates
that suit the whole. So the sample sizes are cut into stretches, each with a basis of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...kernels.floats import contract, exponent, rescale
from .doubts import has_far_values, least_visible

_ROUNDING = 1e-13  # What is left of a column that depends on the others, in float64.
_WELL_CONDITIONED = 100


class Basis(NamedTuple):
    """A design's `rows` times a matrix W. Parameter j lies along 2^powers[j] · axes[:, j]."""

    rows: Float[Any, "... n d"]
    axes: Float[Any, "... d d"]
    powers: Int[Any, "... d"]


class Stretches(NamedTuple):
    """A stack of `bases`, and the number of the one for each sample size: -1 if none will do."""

    bases: Basis
    numbers: Int[Any, " sizes"]


def axes_of(matrix: Float[Array, "d d"]) -> tuple[Array, Array]:
    """The `axes` and `powers` of the basis whose W is `matrix`."""
    powers = exponent(matrix, axis=1)
    return rescale(matrix, -powers[:, None]).T, powers


def whitening(rows: Float[Array, "n d"], ridge: float) -> Array:
    """W, such that `rows` @ W is orthonormal wherever `rows` has more than `ridge` of its size."""
    rows = lax.stop_gradient(rows)
    powers = exponent(rows, axis=0)
    scaled = rescale(rows, -powers[None])
    lengths = jnp.maximum(jnp.linalg.norm(scaled, axis=0), 0.5)
    factor = jnp.linalg.qr(jnp.concatenate([scaled, jnp.diag(ridge * lengths)]), mode="r")
    return rescale(jnp.linalg.inv(factor), -powers[:, None])


def stretches_of(rows: Any, sizes: np.ndarray, dtype: Any, *, in_order: bool) -> Stretches:
    """Bases for the increasing `sizes`, for sums in `dtype`. Rows repeat past their end."""
    lengths = np.minimum(sizes, len(rows)) if in_order else np.full(len(sizes), len(rows))
    if isinstance(rows, jax.core.Tracer):
        return _by_halving(rows.astype(dtype), lengths)
    return _by_conditioning(np.asarray(rows, np.float64), lengths, dtype)


def _by_halving(rows: Array, lengths: np.ndarray) -> Stretches:
    """For rows that are not known yet, no stretch is longer than its shortest prefix."""
    numbers, ends = np.empty(len(lengths), np.int32), [int(lengths[-1])]
    for place, length in reversed(list(enumerate(lengths))):
        if 2 * length < ends[-1]:
            ends.append(int(length))
        numbers[place] = len(ends) - 1
    eps, least = float(jnp.finfo(rows.dtype).eps), least_visible(rows.dtype)

    def basis(end: Array) -> Basis:
        prefix = jnp.where(jnp.arange(len(rows))[:, None] < end, rows, 0)
        matrix = whitening(prefix, ridge=3 * eps**0.5)
        whitened = contract("ti,ij->tj", prefix, matrix)
        whitened = jnp.where(has_far_values(prefix, least), jnp.nan, whitened)
        return Basis(whitened, *axes_of(matrix))

    peaks = lax.cummax(jnp.abs(lax.stop_gradient(rows)))
    own, of_stretch = peaks[lengths - 1], peaks[np.array(ends)[numbers] - 1]
    hidden = ((own > 0) & (own < least * of_stretch)).any(1)
    return Stretches(jax.vmap(basis)(jnp.array(ends)), jnp.where(hidden, -1, numbers))


def _by_conditioning(rows: np.ndarray, lengths: np.ndarray, dtype: Any) -> Stretches:
    """From the longest prefix down, a stretch goes on for as long as its basis serves."""
    distinct, places = np.unique(lengths, return_inverse=True)
    factors: list[Any] = [np.zeros((rows.shape[1],) * 2)]
    for start, stop in zip([0, *distinct], distinct, strict=False):
        factors.append(np.linalg.qr(np.concatenate([factors[-1], rows[start:stop]]), mode="r"))
    del factors[0]

    most = 16 if np.dtype(dtype) == np.float32 else 1000
    numbers, bases, whitened = np.empty(len(distinct), np.int32), [], None
    for place in reversed(range(len(distinct))):
        if whitened is None or not whitened.serves(factors[place], most):
            whitened = _Whitened(factors[place])
            bases.append(whitened.basis(rows, distinct[place], dtype))
        numbers[place] = len(bases) - 1
    return Stretches(jax.tree.map(lambda *x: np.stack(x), *bases), numbers[places])


def _unit_columns(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.hypot.reduce(factor, axis=0, initial=0)
    lengths = np.where(lengths > 1e-290, lengths, np.inf)  # Below that, digits are already gone.
    return factor / lengths, lengths


class _Whitened:
    """Gram and Schmidt's basis for the rows whose triangular factor is given.

    A column that depends on the earlier ones becomes exactly zero. The parameters that such a
    dependence involves are not determined, and `open` marks them in that column.
    """

    def __init__(self, factor: np.ndarray) -> None:
        unit, self._lengths = _unit_columns(factor)
        d = len(factor)
        self._matrix, self._open = np.zeros((d, d)), np.zeros((d, d), bool)
        for k, weights in enumerate(np.eye(d)):
            for _ in range(2):  # Twice, for orthogonality to rounding.
                weights = weights - self._matrix @ ((unit @ self._matrix).T @ (unit @ weights))
            left = np.linalg.norm(unit @ weights)
            if left > _ROUNDING * np.abs(weights).sum():
                self._matrix[:, k] = weights / left
            else:
                self._open[:, k] = np.abs(weights) > 1e-9 * np.abs(weights).max()
        self._rank = d - self._open.any(0).sum()

    def serves(self, factor: np.ndarray, most: float) -> bool:
        """Whether a shorter prefix has a condition number below `most` in this basis."""
        values = np.linalg.svd(factor / self._lengths @ self._matrix, compute_uv=False)
        clear = (values > values[0] / most).sum() if values[0] > 1e-6 else -1
        if clear == self._rank:
            return True
        own = np.linalg.svd(_unit_columns(factor)[0], compute_uv=False)
        rank = (own > _ROUNDING * own[0]).sum()
        return bool(clear == rank and np.abs(self._matrix).max() < _WELL_CONDITIONED)

    def basis(self, rows: np.ndarray, length: int, dtype: Any) -> Basis:
        whitened = np.zeros(rows.shape, dtype)
        whitened[:length] = rows[:length] / self._lengths @ self._matrix
        if has_far_values(rows[:length], least_visible(dtype)):
            whitened[:] = np.nan
        matrix = self._matrix / np.where(self._lengths < np.inf, self._lengths, 1)[:, None]
        powers = np.frexp(np.abs(matrix).max(1))[1]
        axes = np.where(self._open, 1, np.ldexp(matrix, -powers[:, None])).T
        return Basis(whitened, axes.astype(dtype), powers.astype(np.int32))

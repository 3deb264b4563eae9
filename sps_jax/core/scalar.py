"""SPS for one parameter: the rank, the indicator and the intervals."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..kernels.floats import TIE_ROUNDINGS, exponent, ratio, rescale
from ..kernels.prefixes import Ends, scan_prefixes
from ..kernels.schedule import Schedule, by_platform, map_points
from ..kernels.selection import kth_smallest
from ..kernels.sums import Terms, crossings, split_sums
from ..kernels.words import in_words
from . import checks
from .checks import Data
from .perturbations import Perturbations, wins_ties

# Data are scaled to peak at 2^40: sums of squares cannot overflow in float32, and regressors
# 10^-30 times the largest still count.
_PEAK = 40


class Interval(NamedTuple):
    """The ends and the least-squares estimate. Unbounded is (-inf, inf); empty is (inf, -inf)."""

    lower: Array
    upper: Array
    estimate: Array


def check_outputs(p: Perturbations, y: Array) -> None:
    """Refuse outputs that are not the one series that `p` was drawn for."""
    if not isinstance(p, Perturbations):
        raise TypeError(f"p must be Perturbations, not {type(p).__name__}. Call initialize first.")
    if y.ndim != 1 or p._words.ndim != 2:
        raise ValueError(
            f"y has shape {y.shape} and p a batch shape of {p._words.shape[:-2]}, but they must "
            "be one series. Flatten a column with ravel, or use jax.vmap for many series."
        )
    if len(y) != p.n:
        raise ValueError(
            f"y has {len(y)} rows, but the perturbations were drawn for n={p.n}. "
            f"Call initialize with n={len(y)}."
        )


def series(p: Perturbations, y: Data, phi: Data | None, **others: Data) -> list[Array]:
    """Checked (y, phi, *others) in one floating type."""
    outputs, regressors, *rest = checks.floats(y=y, phi=1 if phi is None else phi, **others)
    check_outputs(p, outputs)
    if phi is None:
        regressors = jnp.ones_like(outputs)
    if regressors.shape != outputs.shape:
        raise ValueError(
            f"phi has shape {regressors.shape}, but y has shape {outputs.shape}. "
            "Pass one regressor for each row, or use region for several parameters."
        )
    return [outputs, regressors, *rest]


def _normalised(values: Array) -> tuple[Array, Array]:
    power = exponent(values) - _PEAK
    return rescale(values, -power), power


def _residuals(y: Array, phi: Array, theta: Array) -> Array:
    # A fused multiply-add would turn an exact fit into residuals of half a rounding.
    return jnp.where(y == phi * theta, 0, y - phi * theta)


def scheduled_rank(
    p: Perturbations, theta: Array, y: Array, phi: Array, schedule: Schedule
) -> Array:
    """`rank` under a given schedule."""
    weights = _normalised(phi)[0]

    def at(point: Array) -> Array:
        terms = weights * _normalised(_residuals(y, phi, point[0]))[0]
        sums, magnitudes = split_sums(p._words, Terms(terms, jnp.abs(terms)), schedule)
        # S₀² - Sᵢ² is four times the product of the plus sum and the minus sum.
        tied = (jnp.abs(sums) <= TIE_ROUNDINGS * jnp.finfo(y.dtype).eps * magnitudes).any(0)
        beaten = jnp.where(tied, ~wins_ties(p._priority), (sums[0] > 0) == (sums[1] > 0))
        return jnp.where(jnp.isfinite(terms).all(), 1 + beaten.sum(dtype=jnp.int32), p.m)

    return map_points(at, theta[..., None], cost=max(p.n, p.m))


@jax.jit
def _rank(p: Perturbations, theta: Array, y: Array, phi: Array) -> Array:
    return by_platform(functools.partial(scheduled_rank, p, theta, y, phi))


def rank(p: Perturbations, theta: Data, y: Data, phi: Data | None = None) -> Int[Array, "..."]:
    """The rank, 1..m, of S₀²(θ) among the m squared sums (the paper's Table 2).

    It has the shape of `theta`. `phi=None` means all ones. NaN or inf in the data gives m.
    """
    outputs, regressors, points = series(p, y, phi, theta=theta)
    return _rank(p, points, outputs, regressors)


def indicator(
    p: Perturbations, theta: Data, y: Data, phi: Data | None = None
) -> Bool[Array, "..."]:
    """Whether each θ is in the region. At θ* that has probability exactly 1 - q/m."""
    return rank(p, theta, y, phi) <= p.m - p.q


def scheduled_interval(
    p: Perturbations,
    y: Float[Array, " n"],
    phi: Float[Array, " n"],
    outer: bool,
    schedule: Schedule,
) -> Interval:
    """`interval` or `outer_interval` under a given schedule."""
    (y, y_power), (phi, phi_power) = _normalised(y), _normalised(phi)
    energy = jnp.sum(phi * phi)
    centre = ratio(jnp.sum(phi * y), energy)
    terms = Terms(phi * _residuals(y, phi, centre), phi * phi)
    offset = ratio(terms.moment.sum(), energy)
    valid = jnp.isfinite(offset) & jnp.isfinite(energy)
    lows, highs = crossings(split_sums(p._words, terms, schedule), wins_ties(p._priority))
    # Every row's interval holds the estimate, and rounding must not say otherwise.
    gaps = jnp.stack([lows - offset, offset - highs], 1)
    gaps = jnp.where(valid & (gaps < jnp.inf), jnp.minimum(gaps, 0), jnp.inf)
    gaps = kth_smallest(gaps.min(1, keepdims=True) if outer else gaps, p.q, schedule)
    ends = centre + jnp.stack([offset + gaps[0], offset - gaps[-1], offset])
    return Interval(*jnp.where(valid, rescale(ends, y_power - phi_power), jnp.nan))


@functools.partial(jax.jit, static_argnames="outer")
def _interval(p: Perturbations, y: Array, phi: Array, *, outer: bool) -> Interval:
    return by_platform(functools.partial(scheduled_interval, p, y, phi, outer))


def interval(p: Perturbations, y: Data, phi: Data | None = None) -> Interval:
    """The SPS confidence interval for θ in y = φθ + noise, in closed form.

    Each sign row accepts an interval about the estimate, and θ is in the region when at least q
    rows accept it. So the ends are the q-th smallest lower end and the q-th largest upper end.

    >>> p = Perturbations.from_signs([[1, 1, -1, -1]], q=1)
    >>> [float(x) for x in interval(p, [1, 3, 4, 8])]
    [2.0, 6.0, 4.0]
    """
    return _interval(p, *series(p, y, phi), outer=False)


def outer_interval(p: Perturbations, y: Data, phi: Data | None = None) -> Interval:
    """The outer approximation: it holds `interval`, and is symmetric about the estimate.

    Its radius is the q-th largest of the rows' distances from the estimate to their farther end.
    """
    return _interval(p, *series(p, y, phi), outer=True)


def scheduled_path(
    p: Perturbations, y: Array, phi: Array, sizes: Array, schedule: Schedule
) -> Interval:
    """`interval_path` at increasing sizes, under a given schedule."""
    (y, y_power), (phi, phi_power) = _normalised(y), _normalised(phi)
    finite = jnp.isfinite(phi * y)
    centre = ratio(jnp.sum(phi * y, where=finite), jnp.sum(phi * phi, where=finite))
    # A late outlier must not cost early prefixes their digits: centre only if none is harmed.
    harm = jnp.where(finite, jnp.abs(phi * (y - phi * centre)) - 4 * jnp.abs(phi * y), 0)
    centre = jnp.where((jnp.cumsum(harm) <= 0).all(), centre, 0)
    moment, energy = in_words(phi * _residuals(y, phi, centre)), in_words(phi * phi)

    def source(w: Array) -> tuple[Array, Terms]:
        return p._words[w, :, None], Terms(moment[w, :, None], energy[w, :, None])

    def report(ends: Ends) -> Interval:
        return Interval(*(rescale(centre + x, y_power - phi_power) for x in ends[:3]))

    wins = wins_ties(p._priority)[:, None]
    path = scan_prefixes(
        source, wins, sizes, p.q, report, schedule, dtype=y.dtype, whole_words=True
    )
    return Interval(*(x[:, 0] for x in path))


@jax.jit
def _path(p: Perturbations, y: Array, phi: Array, sizes: Array, places: Array) -> Interval:
    path = by_platform(functools.partial(scheduled_path, p, y, phi, sizes))
    return Interval(*(x[places] for x in path))


def interval_path(
    p: Perturbations, y: Data, phi: Data | None = None, *, sample_sizes: checks.Sizes | None = None
) -> Interval:
    """The interval from the first t rows, for each t in `sample_sizes` (by default 1..n).

    Each has the stated confidence alone; they do not all hold at once.
    """
    outputs, regressors = series(p, y, phi)
    sizes = checks.sample_sizes(np.arange(1, p.n + 1) if sample_sizes is None else sample_sizes)
    checks.values("sample_sizes", sizes, lambda x: x <= p.n, f"at most the {p.n} rows of y")
    return _path(p, outputs, regressors, *np.unique(sizes, return_inverse=True))

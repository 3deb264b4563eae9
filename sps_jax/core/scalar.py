"""SPS for one parameter: the rank, the indicator and the intervals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from ..kernels.floats import TIE_ROUNDINGS, ratio
from ..kernels.loops import in_pieces, map_points
from ..kernels.selection.smallest import kth_smallest
from ..kernels.sharding import program
from ..kernels.sums.by_groups import Cut, Running, map_series, series_cuts
from ..kernels.sums.centring import centred, scaled_terms
from ..kernels.sums.scalar import Terms, split_sums
from ..support import checks
from ..support.checks import Data
from ..support.labels import check_aligned
from ..support.precision import warn_of_lost_digits
from .endpoints import crossings, endpoints_of
from .perturbations import Perturbations


class Interval(NamedTuple):
    """The endpoints and the estimate. Unbounded is (-inf, inf); empty is (inf, -inf)."""

    lower: Array
    upper: Array
    estimate: Array


def check_outputs(p: Perturbations, y: Array) -> None:
    """Refuse outputs that are not the one series that `p` was drawn for."""
    if not isinstance(p, Perturbations):
        raise TypeError(f"p must be Perturbations, not {type(p).__name__}. Call initialize first.")
    if y.ndim != 1 or p.words.ndim != 2:
        raise ValueError(
            f"y has shape {y.shape} and p a batch shape of {p.words.shape[:-2]}, but they must "
            "be one series. Flatten a column with ravel, or use jax.vmap for many series."
        )
    if len(y) != p.n:
        raise ValueError(
            f"y has {len(y)} rows, but the perturbations were drawn for n={p.n}. "
            f"Call initialize with n={len(y)}."
        )


def series(p: Perturbations, y: Data, phi: Data | None, **others: Data) -> list[Array]:
    """Checked (y, phi, *others) in one floating type."""
    check_aligned(y=y, phi=phi)
    outputs, regressors, *rest = checks.floats(y=y, phi=1 if phi is None else phi, **others)
    check_outputs(p, outputs)
    if phi is None:
        regressors = jnp.ones_like(outputs)
    if regressors.shape != outputs.shape:
        raise ValueError(
            f"phi has shape {regressors.shape}, but y has shape {outputs.shape}. "
            "Pass one regressor for each row, or use region for several parameters."
        )
    warn_of_lost_digits(y, phi, outputs.dtype)
    return [outputs, regressors, *rest]


@program
def _rank(p: Perturbations, theta: Array, y: Array, phi: Array) -> Array:
    def at(point: Array) -> Array:
        terms = scaled_terms(y, phi, point[0])
        sums, magnitudes = split_sums(p.words, Terms(terms, jnp.abs(terms)))
        # S₀² - Sᵢ² is four times the product of the plus sum and the minus sum.
        tied = (jnp.abs(sums) <= TIE_ROUNDINGS * jnp.finfo(y.dtype).eps * magnitudes).any(0)
        beaten = jnp.where(tied, ~p.wins, (sums[0] > 0) == (sums[1] > 0))
        return jnp.where(jnp.isfinite(terms).all(), 1 + beaten.sum(dtype=jnp.int32), p.m)

    return map_points(at, theta[..., None], cost=max(p.n, p.m))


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


def _closed_form(p: Perturbations, y: Array, phi: Array, outer: Array) -> Interval:
    data = centred(y, phi)
    energy = data.terms.energy.sum()
    estimate = ratio(data.terms.moment.sum(), energy)
    valid = jnp.isfinite(estimate) & jnp.isfinite(energy)
    lows, highs = crossings(split_sums(p.words, data.terms), p.wins)

    # How far each row reaches on either side, negated. A row that accepts anything accepts the
    # estimate, and rounding must not say otherwise.
    is_lower = jnp.arange(2)[:, None] == 0  # A CPU selects faster than it stacks.
    gaps = jnp.where(is_lower, lows[None] - estimate, estimate - highs[None])
    gaps = jnp.where(valid & (gaps < jnp.inf), jnp.minimum(gaps, 0), jnp.inf)
    gaps = kth_smallest(jnp.where(outer, gaps.min(0, keepdims=True), gaps).T, p.q)
    ends = data.to_theta(estimate + gaps[0], estimate - gaps[1], estimate)
    return Interval(*jnp.where(valid, ends, jnp.nan))


@program
def _interval(p: Perturbations, y: Array, phi: Array, outer: bool) -> Interval:
    return in_pieces(_closed_form, cost=4 * p.n + 12 * p.m)(p, y, phi, outer)


def interval(p: Perturbations, y: Data, phi: Data | None = None) -> Interval:
    """The SPS confidence interval for θ in y = φθ + noise, in closed form.

    Each sign vector accepts an interval about the estimate, and θ is in the region when at least q
    rows accept it. So the endpoints are the q-th smallest lower endpoint and the q-th largest upper
    endpoint.

    >>> p = Perturbations.from_signs([[1, 1, -1, -1]], q=1)
    >>> [float(x) for x in interval(p, [1, 3, 4, 8])]
    [2.0, 6.0, 4.0]
    """
    return _interval(p, *series(p, y, phi), False)


def outer_interval(p: Perturbations, y: Data, phi: Data | None = None) -> Interval:
    """The outer approximation: it holds `interval`, and is symmetric about the estimate.

    Its radius is the q-th largest of the rows' distances from the estimate to their farther
    endpoint.
    """
    return _interval(p, *series(p, y, phi), True)


@program
def _path(
    p: Perturbations, y: Array, phi: Array, sizes: Array, places: Array, *, cuts: tuple[Cut, Cut]
) -> Interval:
    data, wins = centred(y, phi, for_prefixes=True), p.wins

    def report(prefixes: Running) -> Interval:
        return Interval(*endpoints_of(prefixes, wins[:, None], p.q)[:3])

    path = map_series(p.words, data.terms, sizes, report, cuts)
    return Interval(*data.to_theta(*(x[places] for x in path)))


def interval_path(
    p: Perturbations, y: Data, phi: Data | None = None, *, sample_sizes: checks.Sizes | None = None
) -> Interval:
    """The interval from the first t rows, for each t in `sample_sizes` (by default 1..n).

    Each has the stated confidence alone; they do not all hold at once.
    """
    outputs, regressors = series(p, y, phi)
    sizes = checks.sample_sizes(np.arange(1, p.n + 1) if sample_sizes is None else sample_sizes)
    checks.values("sample_sizes", sizes, lambda x: x <= p.n, f"at most the {p.n} rows of y")
    sizes, places = np.unique(sizes, return_inverse=True)
    return _path(p, outputs, regressors, sizes, places, cuts=series_cuts(sizes, p.m, p.n))

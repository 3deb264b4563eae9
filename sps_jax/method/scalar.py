"""SPS for one parameter: the rank, the indicator and the intervals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from ..kernels.centring import centred, is_faint, unit_powers
from ..kernels.devices import true_float64
from ..kernels.floats import ratio, rescale
from ..kernels.half_sums import half_sums
from ..kernels.hints import run
from ..kernels.prefix_sums import Cut, cut_time, map_series
from ..kernels.selection import kth_smallest
from ..kernels.sharding import program
from ..kernels.sums import Running
from ..support import checks
from ..support.checks import Data
from ..support.labels import check_aligned
from ..support.precision import check_digits
from .endpoints import accepted, interval_of, reaches, tie_marks
from .perturbations import Perturbations
from .ranks import ranks_of
from .sides import Side, check_side


class Interval(NamedTuple):
    """A confidence interval and its estimate.

    An unbounded interval is (-inf, inf), and an empty one is (inf, -inf). NaN means that the data
    hold NaN or inf.

    Attributes:
        lower: The lower endpoint.
        upper: The upper endpoint.
        estimate: The point estimate. For a scalar θ it is Σφy/Σφ², or 0 if every φ is zero.
    """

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
    given = {"y": y, "phi": 1 if phi is None else phi, **others}
    outputs, regressors, *rest = checks.program_inputs(**given)
    check_outputs(p, outputs)
    if phi is None:
        regressors = outputs.__array_namespace__().ones_like(outputs)
    if regressors.shape != outputs.shape:
        raise ValueError(
            f"phi has shape {regressors.shape}, but y has shape {outputs.shape}. "
            "Pass one regressor for each row, or use region for several parameters."
        )
    check_digits(y, phi, p.words, outputs.dtype, **others)
    return [outputs, regressors, *rest]


def _ranks(p: Perturbations, theta: Data, y: Data, phi: Data | None, side: Side) -> Array:
    outputs, regressors, points = series(p, y, phi, theta=theta)
    return run(ranks_of, points.size * p.n * p.m, p, points, outputs, regressors, side=side)


def rank(p: Perturbations, theta: Data, y: Data, phi: Data | None = None) -> Int[Array, "..."]:
    """The rank of S₀²(θ) among the m squared sums (the paper's Table 2).

    Args:
        p: The perturbations, from `initialize`.
        theta: One candidate for the parameter, or an array of them.
        y: The n outputs.
        phi: The n regressors. By default they are all 1, and θ is the centre of `y`.

    Returns:
        Integers from 1 to m, in the shape of `theta`. At θ* each is equally likely. NaN or inf in
        the data gives m.

    Example:
        >>> import sps_jax as sps
        >>> p = sps.Perturbations.from_signs([[1, 1, -1, -1]], q=1)
        >>> sps.rank(p, [4, 7], [1, 3, 4, 8]).tolist()
        [1, 2]
    """
    return _ranks(p, theta, y, phi, "both")


def indicator(
    p: Perturbations, theta: Data, y: Data, phi: Data | None = None, *, side: Side = "both"
) -> Bool[Array, "..."]:
    """Whether θ is in the confidence region (the paper's Table 2).

    At θ* that has probability exactly 1 - q/m, for discrete noise too.

    Args:
        p: The perturbations, from `initialize`.
        theta: One candidate for the parameter, or an array of them.
        y: The n outputs.
        phi: The n regressors. By default they are all 1, and θ is the centre of `y`.
        side: `"both"`; or `"lower"`, which rejects only a θ that is too low; or `"upper"`, which
            rejects only one that is too high. One side goes beyond the paper.

    Returns:
        Booleans in the shape of `theta`. They are false if the data hold NaN or inf.

    Example:
        >>> import sps_jax as sps
        >>> p = sps.Perturbations.from_signs([[1, 1, -1, -1]], q=1)
        >>> sps.indicator(p, [1, 4, 7], [1, 3, 4, 8]).tolist()
        [False, True, False]
    """
    check_side(side)
    return _ranks(p, theta, y, phi, side) <= p.m - p.q


@program
def _interval(p: Perturbations, y: Array, phi: Array, *, outer: bool, side: Side) -> Interval:
    data = centred(y, phi)
    energy = data.terms.energy.sum()
    estimate = ratio(data.terms.moment.sum(), energy)
    valid = jnp.isfinite(estimate) & jnp.isfinite(energy)
    sums = half_sums(p.words, data.terms, data.far)
    if_tied = tie_marks(p.wins, y.dtype)
    if outer:
        radius = -kth_smallest(-reaches(*accepted(sums, if_tied), estimate), p.q)
        # A distance from a far estimate has lost the digits of the other endpoint.
        radius *= jnp.where(data.far, 1 + 8 * jnp.finfo(y.dtype).eps, 1)
        lower, upper = estimate - radius, estimate + radius
    else:
        lower, upper = interval_of(sums, if_tied, p.q, side)
    ends = data.to_theta(lower, upper, estimate, holds_estimate=side == "both")
    return Interval(*jnp.where(valid, ends, jnp.nan))


def interval(
    p: Perturbations, y: Data, phi: Data | None = None, *, side: Side = "both"
) -> Interval:
    """The SPS confidence interval for θ in y = φθ + noise (the paper's Section 2), in closed form.

    Each sign vector accepts an interval about the estimate, and θ is in the region when at least q
    of them accept it. So the endpoints are the q-th smallest lower endpoint and the q-th largest
    upper endpoint. With discrete noise this is the closure of the region.

    Args:
        p: The perturbations, from `initialize`.
        y: The n outputs. Their noise must be independent, and symmetric about zero.
        phi: The n regressors. By default they are all 1, and θ is the centre of `y`.
        side: `"both"`; or `"lower"` for (lower, inf); or `"upper"` for (-inf, upper). The level is
            1 - q/m for each. One side goes beyond the paper.

    Returns:
        The endpoints and the least-squares estimate, as scalars in the data's floating type.

    Example:
        >>> import sps_jax as sps
        >>> p = sps.Perturbations.from_signs([[1, 1, -1, -1]], q=1)
        >>> [float(x) for x in sps.interval(p, [1, 3, 4, 8])]
        [2.0, 6.0, 4.0]
    """
    check_side(side)
    data = series(p, y, phi)
    return run(_interval, p.n * p.m, p, *data, outer=False, side=side)


def outer_interval(p: Perturbations, y: Data, phi: Data | None = None) -> Interval:
    """The paper's outer approximation: it holds `interval`, and is symmetric about the estimate.

    Its radius is the q-th largest of the distances from the estimate to a sign vector's farther
    endpoint. Its level is at least 1 - q/m.

    Args:
        p: The perturbations, from `initialize`.
        y: The n outputs.
        phi: The n regressors. By default they are all 1, and θ is the centre of `y`.

    Returns:
        The endpoints and the least-squares estimate, as scalars in the data's floating type.

    Example:
        >>> import sps_jax as sps
        >>> p = sps.Perturbations.from_signs([[1, 1, 1, -1]], q=1)
        >>> [float(x) for x in sps.outer_interval(p, [1, 3, 4, 8])]
        [0.0, 8.0, 4.0]
    """
    data = series(p, y, phi)
    return run(_interval, p.n * p.m, p, *data, outer=True, side="both")


@program
def _path(
    p: Perturbations,
    y: Array,
    phi: Array,
    sizes: Array,
    places: Array,
    *,
    cut: Cut,
    side: Side = "both",
) -> tuple[Interval, Array]:
    """The path, and whether any of it is NaN because later rows are far larger."""
    data, if_tied = centred(y, phi, for_prefixes=True), tie_marks(p.wins, y.dtype)[:, None]

    def report(prefixes: Running, given: tuple[Array, Array]) -> Interval:
        (moment, energy, magnitude), (if_tied, centre) = prefixes.totals, given
        lower, upper = interval_of(prefixes.halves, if_tied, p.q, side)
        estimate = jnp.where(energy == 0, -centre, ratio(moment, energy))  # Then it is 0.
        valid = jnp.isfinite(magnitude + energy)
        return Interval(*(jnp.where(valid, x, jnp.nan) for x in (lower, upper, estimate)))

    path = map_series(p.words, data.terms, sizes, report, (if_tied, data.centre), cut)
    ends = data.to_theta(*(x[places] for x in path), holds_estimate=side == "both")
    y_power, phi_power = unit_powers(y, phi)
    is_lost = is_faint(y, phi, rescale(y, -y_power), rescale(phi, -phi_power))[sizes[places] - 1]
    return Interval(*jnp.where(is_lost[None], jnp.nan, ends)), is_lost.any()


def interval_path(
    p: Perturbations,
    y: Data,
    phi: Data | None = None,
    *,
    sample_sizes: checks.Sizes | None = None,
    side: Side = "both",
) -> Interval:
    """The `interval` from the first t rows, for many t in one pass, as in the paper's Section 4.

    Each has the stated confidence alone. They do not all hold at once, so a sample size that is
    chosen by looking at the path has no guarantee.

    Args:
        p: The perturbations, from `initialize`.
        y: The n outputs.
        phi: The n regressors. By default they are all 1, and θ is the centre of `y`.
        sample_sizes: The t, in any order; by default 1..n. They cannot be traced.
        side: `"both"`, `"lower"` or `"upper"`, as for `interval`.

    Returns:
        The endpoints and the estimates, with one entry for each sample size. NaN or inf in a row
        gives NaN from that row on. Under `jit` in float32, so does a t whose regressors are all
        below 10⁻²¹ of a later one.

    Example:
        >>> import sps_jax as sps
        >>> p = sps.Perturbations.from_signs([[1, 1, -1, -1]], q=1)
        >>> sps.interval_path(p, [1, 3, 4, 8]).upper.tolist()
        [inf, inf, 4.0, 6.0]
    """
    check_side(side)
    outputs, regressors = series(p, y, phi)
    sizes = checks.sample_sizes(np.arange(1, p.n + 1) if sample_sizes is None else sample_sizes)
    checks.values("sample_sizes", sizes, lambda x: x <= p.n, f"at most the {p.n} rows of y")
    sizes, places = np.unique(sizes, return_inverse=True)
    cut = cut_time(sizes, p.m, 2**24, p.n)
    path, is_lost = run(
        _path, len(sizes) * p.n * p.m, p, outputs, regressors, sizes, places, cut=cut, side=side
    )
    if checks.is_traced(is_lost) or not is_lost:
        return path
    with true_float64():
        wide = (np.asarray(x, np.float64) for x in (outputs, regressors))
        found = jax.device_get(_path(p, *wide, sizes, places, cut=cut, side=side)[0])
    return Interval(*(jnp.asarray(x, path.lower.dtype) for x in found))

"""A bound on the region's extent along each of d parameters, for given regressors.

docs/bounds.md has the proof. Below, b is the norm of a sign vector's QᵀDQ, and v its variance.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from ..distributions import Design
from ..kernels.floats import contract, root
from ..kernels.loops import map_points
from ..kernels.sharding import program
from ..support import checks
from ..support.checks import Data
from .base import Bound, fewest_rows, first_root, log_probability, noise_to_signal

# b passes √(2v (log 2d + s)) with probability at most exp(-s). These s cut its range into steps.
_LEVELS = 80 * np.linspace(0, 1, 97) ** 2
_MASSES = np.exp(-_LEVELS) - np.r_[np.exp(-_LEVELS[1:]), 0]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_MOST_ROUNDING = 0.05  # Rows whose standard errors are less sure than this guarantee nothing.
_FAR = 1e9  # So many standard errors stand for any greater distance.


def _subgaussian_tail(t: Array, d: int) -> Array:
    """A bound on P(|ξ| + |η| >= t), by Chernoff's for ξ² + |η|² in d + 1 dimensions."""
    u = jnp.maximum(t**2 / (2 * (d + 1)), 1)
    return jnp.exp((d + 1) / 2 * (jnp.log(u) + 1 - u))


def _gaussian_tail(t: Array, d: int) -> Array:
    """P(|Z| + χ_d >= t), for a standard normal Z that is independent of the χ."""
    nodes, weights = (jnp.asarray(x / 2, t.dtype) for x in (_NODES + 1, _WEIGHTS))

    def part(share: Array, weight: Array) -> Array:
        length = share * t
        log_density = special.xlogy(d - 1.0, length) - length**2 / 2
        log_density -= (d / 2 - 1) * math.log(2) + math.lgamma(d / 2)
        return weight * t * jnp.exp(log_density) * special.erfc((t - length) / 2**0.5)

    return jax.vmap(part)(nodes, weights).sum(0) + special.gammaincc(d / 2, t**2 / 2)


def _geometry(phi: Float[Array, "rows d"], sigma: Array, n: Array) -> tuple[Array, Array]:
    """The first n rows' standard errors, widened by what rounding may hide, and their shrinkage.

    That is √(1 - b) at the top of each step of b, or 0.
    """
    (length, d), n, info = phi.shape, lax.stop_gradient(n), jnp.finfo(phi.dtype)
    counts = (n // length + (jnp.arange(length, dtype=n.dtype) < n % length))[:, None]
    prefix = jnp.where(counts > 0, phi, 0)
    peaks = lax.stop_gradient(jnp.abs(prefix).max(0))
    in_range = (peaks > info.tiny / info.eps) & (peaks < 1 / info.tiny)
    units = jnp.where(in_range, peaks, 1)
    rows = jnp.where(in_range[None], prefix / units[None], 0)

    def factor_of(rows: Array) -> Array:
        return jnp.linalg.qr(jnp.sqrt(counts) * rows, mode="r")

    factor, identity = factor_of(lax.stop_gradient(rows)), jnp.eye(d, dtype=n.dtype)
    lengths = jnp.linalg.norm(factor, axis=0)
    condition = jnp.linalg.norm(lengths[:, None] * solve_triangular(factor, identity))
    rounding = condition * info.eps * (4 + length**0.5)
    determined = rounding < _MOST_ROUNDING
    # The same factor, with a slope only where it has one.
    factor = factor_of(jnp.where(determined, rows, lax.stop_gradient(rows)))
    widening = 1 + jnp.where(determined, rounding, 0)
    inverse = widening * solve_triangular(jnp.where(determined, factor, identity), identity)

    q = contract("ti,ij->tj", rows, inverse)
    weighted = counts * (q**2).sum(1, keepdims=True) * q
    variance = jnp.linalg.eigvalsh(contract("ti,tj->ij", weighted, q))[-1]
    b = root(2 * variance * (math.log(2 * d) + _LEVELS[1:].astype(n.dtype)))
    shrinkage = jnp.where(determined & (b < 1), root(jnp.abs(1 - b)), 0)
    errors = sigma / units * jnp.linalg.norm(inverse, axis=1)
    errors = jnp.where(sigma > 0, jnp.maximum(errors, info.tiny), errors)  # Never 0 by underflow.
    return errors, jnp.pad(shrinkage, (0, 1))  # The last step has no top.


@dataclasses.dataclass(frozen=True)
class _Formula:
    """The bound at one point. `factor` is (m - 1)/q."""

    factor: float
    normal: bool

    def log_tail(self, standardised: Array, shrinkage: Array, d: int) -> Array:
        """For a distance of so many standard errors, before it is cut off at a probability of 1."""
        one_sign_vector = _gaussian_tail if self.normal else _subgaussian_tail
        t = jnp.clip(standardised * shrinkage, 1e-6, 40)
        return jnp.log(self.factor * (_MASSES.astype(t.dtype) * one_sign_vector(t, d)).sum())

    def tail(self, phi: Array, sigma: Array, epsilon: Array, n: Array) -> Array:
        errors, shrinkage = _geometry(phi, sigma, n)
        distances = jnp.where(epsilon == 0, 0, jnp.minimum(epsilon / errors, _FAR))
        logs = jax.vmap(lambda x: self.log_tail(x, shrinkage, len(errors)))(distances)
        return jnp.exp(jnp.minimum(logs, 0))

    def radius(self, phi: Array, sigma: Array, delta: Array, n: Array) -> Array:
        errors, shrinkage = _geometry(phi, sigma, n)
        goal, largest = log_probability(delta), jnp.full_like(sigma, _FAR)
        exists = self.log_tail(largest, shrinkage, len(errors)) < goal
        shrinkage = jnp.where(exists, shrinkage, 1)  # A stand-in keeps the gradient finite.
        distance = first_root(lambda x: self.log_tail(x, shrinkage, len(errors)) - goal, largest)
        return jnp.where(exists, distance * errors, jnp.where(jnp.isnan(goal), goal, jnp.inf))

    def sample_size(self, phi: Array, sigma: Array, epsilon: Array, delta: Array) -> Array:
        most = jnp.full_like(sigma, 2.0 ** jnp.finfo(sigma.dtype).nmant)

        def for_axis(j: Array) -> Array:
            return fewest_rows(lambda n: self.tail(phi, sigma, epsilon, n)[j] <= delta, most)

        return lax.map(for_axis, jnp.arange(phi.shape[1]))


@program
def _at_each_point(phi: Array, *arguments: Array, method: str, of: _Formula) -> Array:
    points = jnp.stack(arguments, -1)
    return map_points(lambda x: getattr(of, method)(phi, *x), points, cost=4 * phi.size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DesignBound(Bound):
    """Each method's result has a last axis for the parameters. n rows are the design's first n.

    A row of high leverage can raise the tail, so `sample_size` is enough while one less is not.
    """

    _formula: _Formula = dataclasses.field(metadata={"static": True})

    def tail(self, epsilon: Data, n: Data | None = None) -> Array:
        """As `Bound.tail`, by default for all of the design's rows."""
        return super().tail(epsilon, len(self._regressor) if n is None else n)

    def radius(self, delta: Data, n: Data | None = None) -> Array:
        """As `Bound.radius`, by default for all of the design's rows."""
        return super().radius(delta, len(self._regressor) if n is None else n)

    def _program(self, method: str) -> Callable[..., Array]:
        return functools.partial(_at_each_point, method=method, of=self._formula)


def design(sigma: Data, phi: Data | Design, *, m: int, q: int, normal: bool = False) -> DesignBound:
    """Bound how far each coefficient's extent strays from θ*, for given regressors.

    It is this project's own result, proved in docs/bounds.md, and needs free signs.

    Args:
        sigma: The square root of the noise's variance proxy.
        phi: The regressors, of shape (rows, d), or a `Design`. They are taken in order, and
            repeated past their end.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        normal: Whether the noise is Gaussian, with a standard deviation of at most `sigma`. The
            bound is then tighter.

    Returns:
        A `Bound` whose results have a last axis for the d parameters. `tail` and `radius` take
        all of `phi`'s rows if n is left out. Rows that do not determine θ, within the rounding
        of the type that is computed in, have a tail of 1 and a radius of inf.

    Example:
        >>> phi = np.column_stack([np.ones(200), np.linspace(-1, 1, 200)])
        >>> [round(float(x), 1) for x in design(1.0, phi, m=100, q=5).radius(delta=0.1)]
        [0.5, 0.9]
    """
    m, q = checks.level(m, q)
    given = phi if isinstance(phi, Design) else Design(phi)
    if given.resample:
        raise ValueError(
            "This bound holds for rows that are given, but the Design draws its rows at random. "
            "Pass its phi, for whole repeats of those rows."
        )
    formula = _Formula(factor=(m - 1) / q, normal=bool(normal))
    return DesignBound(noise_to_signal(sigma), given.phi, formula)

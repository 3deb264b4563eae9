"""A bound on the region's extent along each of d parameters, for given regressors.

docs/bounds.md has the proof. Below, b is the norm of a sign vector's QᵀDQ, and v its variance.
"""

import dataclasses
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
from ..kernels.floats import contract
from ..kernels.loops import map_points
from ..kernels.sharding import program
from ..support import checks
from ..support.checks import Data
from .base import Bound, check_arguments, first_root, log_probability, noise_to_signal

# b passes √(2v (log 2d + s)) with probability at most exp(-s). These s cut its range into steps.
_LEVELS = 80 * np.linspace(0, 1, 97) ** 2
_MASSES = np.exp(-_LEVELS) - np.r_[np.exp(-_LEVELS[1:]), 0]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DesignBound(Bound):
    """Each method's result has a last axis for the parameters. n rows are the design's first n."""

    _sigma: Array
    _design: Design
    _factor: float = dataclasses.field(metadata={"static": True})
    _normal: bool = dataclasses.field(metadata={"static": True})

    def tail(self, epsilon: Data, n: Data | None = None) -> Array:
        n = len(self._design.phi) if n is None else n
        return self._each(*self._arguments(epsilon=epsilon, n=n), method=DesignBound._tail)

    def radius(self, delta: Data, n: Data | None = None) -> Array:
        n = len(self._design.phi) if n is None else n
        return self._each(*self._arguments(delta=delta, n=n), method=DesignBound._radius)

    def sample_size(self, epsilon: Data, delta: Data) -> Array:
        """An n that is enough, while n - 1 is not. A row of high leverage can raise the tail."""
        arguments = self._arguments(epsilon=epsilon, delta=delta)
        return self._each(*arguments, method=DesignBound._sample_size)

    def _arguments(self, **named: Data) -> list[Array]:
        check_arguments(**named)
        arrays = checks.floats(sigma=self._sigma, **named, rows=self._design.whitened)
        return list(jnp.broadcast_arrays(*arrays[:3]))

    @program
    def _each(self, *arguments: Array, method: Callable[..., Array]) -> Array:
        points = jnp.stack(arguments, -1)
        return map_points(lambda x: method(self, *x), points, cost=4 * self._design.whitened.size)

    def _geometry(self, n: Array) -> tuple[Float[Array, " d"], Array]:
        """√(R⁻¹)ⱼⱼ, and √(1 - b) at the top of each step of b; that is 0 from b = 1 up."""
        rows, back = (
            jnp.asarray(x, n.dtype) for x in (self._design.whitened, self._design.whitening)
        )
        (length, d), n = rows.shape, lax.stop_gradient(n)
        counts = (n // length + (jnp.arange(length, dtype=n.dtype) < n % length))[:, None]
        factor = jnp.linalg.qr(jnp.sqrt(counts) * rows, mode="r")
        pivots = jnp.abs(jnp.diagonal(factor)) / jnp.linalg.norm(factor, axis=0)
        determined = (pivots > 1e3 * jnp.finfo(n.dtype).eps).all()
        identity = jnp.eye(d, dtype=n.dtype)
        inverse = solve_triangular(jnp.where(determined, factor, identity), identity)
        q = contract("ti,ij->tj", rows, inverse)
        weighted = counts * (q**2).sum(1, keepdims=True) * q
        variance = jnp.linalg.eigvalsh(contract("ti,tj->ij", weighted, q))[-1]
        tops = np.r_[_LEVELS[1:], np.inf].astype(n.dtype)
        b = jnp.sqrt(2 * variance * (math.log(2 * d) + tops))
        errors = jnp.linalg.norm(contract("ij,jk->ik", back, inverse), axis=1)
        return errors, jnp.where(determined, jnp.sqrt(jnp.maximum(1 - b, 0)), 0)

    def _log_tail(self, standardised: Array, shrinkage: Array) -> Array:
        """For a distance of so many standard errors, before it is cut off at a probability of 1."""
        one_row = _gaussian_tail if self._normal else _subgaussian_tail
        t = jnp.clip(standardised * shrinkage, 1e-6, 40)
        masses = _MASSES.astype(t.dtype)
        return jnp.log(self._factor * (masses * one_row(t, self._design.phi.shape[1])).sum())

    def _tail(self, sigma: Array, epsilon: Array, n: Array) -> Array:
        errors, shrinkage = self._geometry(n)
        distances = jnp.where(epsilon == 0, 0, jnp.minimum(epsilon / (sigma * errors), 1e9))
        return jnp.exp(jnp.minimum(jax.vmap(self._log_tail, (0, None))(distances, shrinkage), 0))

    def _radius(self, sigma: Array, delta: Array, n: Array) -> Array:
        errors, shrinkage = self._geometry(n)
        goal, largest = log_probability(delta), jnp.full_like(sigma, 1e9)
        exists = self._log_tail(largest, shrinkage) < goal
        shrinkage = jnp.where(exists, shrinkage, 1)  # A stand-in keeps the gradient finite.
        root = first_root(lambda x: self._log_tail(x, shrinkage) - goal, largest)
        return jnp.where(exists, sigma * root * errors, jnp.where(jnp.isnan(goal), goal, jnp.inf))

    def _sample_size(self, sigma: Array, epsilon: Array, delta: Array) -> Array:
        most = 2.0 ** jnp.finfo(sigma.dtype).nmant

        def for_axis(j: Array) -> Array:
            def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = jnp.ceil(jnp.maximum(jnp.sqrt(ends[0] * ends[1]), ends[0] + 1))
                middle = jnp.where(middle < ends[1], middle, jnp.maximum(ends[1] - 1, ends[0]))
                holds = self._tail(sigma, epsilon, middle)[j] <= delta
                return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

            start = (jnp.ones_like(sigma), jnp.full_like(sigma, most))
            return lax.fori_loop(0, jnp.finfo(sigma.dtype).nmant + 8, halve, start)[1]

        n = lax.map(for_axis, jnp.arange(self._design.phi.shape[1]))
        return jnp.where(n < most, n, jnp.inf)


def design(sigma: Data, phi: Data | Design, *, m: int, q: int, normal: bool = False) -> DesignBound:
    """For the regressors `phi`, repeated past their end: how far each coefficient's extent strays.

    With `normal` the noise must be Gaussian, of standard deviation at most `sigma`, and the bound
    is tighter. `tail` and `radius` take all of `phi`'s rows if n is left out.
    """
    m, q = checks.level(m, q)
    rows = phi if isinstance(phi, Design) else Design(phi)
    return DesignBound(noise_to_signal(sigma), rows, (m - 1) / q, bool(normal))

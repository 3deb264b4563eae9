"""The bounds for one parameter."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..distributions import Constant, Distribution, Normal, Rademacher
from ..distributions.base import is_built_in
from ..kernels.sharding import bounded_program
from ..support import checks
from ..support.checks import Data
from ..support.fingerprints import Fingerprint, fingerprint
from .base import Bound, check_arguments, first_root, log_probability, noise_to_signal

# The slope s of the tangent in the sharp outer bound, from cφ² (docs/bounds.md). Any s >= 0 is
# valid, and these are close to the best at both small and large c.
_TILTS: dict[type, Callable[[Array], Array]] = {
    Constant: lambda c: jnp.exp(-c) / (1 + 3 * c),
    Rademacher: lambda c: jnp.exp(-c) / (1 + 3 * c),
    Normal: lambda c: (1 + 8 * c) ** -1.5,
}
_ONE = Constant(1.0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ScalarBound(Bound):
    """The form in this package's docstring, with its factor, weight and pace."""

    _sigma: Array
    _regressor: Distribution
    _log_factor: float
    _weight: float
    _pace: float
    _tilted: bool = dataclasses.field(default=False, metadata={"static": True})
    _normal: bool = dataclasses.field(default=False, metadata={"static": True})
    _mark: Fingerprint = dataclasses.field(default_factory=Fingerprint)

    def tail(self, epsilon: Data, n: Data) -> Array:
        return ScalarBound._tail(self._current(), *self._arguments(epsilon=epsilon, n=n))

    def radius(self, delta: Data, n: Data) -> Array:
        return ScalarBound._radius(self._current(), *self._arguments(delta=delta, n=n))

    def sample_size(self, epsilon: Data, delta: Data) -> Array:
        return ScalarBound._sample_size(
            self._current(), *self._arguments(epsilon=epsilon, delta=delta)
        )

    def _current(self) -> "ScalarBound":
        """Keyed on what a regressor of the caller's now computes."""
        if is_built_in(self._regressor):
            return self
        mark = fingerprint(lambda law, c: law.laplace_complement(c), self._regressor, jnp.ones(()))
        return dataclasses.replace(self, _mark=mark)

    def _arguments(self, **named: Data) -> list[Array]:
        check_arguments(**named)
        law = {f"regressor {i}": x for i, x in enumerate(jax.tree.leaves(self._regressor))}
        return [*jnp.broadcast_arrays(*checks.floats(sigma=self._sigma, **named, **law))][:3]

    def _rate(self, sigma: Array, epsilon: Array) -> Array:
        """By how much each row lowers the logarithm of the tail."""
        most = float(jnp.finfo(sigma.dtype).max) ** 0.4
        plain = epsilon < most * sigma
        ratio = jnp.where(plain, epsilon, most) / jnp.where(plain, sigma, 1)
        c = self._weight * jnp.where(epsilon == 0, 0, ratio) ** 2
        law = jax.tree.map(lambda x: jnp.asarray(x, sigma.dtype), self._regressor)
        gain = law.laplace_complement(c)
        if self._tilted:
            s = _TILTS[type(law)](jnp.minimum(c * jax.tree.leaves(law)[0] ** 2, most))
            tilted = law.laplace_complement(c * (1 + 2 * s)) + law.laplace_complement(-c * s**2)
            gain = jnp.maximum(gain, tilted)
        rate = -self._pace * jnp.log1p(-gain / 2)
        return jnp.where((sigma >= 0) & (epsilon >= 0), rate, jnp.nan)

    def _log_tail(self, sigma: Array, epsilon: Array, n: Array) -> Array:
        if not self._normal:
            return self._log_factor - (n - 1) * self._rate(sigma, epsilon)

        def at(sine: Array, log_weight: Array) -> Array:
            return log_weight - (n - 1) * self._rate(sigma * sine, epsilon)

        # Craig's formula: erfc(x) is the mean of exp(-x²/sin²t) over 0 < t < π/2.
        rule = np.array([np.sin(np.pi / 4 * (_NODES + 1)), np.log(_WEIGHTS / 2)], sigma.dtype)
        return self._log_factor + jax.nn.logsumexp(jax.vmap(at)(*rule), 0)

    @bounded_program
    def _tail(self, sigma: Array, epsilon: Array, n: Array) -> Array:
        return jnp.exp(jnp.minimum(self._log_tail(sigma, epsilon, n), 0))

    @bounded_program
    def _radius(self, sigma: Array, delta: Array, n: Array) -> Array:
        goal, largest = log_probability(delta), jnp.full_like(sigma, jnp.finfo(sigma.dtype).max)
        best = self._log_tail(sigma, largest, n) - goal
        exists = (best < 0) & (sigma < jnp.inf)
        solvable = exists & (sigma > 0)
        # Harmless stand-ins keep the gradient of the other entries finite.
        scale, rows = jnp.where(solvable, sigma, 1), jnp.where(solvable, n, 1e6)

        def excess(epsilon: Array) -> Array:
            return self._log_tail(scale, epsilon, rows) - jnp.where(solvable, goal, -1)

        root = first_root(excess, largest)
        other = jnp.where(jnp.isnan(best), jnp.nan, jnp.where(exists, 0, jnp.inf))
        return jnp.where(solvable, root, other)

    @bounded_program
    def _sample_size(self, sigma: Array, epsilon: Array, delta: Array) -> Array:
        goal = log_probability(delta)
        n = jnp.ceil(1 + (self._log_factor - goal) / jnp.abs(self._rate(sigma, epsilon)))
        if self._normal:  # That n is then only enough, since the tail is not a pure exponential.

            def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = jnp.ceil((ends[0] + ends[1]) / 2)
                holds = self._log_tail(sigma, epsilon, middle) <= goal
                return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

            n = lax.fori_loop(0, jnp.finfo(n.dtype).nmant + 8, halve, (jnp.ones_like(n), n))[1]
        n = jnp.where(self._log_tail(sigma, epsilon, n - 1) <= goal, n - 1, n)
        return jnp.where(self._log_tail(sigma, epsilon, n) > goal, n + 1, n)


def _sharp(sigma: Array, regressor: Distribution, m: int, q: int, tilted: bool) -> Bound:
    return ScalarBound(
        sigma,
        regressor,
        math.log(4 * (m - 1) / q),
        1 / 2,
        1.0,
        tilted and type(regressor) in _TILTS,
    )


def constant(sigma: Data, *, m: int, q: int, outer: bool = False, sharp: bool = False) -> Bound:
    """For a constant in noise: Theorem 3 or, with `outer`, Corollary 4."""
    if sharp:
        return unbounded(sigma, Constant(1.0), m=m, q=q, outer=outer, sharp=True)
    return bounded(sigma, 1, m=m, q=q, outer=outer)


def bounded(
    sigma: Data, phi_min: Data, *, m: int, q: int, outer: bool = False, sharp: bool = False
) -> Bound:
    """For regressors with |φ| >= phi_min: Theorem 6 or, with `outer`, Corollary 7."""
    (m, q), ratio = checks.level(m, q), noise_to_signal(sigma, phi_min=phi_min)
    if sharp:
        return _sharp(ratio, Constant(1.0), m, q, tilted=False)
    return ScalarBound(ratio, Constant(1.0), math.log(4 * (m - q)), 1 / 8 if outer else 1 / 2, 1.0)


def unbounded(
    sigma: Data,
    regressor: Distribution,
    *,
    m: int,
    q: int,
    outer: bool = False,
    sharp: bool = False,
) -> Bound:
    """For regressors drawn independently from `regressor`: Theorem 10.

    The paper asks only that they be identically distributed, which is not enough.
    """
    (m, q), scale = checks.level(m, q), noise_to_signal(sigma)
    if not isinstance(regressor, Distribution):
        raise TypeError(f"regressor must be a Distribution, like Normal(1.0), not {regressor!r}.")
    if sharp:
        return _sharp(scale, regressor, m, q, tilted=bool(outer))
    if outer:
        raise ValueError(
            "The paper has no outer bound for unbounded regressors. Pass sharp=True as well."
        )
    return ScalarBound(scale, regressor, math.log(4 * (m - q)), 1.0, 1 / 4)


def gaussian(
    sigma: Data, sigma_phi: Data, *, m: int, q: int, outer: bool = False, sharp: bool = False
) -> Bound:
    """For independent N(0, sigma_phi²) regressors: Corollary 11."""
    ratio = noise_to_signal(sigma, sigma_phi=sigma_phi)
    return unbounded(ratio, Normal(1.0), m=m, q=q, outer=outer, sharp=sharp)


def normal_noise(sigma: Data, regressor: Distribution = _ONE, *, m: int, q: int) -> Bound:
    """For Gaussian noise of standard deviation at most `sigma`: the tightest bound here.

    Regressors are drawn independently from `regressor`. It holds for the outer radius too.
    """
    sharp: Any = unbounded(sigma, regressor, m=m, q=q, sharp=True)
    return dataclasses.replace(sharp, _log_factor=math.log(2 * (m - 1) / q), _normal=True)


def half_tail(epsilon: Data, n: Data, *, sigma: Data, phi_min: Data = 1) -> Array:
    """A bound on P(|U₊/A₊ - θ*| >= epsilon) for one sign vector: Lemma 2, or 5 with `phi_min`."""
    ratio = noise_to_signal(sigma, phi_min=phi_min)
    return ScalarBound(ratio, Constant(1.0), math.log(2), 1 / 2, 1.0).tail(epsilon, n)

"""Bounds on the size of an SPS interval, for noise with subgaussian variance proxy σ².

Size is sup|θ - θ*| over the interval or, with `outer=True`, the outer interval's radius. With
L(c) = E exp(-cφ²), every bound has the form

    P(size >= ε) <= factor · ((1 + L(weight · ε²/σ²)) / 2) ^ (pace · (n - 1)).

The defaults are those of Szentpéteri and Csáji. `sharp=True` is proved in docs/bounds.md, as is
`normal_noise`, which averages this form over a range of weights.

>>> round(float(constant(3**-0.5, m=2, q=1).radius(0.1, 400)), 5)
0.11129
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .core import checks
from .core.checks import Data
from .core.traces import Fingerprint, fingerprint
from .distributions import Constant, Distribution, Normal, Rademacher, is_built_in
from .kernels.floats import from_ordinal, to_ordinal
from .kernels.sharding import bounded_program

__all__ = ["Bound", "bounded", "constant", "gaussian", "half_tail", "normal_noise", "unbounded"]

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
class Bound:
    """A tail bound and its two inverses. Make one with the functions of this module.

    The methods broadcast, and work under `jit` and `vmap`; `tail` and `radius` under `grad` too.
    """

    _sigma: Array
    _regressor: Distribution
    _log_factor: float
    _weight: float
    _pace: float
    _tilted: bool = dataclasses.field(default=False, metadata={"static": True})
    _normal: bool = dataclasses.field(default=False, metadata={"static": True})
    _mark: Fingerprint = dataclasses.field(default_factory=Fingerprint)

    def tail(self, epsilon: Data, n: Data) -> Array:
        """A bound on P(size >= epsilon) with n rows, at most 1."""
        return Bound._tail(self._current(), *self._arguments(epsilon=epsilon, n=n))

    def radius(self, delta: Data, n: Data) -> Array:
        """The smallest epsilon whose tail is at most `delta`; inf where there is none."""
        return Bound._radius(self._current(), *self._arguments(delta=delta, n=n))

    def sample_size(self, epsilon: Data, delta: Data) -> Array:
        """The smallest n whose tail is at most `delta`, as a float; inf where there is none."""
        return Bound._sample_size(self._current(), *self._arguments(epsilon=epsilon, delta=delta))

    def _current(self) -> "Bound":
        """Keyed on what a regressor of the caller's now computes."""
        if is_built_in(self._regressor):
            return self
        mark = fingerprint(lambda law, c: law.laplace_complement(c), self._regressor, jnp.ones(()))
        return dataclasses.replace(self, _mark=mark)

    def _arguments(self, **named: Data) -> list[Array]:
        checks.values("epsilon", named.get("epsilon", 0), lambda x: x >= 0, "at least 0")
        checks.values("n", named.get("n", 1), lambda x: x >= 1, "a sample size of at least 1")
        checks.probability("delta", named.get("delta", 0.5))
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
        goal, largest = _log_probability(delta), jnp.full_like(sigma, jnp.finfo(sigma.dtype).max)
        best = self._log_tail(sigma, largest, n) - goal
        exists = (best < 0) & (sigma < jnp.inf)
        solvable = exists & (sigma > 0)
        # Harmless stand-ins keep the gradient of the other entries finite.
        scale, rows = jnp.where(solvable, sigma, 1), jnp.where(solvable, n, 1e6)

        def excess(epsilon: Array) -> Array:
            return self._log_tail(scale, epsilon, rows) - jnp.where(solvable, goal, -1)

        def bisect(function: Callable[[Array], Array], high: Array) -> Array:
            def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = ends[0] + (ends[1] - ends[0]) // 2
                holds = function(from_ordinal(middle)) <= 0
                return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

            top = to_ordinal(high)
            return from_ordinal(
                lax.fori_loop(0, 8 * high.itemsize - 1, halve, (jnp.zeros_like(top), top))[1]
            )

        root = lax.custom_root(excess, largest, bisect, lambda g, y: y / g(jnp.ones_like(y)))
        other = jnp.where(jnp.isnan(best), jnp.nan, jnp.where(exists, 0, jnp.inf))
        return jnp.where(solvable, root, other)

    @bounded_program
    def _sample_size(self, sigma: Array, epsilon: Array, delta: Array) -> Array:
        goal = _log_probability(delta)
        n = jnp.ceil(1 + (self._log_factor - goal) / jnp.abs(self._rate(sigma, epsilon)))
        if self._normal:  # That n is then only enough, since the tail is not a pure exponential.

            def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = jnp.ceil((ends[0] + ends[1]) / 2)
                holds = self._log_tail(sigma, epsilon, middle) <= goal
                return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

            n = lax.fori_loop(0, jnp.finfo(n.dtype).nmant + 8, halve, (jnp.ones_like(n), n))[1]
        n = jnp.where(self._log_tail(sigma, epsilon, n - 1) <= goal, n - 1, n)
        return jnp.where(self._log_tail(sigma, epsilon, n) > goal, n + 1, n)


def _log_probability(delta: Array) -> Array:
    return jnp.where((delta > 0) & (delta < 1), jnp.log(delta), jnp.nan)


def _noise_to_signal(sigma: Data, **magnitude: Data) -> Array:
    """σ in units of the regressor's size, which is all that a bound needs of the two."""
    checks.values("sigma", sigma, lambda x: x >= 0, "at least 0 (the root of the variance proxy)")
    for name, value in magnitude.items():
        checks.values(name, value, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
    arrays = jnp.broadcast_arrays(*checks.floats(sigma=sigma, **magnitude))
    return arrays[0] / arrays[1] if magnitude else arrays[0]


def _sharp(sigma: Array, regressor: Distribution, m: int, q: int, tilted: bool) -> Bound:
    return Bound(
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
    (m, q), ratio = checks.level(m, q), _noise_to_signal(sigma, phi_min=phi_min)
    if sharp:
        return _sharp(ratio, Constant(1.0), m, q, tilted=False)
    return Bound(ratio, Constant(1.0), math.log(4 * (m - q)), 1 / 8 if outer else 1 / 2, 1.0)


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
    (m, q), scale = checks.level(m, q), _noise_to_signal(sigma)
    if not isinstance(regressor, Distribution):
        raise TypeError(f"regressor must be a Distribution, like Normal(1.0), not {regressor!r}.")
    if sharp:
        return _sharp(scale, regressor, m, q, tilted=bool(outer))
    if outer:
        raise ValueError(
            "The paper has no outer bound for unbounded regressors. Pass sharp=True as well."
        )
    return Bound(scale, regressor, math.log(4 * (m - q)), 1.0, 1 / 4)


def gaussian(
    sigma: Data, sigma_phi: Data, *, m: int, q: int, outer: bool = False, sharp: bool = False
) -> Bound:
    """For independent N(0, sigma_phi²) regressors: Corollary 11."""
    ratio = _noise_to_signal(sigma, sigma_phi=sigma_phi)
    return unbounded(ratio, Normal(1.0), m=m, q=q, outer=outer, sharp=sharp)


def normal_noise(sigma: Data, regressor: Distribution = _ONE, *, m: int, q: int) -> Bound:
    """For Gaussian noise of standard deviation at most `sigma`: the tightest bound here.

    Regressors are drawn independently from `regressor`. It holds for the outer radius too.
    """
    sharp = unbounded(sigma, regressor, m=m, q=q, sharp=True)
    return dataclasses.replace(sharp, _log_factor=math.log(2 * (m - 1) / q), _normal=True)


def half_tail(epsilon: Data, n: Data, *, sigma: Data, phi_min: Data = 1) -> Array:
    """A bound on P(|U₊/A₊ - θ*| >= epsilon) for one sign row: Lemma 2, or 5 with `phi_min`."""
    ratio = _noise_to_signal(sigma, phi_min=phi_min)
    return Bound(ratio, Constant(1.0), math.log(2), 1 / 2, 1.0).tail(epsilon, n)

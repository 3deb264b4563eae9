"""The forms that a bound for one parameter takes, and their inverses.

Throughout, c = ε²/(2σ²), L(c) = E exp(-cφ²) and g(c) = (1 + L(c))/2. docs/bounds.md has the proofs.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..callables import Fingerprint, afresh, fingerprint
from ..distributions import Constant, Distribution, Normal, Rademacher
from ..distributions.base import is_built_in
from ..kernels.sharding import bounded_program
from .base import Bound, fewest_rows, first_root, log_probability

# The slope s of the tangent in the sharp outer bound, from cφ². Any s >= 0 is valid, and these are
# close to the best at both small and large c.
SLOPES: dict[type, Callable[[Array], Array]] = {
    Constant: lambda c: jnp.exp(-c) / (1 + 3 * c),
    Rademacher: lambda c: jnp.exp(-c) / (1 + 3 * c),
    Normal: lambda c: (1 + 8 * c) ** -1.5,
}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
# The best r is near √(-log P / log(2m/q)), so a greater one serves only tails below 1e-300.
_LARGEST_SUBSET = 32

LogTail = Callable[[Array], Array]  # Against n, and before it is cut off at a probability of 1.


def _largest_ratio(dtype: jnp.dtype) -> float:
    """The most that ε/σ is taken to be, so that its square has room to be multiplied."""
    return float(jnp.finfo(dtype).max) ** 0.4


def _own_complement(law: Distribution, c: Array) -> Array:
    return law.laplace_complement(c)


def _complement(law: Distribution, c: Array) -> Array:
    """`law.laplace_complement(c)`, with a caller's code as it is now."""
    return law.laplace_complement(c) if is_built_in(law) else afresh(_own_complement, law, c)


def _rate(complement: Array) -> Array:
    """-log g, from 1 - L: by how much a row lowers the logarithm of the tail."""
    return -jnp.log1p(-complement / 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Geometric:
    """factor · g(weight · c) ^ (pace · (n - 1)). With `tangent`, the lesser of g and gₛ."""

    factor: float
    weight: float = 1.0
    pace: float = 1.0
    tangent: bool = dataclasses.field(default=False, metadata={"static": True})

    def rate(self, law: Distribution, c: Array) -> Array:
        c = self.weight * c
        complement = _complement(law, c)
        if self.tangent:
            (scale,) = jax.tree.leaves(law)
            s = SLOPES[type(law)](jnp.minimum(c * scale**2, _largest_ratio(c.dtype)))
            both = law.laplace_complement(c * (1 + 2 * s)) + law.laplace_complement(-c * s**2)
            complement = jnp.maximum(complement, both)
        return self.pace * _rate(complement)

    def log_tail(self, law: Distribution, c: Array) -> LogTail:
        rate = self.rate(law, c)
        return lambda n: jnp.log(self.factor) - (n - 1) * rate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Craig:
    """factor · the mean of g(c / sin²t) ^ (n - 1) over 0 < t < π/2, as in Craig's erfc."""

    factor: float

    def log_tail(self, law: Distribution, c: Array) -> LogTail:
        def rate(sine: Array) -> Array:
            steeper = jnp.minimum(c / sine**2, _largest_ratio(c.dtype) ** 2)
            return _rate(_complement(law, steeper))

        rates = jax.vmap(rate)(jnp.asarray(np.sin(np.pi / 4 * (_NODES + 1)), c.dtype))
        log_weights = jnp.asarray(np.log(_WEIGHTS / 2), c.dtype).reshape(-1, *[1] * c.ndim)
        log_factors = jnp.log(self.factor) + log_weights
        return lambda n: jax.nn.logsumexp(log_factors - (n[None] - 1) * rates, 0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Subsets:
    """The least over r <= q of 2^(r+1) · C(m-1, r)/C(q, r) · (E L(4K(r+1-K)/(r+1)² · c)) ^ n.

    K is binomial: the number of r given halves that a row falls in.
    """

    m: int
    q: int

    def log_tail(self, law: Distribution, c: Array) -> LogTail:
        subsets = range(1, min(self.q, _LARGEST_SUBSET) + 1)
        log_factors = [
            math.log(2 ** (r + 1) * math.comb(self.m - 1, r)) - math.log(math.comb(self.q, r))
            for r in subsets
        ]
        chances = [[math.comb(r, k) / 2**r for k in subsets] for r in subsets]
        weights = [[4 * k * max(r + 1 - k, 0) / (r + 1) ** 2 for k in subsets] for r in subsets]

        def rate(of_subset: tuple[Array, Array]) -> Array:
            terms = jax.vmap(lambda chance, weight: chance * _complement(law, weight * c))
            # The sum nears 1 - 2^-r, and must not be rounded up to 1.
            rounding = len(subsets) * jnp.finfo(c.dtype).eps
            return -jnp.log1p(-(1 - rounding) * terms(*of_subset).sum(0))

        rates = lax.map(rate, (jnp.asarray(chances, c.dtype), jnp.asarray(weights, c.dtype)))
        by_subset = jnp.asarray(log_factors, c.dtype).reshape(-1, *[1] * c.ndim)
        return lambda n: (by_subset - n[None] * rates).min(0)


Form = Geometric | Craig | Subsets


def _c(law: Distribution, sigma: Array, epsilon: Array) -> Array:
    """ε²/(2σ²); NaN for traced arguments that are out of range."""
    most = _largest_ratio(sigma.dtype)
    plain = epsilon < most * sigma
    ratio = jnp.where(plain, epsilon, most) / jnp.where(plain, sigma, 1)
    valid = (sigma >= 0) & (epsilon >= 0)
    for parameter in jax.tree.leaves(law):  # Where φ² overflows, every row would seem decisive.
        valid &= jnp.isfinite(parameter**2).all()
    return jnp.where(valid, jnp.where(epsilon == 0, 0, ratio) ** 2 / 2, jnp.nan)


@bounded_program
def _tail(
    form: Form, _: Fingerprint, law: Distribution, sigma: Array, epsilon: Array, n: Array
) -> Array:
    return jnp.exp(jnp.minimum(form.log_tail(law, _c(law, sigma, epsilon))(n), 0))


@bounded_program
def _radius(
    form: Form, _: Fingerprint, law: Distribution, sigma: Array, delta: Array, n: Array
) -> Array:
    goal, largest = log_probability(delta), jnp.full_like(sigma, jnp.finfo(sigma.dtype).max)
    best = form.log_tail(law, _c(law, sigma, largest))(n) - goal
    exists = (best < 0) & (sigma < jnp.inf)
    solvable = exists & (sigma > 0)
    # Harmless stand-ins keep the gradient of the other entries finite.
    scale, rows = jnp.where(solvable, sigma, 1), jnp.where(solvable, n, 1e6)

    def excess(epsilon: Array) -> Array:
        return form.log_tail(law, _c(law, scale, epsilon))(rows) - jnp.where(solvable, goal, -1)

    unsolved = jnp.where(jnp.isnan(best), jnp.nan, jnp.where(exists, 0, jnp.inf))
    return jnp.where(solvable, first_root(excess, largest), unsolved)


@bounded_program
def _sample_size(
    form: Form, _: Fingerprint, law: Distribution, sigma: Array, epsilon: Array, delta: Array
) -> Array:
    goal, c = log_probability(delta), _c(law, sigma, epsilon)
    log_tail = form.log_tail(law, c)
    if not isinstance(form, Geometric):
        n = fewest_rows(lambda n: log_tail(n) <= goal, jnp.full_like(sigma, jnp.inf))
        return jnp.where(jnp.isnan(log_tail(jnp.ones_like(n)) - goal), jnp.nan, n)
    # The closed form is right to within a row, and compiles in half the time of a search.
    n = jnp.ceil(1 + (jnp.log(form.factor) - goal) / jnp.abs(form.rate(law, c)))
    n = jnp.where(log_tail(n - 1) <= goal, n - 1, n)
    return jnp.where(log_tail(n) > goal, n + 1, n)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ScalarBound(Bound):
    """A form, for one level of noise and one law of the regressor."""

    _form: Form

    def _program(self, method: str) -> Callable[..., Array]:
        mark = Fingerprint()
        if not is_built_in(self._regressor):  # A change to the caller's code must compile again.
            mark = fingerprint(_own_complement, self._regressor, jnp.ones(()))
        program = {"tail": _tail, "radius": _radius, "sample_size": _sample_size}[method]
        return functools.partial(program, self._form, mark)

"""The region of a curve: a model whose predictions do not depend on the outputs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, Int

from ..kernels.floats import exponent, rescale
from ..kernels.platform import shortcut
from ..kernels.sums import plus_sums
from . import checks
from .checks import Data
from .jacobians import orthonormal_span, values_and_jacobians, with_slopes
from .models import Cost, Loss, ModelRegion, as_partial, check_loss, checked_rows, rows_accepting
from .perturbations import Perturbations
from .precision import warn_of_lost_digits
from .scalar import check_outputs
from .traces import as_it_is_now
from .zero_residuals import least_excess


def _excess(words: Array, basis: Array, residuals: Array, blur: Array) -> tuple[Array, Array]:
    """|S₀|² - |Sᵢ|² for each row, and its rounding error. `blur` is that of the residuals."""
    units = -exponent(jnp.abs(residuals) + blur)
    terms, blur = basis * rescale(residuals, units)[None], basis * rescale(blur, units)[None]
    plus, total = plus_sums(words, terms)
    minus = total[:, None] - plus
    eps = jnp.finfo(terms.dtype).eps
    slack = jnp.linalg.norm(blur) + 4 * eps * jnp.linalg.norm(jnp.abs(terms).sum(1))
    sizes = jnp.sqrt((plus**2).sum(0)) + jnp.sqrt((minus**2).sum(0))
    return 4 * (plus * minus).sum(0), 4 * slack * (sizes + slack)


@dataclasses.dataclass(frozen=True)
class Statistic:
    """How residuals are ranked. `independent` promises that no two rows share their signs."""

    loss: str = "squared"
    independent: bool = False

    def count_accepting(
        self,
        p: Perturbations,
        y: Float[Array, " n"],
        points: Float[Array, "batch d"],
        predictions: Float[Array, "batch n"],
        jacobians: Float[Array, "batch d n"],
    ) -> Int[Array, " batch"]:
        """The test of membership, given the model's values at the points; -1 where undefined."""
        eps, residuals = jnp.finfo(y.dtype).eps, y[None] - predictions
        blur = eps * jnp.abs(y)[None] + eps * jnp.abs(predictions)
        bases = jax.vmap(orthonormal_span)(jacobians)
        if self.loss == "absolute":
            blur += (eps * jnp.abs(jacobians * points[..., None])).sum(1)
            signs = jnp.where(jnp.abs(residuals) <= 2 * blur, 0, jnp.sign(residuals))
            counts = self._count_by_signs(p, bases, signs)
        else:
            counts = rows_accepting(
                p.wins, *jax.vmap(_excess, (None, 0, 0, 0))(p.words, bases, residuals, blur)
            )
        return jnp.where(jnp.isfinite(residuals).all(1), counts, -1)

    def _count_by_signs(self, p: Perturbations, bases: Array, signs: Array) -> Array:
        compare = jax.vmap(functools.partial(_excess, p.words))
        counts = rows_accepting(p.wins, *compare(bases, signs, jnp.zeros_like(signs)))
        has_zeros = ((signs == 0) & (bases != 0).any(1)).any(1)

        def with_free_signs() -> Array:
            bound = functools.partial(least_excess, p.words, independent=self.independent)
            error = 16 * jnp.finfo(bases.dtype).eps * (jnp.abs(bases).sum(2) ** 2).sum(1)
            favoured = rows_accepting(p.wins, jax.vmap(bound)(bases, signs), error[:, None])
            return jnp.where(has_zeros, favoured, counts)

        return shortcut(counts, ~has_zeros.any(), with_free_signs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CurveRegion(ModelRegion):
    """Ψ does not depend on the outputs, so one basis serves every row."""

    _predict: Partial
    _statistic: Statistic = dataclasses.field(metadata={"static": True})

    def _cost(self, d: int) -> Cost:
        return Cost(memory=d * (self._p.n + self._p.m), work=(d + 2) * self._p.n * self._p.m)

    def _checked(self, predict: Partial, theta: Array) -> Array:
        return checked_rows("predict", predict(theta), self._y)

    def _current(self, theta: Array) -> Self:
        def probe(predict: Partial, theta: Array) -> Any:
            return with_slopes(functools.partial(self._checked, predict), theta)

        return dataclasses.replace(self, _predict=as_it_is_now(self._predict, probe, theta))

    def _count(self, points: Array) -> Array:
        found = values_and_jacobians(functools.partial(self._checked, self._predict), points)
        return self._statistic.count_accepting(self._p, self._y, points, *found)


def curve_region(
    p: Perturbations, y: Data, predict: Callable[[Array], Array], *, loss: Loss = "squared"
) -> ModelRegion:
    """The SPS region for θ in y = predict(θ) + noise, where `predict` does not depend on y.

    With `loss="absolute"` only the residuals' signs count. The noise may then be skewed: it need
    only have a median of zero. Each call of a method answers for `predict` as it is then, and
    compiles only if that has changed; to share a program between data sets, pass them in a
    `jax.tree_util.Partial`.

    >>> t = jnp.linspace(0, 3, 40)
    >>> p = Perturbations.from_signs(jax.random.rademacher(jax.random.key(0), (19, 40)), q=1)
    >>> r = curve_region(p, jnp.exp(-t) + jnp.sin(99 * t) / 50, lambda x: jnp.exp(-x[0] * t))
    >>> r.contains([[1.0], [1.5]]).tolist()
    [True, False]
    """
    check_loss(loss)
    (outputs,) = checks.floats(y=y)
    check_outputs(p, outputs)
    warn_of_lost_digits(y, None, outputs.dtype, depth=1)
    return CurveRegion(p, outputs, as_partial("predict", predict), Statistic(loss))

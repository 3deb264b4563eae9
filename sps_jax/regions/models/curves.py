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

from ...callables import as_it_is_now
from ...kernels.cholesky import inner
from ...kernels.floats import contract, exponent, rescale
from ...kernels.half_sums.products import plus_sums
from ...kernels.hints import shortcut
from ...kernels.sharding import bounded_program
from ...method.perturbations import Perturbations
from ...method.scalar import check_outputs
from ...support import checks
from ...support.checks import Data
from ..linear.focus import focused_basis
from .jacobians import orthonormal_span, values_and_jacobians, with_slopes
from .region import (
    Cost,
    Focus,
    Loss,
    ModelRegion,
    as_partial,
    check_loss,
    checked_rows,
    is_rounded,
    rows_accepting,
)
from .ties import least_excess


def _plus_and_total(
    p: Perturbations, permutations: Array | None, basis: Array, residuals: Array
) -> tuple[Float[Array, "d rows"], Float[Array, " d"]]:
    """(S₀ + Sᵢ)/2 for each row, and S₀."""
    terms = basis * residuals[None]
    if permutations is None:
        return plus_sums(p.words, terms)
    total, perturbed = terms.sum(1), p.signs.astype(terms.dtype) * residuals[permutations]
    return (total[:, None] + contract("dn,rn->dr", basis, perturbed)) / 2, total


def _excess(
    p: Perturbations, permutations: Array | None, basis: Array, residuals: Array, blur: Array
) -> tuple[Array, Array]:
    """|S₀|² - |Sᵢ|² for each row, and its rounding error. `blur` is that of the residuals."""
    units = -exponent(jnp.abs(residuals) + blur)
    residuals, blur = rescale(residuals, units), basis * rescale(blur, units)[None]
    terms = basis * residuals[None]
    plus, total = _plus_and_total(p, permutations, basis, residuals)
    minus = total[:, None] - plus
    eps = jnp.finfo(terms.dtype).eps
    slack = jnp.linalg.norm(blur) + 4 * eps * jnp.linalg.norm(jnp.abs(terms).sum(1))
    sizes = jnp.sqrt(inner(plus, plus)) + jnp.sqrt(inner(minus, minus))
    return 4 * inner(plus, minus), 4 * slack * (sizes + slack)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Statistic:
    """How residuals are ranked. `independent` promises that no two rows share their signs.

    With `permutations`, each perturbed row also reorders the residuals. Points beyond the
    `bounds`, which are a row of lower and a row of upper ones, are no members.
    """

    loss: str = dataclasses.field(default="squared", metadata={"static": True})
    independent: bool = dataclasses.field(default=False, metadata={"static": True})
    permutations: Any = None
    bounds: Any = None

    def cost(self, p: Perturbations, d: int) -> Cost:
        stored = 0 if self.permutations is None else p.n * p.m
        return Cost(memory=d * (p.n + p.m) + stored, work=(d + 2) * p.n * p.m)

    def bases(self, jacobians: Float[Array, "batch d n"], focus: Focus | None) -> Array:
        """The weights with which each point's sums add up the residuals."""
        bases = jax.vmap(orthonormal_span)(jacobians)
        if focus is None:
            return bases
        permuted, signs_only = self.permutations is not None, self.loss == "absolute"
        narrow = functools.partial(focused_basis, permuted=permuted, signs_only=signs_only)
        return jax.vmap(narrow, (0, 0, 0, None))(bases, jacobians, *focus)

    @jax.jit
    def sums(
        self, p: Perturbations, residuals: Array, jacobians: Array, focus: Focus | None
    ) -> Float[Array, "m d"]:
        """Each row's sum, the reference's first, from the arrays of a batch of one point."""
        (basis,) = self.bases(jacobians, focus)
        plus, total = _plus_and_total(p, self.permutations, basis, residuals[0])
        return jnp.vstack([total[None], 2 * plus.T - total[None]])

    def count_accepting(
        self,
        p: Perturbations,
        y: Float[Array, " n"],
        points: Float[Array, "batch d"],
        predictions: Float[Array, "batch n"],
        jacobians: Float[Array, "batch d n"],
        focus: Focus | None,
    ) -> Int[Array, " batch"]:
        """The test of membership, given the model's values at the points; -1 where undefined."""
        eps, residuals = jnp.finfo(y.dtype).eps, y[None] - predictions
        blur = eps * jnp.abs(y)[None] + eps * jnp.abs(predictions)
        bases = self.bases(jacobians, focus)
        if self.loss == "absolute":
            blur += (eps * jnp.abs(jacobians * points[..., None])).sum(1)
            signs = jnp.where(jnp.abs(residuals) <= 2 * blur, 0, jnp.sign(residuals))
            counts = self._count_by_signs(p, bases, signs)
        else:
            compare = jax.vmap(functools.partial(_excess, p, self.permutations))
            counts = rows_accepting(p.wins, *compare(bases, residuals, blur))
        defined = jnp.isfinite(residuals).all(1)
        if self.bounds is not None:
            defined &= ((self.bounds[:1] <= points) & (points <= self.bounds[1:])).all(1)
        return jnp.where(defined, counts, -1)

    def _count_by_signs(self, p: Perturbations, bases: Array, signs: Array) -> Array:
        compare = jax.vmap(functools.partial(_excess, p, None))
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
    _statistic: Statistic

    def _cost(self, d: int) -> Cost:
        return self._statistic.cost(self._p, d)

    def _checked(self, predict: Partial, theta: Array) -> Array:
        return checked_rows("predict", predict(theta), self._y)

    def _residuals_at(self, theta: Array) -> Array:
        return self._y - self._checked(self._predict, theta)

    def _current(self, theta: Array) -> Self:
        def probe(predict: Partial, theta: Array) -> Any:
            return with_slopes(functools.partial(self._checked, predict), theta)

        return dataclasses.replace(self, _predict=as_it_is_now(self._predict, probe, theta))

    @bounded_program
    def sums_at(self, theta: Array, focus: Focus | None) -> Float[Array, "m d"]:
        values, jacobians = values_and_jacobians(self._predict, theta[None])
        return self._statistic.sums(self._p, self._y[None] - values, jacobians, focus)

    def _count(self, points: Array, focus: Focus | None) -> Array:
        values, jacobians = values_and_jacobians(
            functools.partial(self._checked, self._predict), points
        )
        return self._statistic.count_accepting(self._p, self._y, points, values, jacobians, focus)


def curve_region(
    p: Perturbations, y: Data, predict: Callable[[Array], Array], *, loss: Loss = "squared"
) -> ModelRegion:
    """The SPS region for θ in y = predict(θ) + noise, where `predict` does not depend on y.

    This is the test behind `fit_curve`, as a pure function for `jit` and `vmap`. It goes beyond the
    paper: the Jacobian of `predict` takes the place of the regressors.

    Args:
        p: The perturbations, from `initialize`. They set the confidence 1 - q/m.
        y: The p.n outputs.
        predict: A JAX function from θ, of shape (d,), to the p.n predictions. Each call of a method
            answers for it as it is then, and compiles only if it has changed. To share a program
            between data sets, pass them in a `jax.tree_util.Partial`.
        loss: "squared", or "absolute", with which only the residuals' signs count. The noise may
            then be skewed: it need only have a median of zero.

    Returns:
        A `ModelRegion`, in the precision of `y`.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import sps_jax as sps
        >>> t = jnp.linspace(0, 3, 40)
        >>> y = jnp.exp(-t) + jnp.sin(99 * t) / 50
        >>> p = sps.initialize(jax.random.key(0), 40, m=20, q=1)
        >>> region = sps.curve_region(p, y, lambda theta: jnp.exp(-theta[0] * t))
        >>> region.contains([[1.0], [1.5]]).tolist()
        [True, False]
    """
    check_loss(loss)
    (outputs,) = checks.floats(y=y)
    check_outputs(p, outputs)
    function = as_partial("predict", predict)
    return CurveRegion(p, outputs, function, Statistic(loss), _y_is_rounded=is_rounded(y, outputs))

"""SPS for any differentiable model (after Csáji, Campi and Weyer, 2012).

At a candidate θ, let r be the residuals, Ψ the Jacobian of the predictions and Dᵢ the signs of
row i. The sums |(ΨᵀΨ)^(-1/2) Ψᵀ Dᵢ r|² are ranked as usual. At θ* the residuals are the noise, so
the sums are exchangeable and the level is exact.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int

from ..kernels.floats import contract, exponent, rescale
from ..kernels.loops import map_points
from ..kernels.sharding import program, varying
from ..kernels.sums import plus_sums
from ..kernels.words import unpack
from . import checks
from .checks import Data
from .levels import p_values
from .perturbations import Perturbations
from .precision import warn_of_lost_digits
from .scalar import check_outputs

Loss = Literal["squared", "absolute"]


def check_loss(loss: Any) -> None:
    """Refuse a loss that is not known."""
    if loss not in ("squared", "absolute"):
        raise ValueError(f'loss is {loss!r}. Use "squared" or "absolute".')


def _orthonormal(jacobian: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """A basis of the Jacobian's span, by Gram and Schmidt, twice over.

    A direction that is lost to rounding, or undefined, becomes zero. Any function of the Jacobian
    alone keeps the level exact, so this costs at most some power.
    """
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    scaled = rescale(jacobian, -exponent(jacobian, axis=1)[:, None])
    least, basis = 100 * jnp.finfo(scaled.dtype).eps, scaled[:0]
    for column in scaled:
        rest = column
        for _ in range(2 if len(basis) else 0):
            rest = rest - (basis * (basis * rest[None]).sum(1, keepdims=True)).sum(0)
        length = jnp.linalg.norm(rest)
        rest = jnp.where(length > least * jnp.linalg.norm(column), rest / length, 0)
        basis = jnp.concatenate([basis, rest[None]])
    return basis


def _projected_length(jacobian: Float[Array, "d n"], noise: Float[Array, " n"]) -> Array:
    """The length of `_orthonormal(jacobian) @ noise`, from one Gram matrix.

    That is several times as fast, but tells directions apart only to the root of the rounding.
    """
    gram, sums = contract("in,jn->ij", jacobian, jacobian), contract("in,n->i", jacobian, noise)
    least, square = 100 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram), jnp.zeros((), gram.dtype)
    for k in range(len(jacobian)):
        kept, root = gram[k, k] > least[k], jnp.sqrt(gram[k, k])
        column, part = jnp.where(kept, gram[k] / root, 0), jnp.where(kept, sums[k] / root, 0)
        gram = gram - column[:, None] * column[None]
        sums, square = sums - part * column, square + part**2
    return jnp.sqrt(square)


def _with_slopes(function: Callable[[Array], Array], theta: Array) -> tuple[Array, Array]:
    """The value, and its derivative by each parameter in turn."""
    along = jax.vmap(lambda v: jax.jvp(function, (theta,), (v,)), out_axes=(None, 0))
    return along(varying(jnp.eye(len(theta), dtype=theta.dtype), theta))


def _checked(name: str, values: Any, like: Array) -> Array:
    if jnp.shape(values) != like.shape:
        raise ValueError(
            f"{name} returned shape {jnp.shape(values)}, but must return {like.shape}: one value "
            "for each row."
        )
    return checks.floats(**{name: values})[0].astype(like.dtype)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelRegion:
    """A confidence region that is known by its members. Make one with `curve_region` or
    `system_region`. It may be curved, unbounded or in several pieces.
    """

    _p: Perturbations
    _y: Array

    def contains(self, theta: Data) -> Bool[Array, "..."]:
        """Whether each θ, of shape (..., d), is in the region: never if the model overflows."""
        return self._accepting(self._points(theta)) >= self._p.q

    def p_value(self, theta: Data) -> Float[Array, "..."]:
        """The share of the m sums that are at least the reference one; NaN if undefined."""
        count = self._accepting(self._points(theta))
        return p_values(count, m=self._p.m, q=self._p.q, dtype=self._y.dtype)

    @property
    def outputs(self) -> Array:
        """The data y. It is not part of the public API."""
        return self._y

    def _points(self, theta: Data) -> Array:
        points = checks.floats(theta=theta, y=self._y)[0].astype(self._y.dtype)
        if self._p.words.ndim != 2:
            raise ValueError("This is a batch of regions. Call its methods under jax.vmap.")
        if points.shape[-1:] in ((), (0,)):
            raise ValueError(f"theta has shape {points.shape}. Pass an array of shape (..., d).")
        return points

    def _cost(self, d: int) -> int:
        """About how many numbers one point takes."""
        raise NotImplementedError

    def _compare(self, theta: Array) -> tuple[Array, Array, Array]:
        """|S₀|² - |Sᵢ|² for each row, its rounding error, and whether the model is defined."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self._p.n}, m={self._p.m}, q={self._p.q})"

    @program
    def _accepting(self, points: Array) -> Int[Array, "..."]:
        """How many rows accept each θ; -1 where the model is undefined."""

        def count(theta: Array) -> Array:
            excess, error, defined = region._compare(theta)  # noqa: SLF001 (it is self)
            accepts = jnp.where(jnp.abs(excess) <= error, self._p.wins, excess < 0)
            return jnp.where(defined & jnp.isfinite(theta).all(), accepts.sum(dtype=jnp.int32), -1)

        region, points = lax.stop_gradient((self, points))
        return map_points(count, points, cost=self._cost(points.shape[-1]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CurveRegion(ModelRegion):
    """Ψ does not depend on the outputs, so one basis serves every row."""

    _predict: Partial
    _loss: str = dataclasses.field(metadata={"static": True})

    def _cost(self, d: int) -> int:
        return d * (self._p.n + self._p.m)

    def _compare(self, theta: Array) -> tuple[Array, Array, Array]:
        y, eps = self._y, jnp.finfo(self._y.dtype).eps
        predictions, jacobian = _with_slopes(
            lambda x: _checked("predict", self._predict(x), y), theta
        )
        basis, residuals = _orthonormal(jacobian), y - predictions
        defined, blur = jnp.isfinite(residuals).all(), eps * jnp.abs(y) + eps * jnp.abs(predictions)
        if self._loss == "absolute":
            residuals = jnp.where(jnp.abs(residuals) <= blur, 0, jnp.sign(residuals))
            blur = jnp.zeros_like(blur)
        units = -exponent(jnp.abs(residuals) + blur)
        terms, blur = basis * rescale(residuals, units)[None], basis * rescale(blur, units)[None]

        plus, total = plus_sums(self._p.words, terms)
        minus = total[:, None] - plus
        slack = jnp.linalg.norm(blur) + 4 * eps * jnp.linalg.norm(jnp.abs(terms).sum(1))
        sizes = jnp.sqrt((plus**2).sum(0)) + jnp.sqrt((minus**2).sum(0))
        return 4 * (plus * minus).sum(0), 4 * slack * (sizes + slack), defined


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SystemRegion(ModelRegion):
    """Ψ depends on past outputs, so each row has the outputs that its own noise would give."""

    _residuals: Partial
    _simulate: Partial

    def _cost(self, d: int) -> int:
        return (d + 1) * self._y.size * self._p.m

    def _compare(self, theta: Array) -> tuple[Array, Array, Array]:
        p, y, eps = self._p, self._y, jnp.finfo(self._y.dtype).eps

        def residuals_of(outputs: Array, at: Array) -> Array:
            return _checked("residuals", self._residuals(at, outputs), jnp.zeros(p.n, y.dtype))

        residuals = residuals_of(y, theta)
        units, peak = -exponent(residuals), jnp.abs(y).max()

        def length(words: Array) -> tuple[Array, Array]:
            plus = unpack(words).T.ravel()[: p.n]
            noise = jnp.where(plus, residuals, -residuals)
            outputs = _checked("simulate", self._simulate(theta, noise), y)
            # Unflipped noise gives back y. An unstable model would blow its rounding up instead.
            defined, outputs = jnp.isfinite(outputs).all(), jnp.where(plus.all(), y, outputs)
            jacobian = _with_slopes(lambda x: rescale(residuals_of(outputs, x), units), theta)[1]
            return _projected_length(jacobian, rescale(noise, units)), defined

        words = jnp.concatenate([jnp.full_like(p.words[:, :1], 2**32 - 1), p.words], 1)
        lengths, defined = map_points(length, words.T, cost=(len(theta) + 1) * y.size)
        scale = jnp.linalg.norm(rescale(residuals, units)) + rescale(peak, units)
        slack, sizes = 8 * eps * scale * len(theta) ** 0.5, lengths[0] + lengths[1:]
        defined = defined.all() & jnp.isfinite(residuals).all()
        return (lengths[0] - lengths[1:]) * sizes, slack * sizes, defined


def _callable(name: str, function: Any) -> Partial:
    if not callable(function):
        raise TypeError(f"{name} must be a function, but is {function!r}.")
    return function if isinstance(function, Partial) else Partial(function)


def curve_region(
    p: Perturbations, y: Data, predict: Callable[[Array], Array], *, loss: Loss = "squared"
) -> ModelRegion:
    """The SPS region for θ in y = predict(θ) + noise, where `predict` does not depend on y.

    With `loss="absolute"` only the residuals' signs count. The noise may then be skewed: it need
    only be as often positive as negative. Each new function compiles again; to share a program
    between data sets, pass a `jax.tree_util.Partial`.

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
    return CurveRegion(p, outputs, _callable("predict", predict), loss)


def system_region(
    p: Perturbations,
    y: Data,
    residuals: Callable[[Array, Array], Array],
    simulate: Callable[[Array, Array], Array],
) -> ModelRegion:
    """The SPS region for a dynamic system, with no instruments.

    `residuals(theta, y)` gives the p.n noise terms that would explain outputs `y`, and
    `simulate(theta, noise)` is its inverse. `y` may be longer, if it starts with known rows. The
    level is exact if the initial state is known. In closed loop, put the controller inside both.
    """
    (outputs,) = checks.floats(y=y)
    check_outputs(p, jnp.zeros(getattr(p, "n", 0)))
    if outputs.ndim == 1 and outputs.size:
        warn_of_lost_digits(y, None, outputs.dtype, depth=1)
    return SystemRegion(
        p, outputs, _callable("residuals", residuals), _callable("simulate", simulate)
    )

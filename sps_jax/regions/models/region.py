"""SPS for any differentiable model (after Csáji, Campi and Weyer, 2012).

At a candidate θ, let r be the residuals, Ψ the Jacobian of the predictions and Dᵢ the signs of
row i. The sums |(ΨᵀΨ)^(-1/2) Ψᵀ Dᵢ r|² are ranked as usual. At θ* the residuals are the noise, so
the sums are exchangeable and the level is exact.
"""

import dataclasses
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int

from ...kernels.devices import committed_device, is_eager
from ...kernels.floats import exponent, rescale
from ...kernels.loops import interruptible, map_batches, map_points
from ...kernels.sharding import bounded_program
from ...method.levels import p_values
from ...method.perturbations import Perturbations
from ...support import checks, precision
from ...support.checks import Data

Loss = Literal["squared", "absolute"]


def check_loss(loss: Any) -> None:
    """Refuse a loss that is not known."""
    if loss not in ("squared", "absolute"):
        raise ValueError(f'loss is {loss!r}. Use "squared" or "absolute".')


def checked_rows(name: str, values: Any, like: Array) -> Array:
    """What a caller's function returned, in the shape and the type of `like`."""
    if jnp.shape(values) != like.shape:
        raise ValueError(
            f"{name} returned shape {jnp.shape(values)}, but must return {like.shape}: one value "
            "for each row."
        )
    return checks.floats(**{name: values})[0].astype(like.dtype)


def is_rounded(y: Data, outputs: Array) -> bool | None:
    """Whether `outputs` has lost digits of `y`. Those that matter at any θ are refused at once."""
    if outputs.dtype != np.float32 or checks.is_traced(y) or precision.is_float32(y):
        return None
    precision.check_digits(np.ravel(y), None, None, outputs.dtype)
    return bool(precision.rounding_of(y).any())


def as_partial(name: str, function: Any) -> Partial:
    """A caller's function as a pytree."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, but is {function!r}.")
    return function if isinstance(function, Partial) else Partial(function)


def rows_accepting(wins: Array, excess: Array, error: Array) -> Int[Array, "..."]:
    """How many rows have a negative `excess` of the reference over them, or win a tie."""
    wins = jnp.broadcast_to(wins, excess.shape)
    return jnp.where(jnp.abs(excess) <= error, wins, excess < 0).sum(-1, dtype=jnp.int32)


class Focus(NamedTuple):
    """A quantity's gradient at each point, and d over the number of rows or blocks."""

    gradients: Any
    leverage: Any


class Cost(NamedTuple):
    """About how many numbers a point holds at once, and how many operations it takes."""

    memory: int
    work: int

    @property
    def points_at_once(self) -> int:
        """How many points a CPU tests in well under a second."""
        return max(1, 2**32 // (self.work + 20 * self.memory))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelRegion:
    """A confidence region that is known by its members.

    Make one with `curve_region` or `system_region`. It holds the true θ with probability 1 - q/m,
    by the rank test of the paper's Table 2. Unlike the paper's it may be curved, unbounded or in
    several pieces, and so has no closed-form endpoints. It is a pytree, for `jit` and `vmap`.
    """

    _p: Perturbations
    _y: Array
    # None leaves the digits unchecked: the caller has chosen the precision.
    _y_is_rounded: bool | None = dataclasses.field(
        default=None, kw_only=True, metadata={"static": True}
    )

    def contains(self, theta: Data) -> Bool[Array, "..."]:
        """Whether each θ is in the region.

        Args:
            theta: Points of shape (..., d).

        Returns:
            Booleans of shape (...). They are False where the model overflows or is undefined.
        """
        return self._accepting(theta) >= self._p.q

    def p_value(self, theta: Data) -> Float[Array, "..."]:
        """The exact p-value of each θ: the share of the m sums that are at least the reference one.

        Args:
            theta: Points of shape (..., d).

        Returns:
            Multiples of 1/m, of shape (...), which exceed q/m just for members. They are NaN where
            the model overflows or is undefined.
        """
        return p_values(self._accepting(theta), m=self._p.m, q=self._p.q, dtype=self._y.dtype)

    def points_at_once(self, d: int) -> int:
        """The size of a batch that Ctrl-C can wait for. It is not part of the public API."""
        return self._cost(d).points_at_once

    def count_focused(self, points: Any, focus: Focus | None) -> Int[Array, " batch"]:
        """How many rows accept each point, under any `focus`. Not part of the public API."""
        return self._count_in_batches(points, focus)

    def sums_at(self, theta: Any, focus: Focus | None) -> Float[Array, "m d"]:
        """Every row's whitened sum, under the squared loss. Not part of the public API.

        A `focus` is for a batch of this one point.
        """
        raise NotImplementedError

    def _accepting(self, theta: Data) -> Int[Array, "..."]:
        """How many rows accept each θ; -1 where the model is undefined."""
        points = checks.floats(theta=theta, y=self._y)[0].astype(self._y.dtype)
        if self._p.words.ndim != 2:
            raise ValueError("This is a batch of regions. Call its methods under jax.vmap.")
        if points.shape[-1:] in ((), (0,)):
            raise ValueError(f"theta has shape {points.shape}. Pass an array of shape (..., d).")
        current = self._current(jax.ShapeDtypeStruct(points.shape[-1:], points.dtype))
        counts = ModelRegion._count_interruptibly(current, points)
        if self._y_is_rounded is None or checks.is_traced(counts):
            return counts
        if not (self._y_is_rounded or precision.has_rounded_points(theta)):
            return counts
        misfits, blurs = map(np.asarray, ModelRegion._misfits(current, points))
        fits_exactly = precision.check_misfits(misfits, blurs, self._p.n)
        if not fits_exactly.any():
            return counts
        # Residuals that are all rounding say nothing against θ, so every row ties.
        return jnp.where(fits_exactly, jnp.maximum(counts, self._p.wins.sum(dtype="int32")), counts)

    def _count_interruptibly(self, points: Array) -> Int[Array, "..."]:
        count, d = self._count_in_batches, points.shape[-1]
        most = self.points_at_once(d)
        if points.size <= most * d or not is_eager(self, points):
            return count(points)
        flat = np.asarray(points).reshape(-1, d)
        if checks.is_traced(count(flat[:most])):  # The model closes over a tracer.
            return count(points)
        counts = interruptible(count, most, flat).reshape(points.shape[:-1])
        return jax.device_put(counts, committed_device(self, points))

    @bounded_program
    def _misfits(self, points: Array) -> tuple[Array, Array]:
        """At each point, the size of the residuals, and of what rounding y or θ does to them."""
        eps, units = jnp.finfo(points.dtype).eps, exponent(self._y)

        def size(values: Array) -> Array:
            return rescale(jnp.sqrt(jnp.mean(rescale(values, -units) ** 2, -1)), units)

        def at(theta: Array) -> tuple[Array, Array]:
            steps = jnp.pad(jnp.diag(16 * eps * theta), [(1, 0), (0, 0)])
            residuals = jax.vmap(self._residuals_at)(theta[None] + steps)
            of_theta = size(residuals[1:] - residuals[:1]).max() / 16
            return size(residuals[0]), jnp.maximum(of_theta, eps * size(self._y.ravel()))

        return map_points(at, points, cost=(points.shape[-1] + 1) * self._y.size)

    @bounded_program
    def _count_in_batches(self, points: Array, focus: Focus | None = None) -> Int[Array, "..."]:
        region, points = lax.stop_gradient((self, points))
        d, count_batch = points.shape[-1], region._count  # noqa: SLF001 (the region is self)

        def count(rows: Array) -> Array:
            own = None if focus is None else focus._replace(gradients=rows[:, d:])
            return count_batch(rows[:, :d], own)

        rows = points if focus is None else jnp.hstack([points, focus.gradients])
        counts = map_batches(count, rows, cost=self._cost(d).memory)
        return jnp.where(jnp.isfinite(points).all(-1), counts, -1)

    def _cost(self, d: int) -> Cost:
        """That of a system, which is simulated anew for each sign vector."""
        numbers = (d + 1) * self._y.size * self._p.m
        return Cost(memory=numbers, work=30 * numbers)

    def _residuals_at(self, theta: Array) -> Array:
        raise NotImplementedError

    def _current(self, theta: Any) -> Self:
        """The region with its functions keyed on what they now compute, at a θ of this type."""
        return self

    def _count(self, points: Float[Array, "batch d"], focus: Focus | None) -> Int[Array, " batch"]:
        """`_accepting`, for one batch."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self._p.n}, m={self._p.m}, q={self._p.q})"

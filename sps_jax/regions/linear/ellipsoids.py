"""The ellipsoids of regions, rivals and streams, and their sizes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from ...kernels.devices import is_eager, true_float64
from ...kernels.floats import contract, exponent, rescale, root
from ...kernels.sharding import program
from ...method.endpoints import Endpoints
from ...method.scalar import Interval
from ...support import checks
from ...support.checks import Data

MAX_ROUNDING = 0.02  # Columns so nearly dependent that rounding passes this count as dependent.


class Ellipsoid(NamedTuple):
    """The θ with (θ - center)ᵀ shape (θ - center) <= radius.

    It comes from `Region.ellipsoid` or `anytime.ellipsoid`, or you may make one. Unless `shape` is
    positive definite by more than its rounding, a finite one contains nothing and its sizes are
    NaN. Call the methods of a batch under `vmap`.

    Attributes:
        center: The estimate.
        shape: For a region, ΦᵀΦ or, with instruments Ψ, ΦᵀΨ(ΨᵀΨ)⁻¹ΨᵀΦ.
        radius: For a region, in the units of y². It is inf if the ellipsoid is unbounded, -inf if
            it is empty, and NaN if the estimate or `shape` is not finite.
    """

    center: Float[Array, " d"]
    shape: Float[Array, "d d"]
    radius: Float[Array, ""]

    def contains(self, theta: Data) -> Bool[Array, "..."]:
        """Test points for membership.

        Args:
            theta: Points, of shape (..., d).

        Returns:
            Whether each is in the ellipsoid.
        """
        return _call(_Factored.contains, self, theta=theta)

    def __contains__(self, theta: Any) -> bool:
        """`contains` for one point. A tuple's own would look among the fields."""
        return bool(self.contains(theta))

    def extent(self, direction: Data) -> Interval:
        """The range of cᵀθ over the ellipsoid.

        Args:
            direction: Vectors c, of shape (..., d).

        Returns:
            An `Interval` for each c, about cᵀθ at the center.

        Example:
            >>> import sps_jax as sps
            >>> disc = sps.Ellipsoid([1.0, 0.0], [[1.0, 0.0], [0.0, 1.0]], radius=4.0)
            >>> [round(float(x), 3) for x in disc.extent([3.0, 4.0])]
            [-7.0, 13.0, 3.0]
        """
        return _call(_Factored.extent, self, direction=direction)

    def box(self) -> Interval:
        """The range of each parameter over the ellipsoid.

        Returns:
            The `extent` along each axis, as an `Interval` of d entries.
        """
        return _call(_Factored.box, self)

    def volume(self) -> Array:
        """The d-dimensional volume, which for many parameters may leave the range of float32.

        Returns:
            The volume: 0 if the ellipsoid is empty, and inf if it is unbounded.
        """
        return _call(_Factored.volume, self)


def _call(method: Callable[..., Any], ellipsoid: Ellipsoid, **points: Data) -> Any:
    """A method, on checked arrays. An ellipsoid of NumPy's float64, as a fit's is, stays so."""

    def run() -> Any:
        center, shape, radius, *vectors = checks.program_inputs(**ellipsoid._asdict(), **points)
        if center.ndim != 1 or shape.shape != 2 * center.shape or radius.ndim:
            raise ValueError(
                f"center, shape and radius have shapes {center.shape}, {shape.shape} and "
                f"{radius.shape}, and not (d,), (d, d) and (). For a batch, use jax.vmap."
            )
        for name, vector in zip(points, vectors, strict=True):
            if vector.shape[-1:] != center.shape:
                raise ValueError(
                    f"{name} has shape {vector.shape}, but the ellipsoid has {len(center)} "
                    f"parameters. Pass an array of shape (..., {len(center)})."
                )
        return _measured(Ellipsoid(center, shape, radius), *vectors, method=method)

    is_wide = getattr(ellipsoid.center, "dtype", None) == np.float64
    if not (is_wide and not checks.x64_is_on() and is_eager(ellipsoid, points)):
        return run()
    with true_float64():
        return jax.tree.map(np.asarray, run())


class _Factored(NamedTuple):
    """shape = D L Lᵀ D, with `scales` on the diagonal of D, so that θ may have any units."""

    center: Float[Array, " d"]
    scales: Float[Array, " d"]
    factor: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    reach: Array  # √radius; or -inf if the ellipsoid is empty, and NaN if it is undefined.

    @classmethod
    def of(cls, ellipsoid: Ellipsoid) -> "_Factored":
        center, shape, radius = ellipsoid
        identity = jnp.eye(len(shape), dtype=shape.dtype)
        shape = jnp.where(jnp.isinf(radius), identity, shape)
        scales = jnp.sqrt(jnp.diag(shape))
        factor = jnp.linalg.cholesky(shape / scales[:, None] / scales[None])
        inverse = solve_triangular(factor, identity, lower=True)
        rounding = jnp.finfo(shape.dtype).eps * (inverse**2).sum(0).max()
        is_valid = (rounding < MAX_ROUNDING) & jnp.isfinite(center).all()
        reach = jnp.where(radius < 0, -jnp.inf, jnp.sqrt(jnp.abs(radius)))
        return cls(center, scales, factor, inverse, jnp.where(is_valid, reach, jnp.nan))

    @property
    def lengths(self) -> Float[Array, " d"]:
        return jnp.linalg.norm(self.inverse, axis=0)

    @property
    def half_widths(self) -> Float[Array, " d"]:
        return self.reach * self.lengths / self.scales

    def contains(self, theta: Array) -> Array:
        def distance(point: Array) -> Array:
            offset = self.scales * (point - self.center)
            return jnp.linalg.norm(contract("ik,i->k", self.factor, offset))

        return jnp.vectorize(distance, signature="(d)->()")(theta) <= self.reach

    def extent(self, directions: Array) -> Interval:
        def along(c: Array) -> tuple[Array, Array, Array]:
            power = exponent(c / self.scales)  # The squares may be out of range.
            turned = contract("ij,j->i", self.inverse, rescale(c / self.scales, -power))
            length = rescale(root((turned**2).sum()), power)
            half_width = jnp.where(length == 0, jnp.minimum(self.reach, 0), self.reach * length)
            middle = contract("i,i->", c, self.center)
            return middle - half_width, middle + half_width, middle

        return Interval(*jnp.vectorize(along, signature="(d)->(),(),()")(directions))

    def box(self) -> Interval:
        return Interval(self.center - self.half_widths, self.center + self.half_widths, self.center)

    def volume(self) -> Array:
        stretches = jnp.maximum(self.reach, 0) / (self.scales * jnp.diag(self.factor))
        return jnp.exp(log_unit_ball(len(stretches)) + jnp.log(stretches).sum())


@program
def _measured(ellipsoid: Ellipsoid, *vectors: Array, method: Callable[..., Any]) -> Any:
    return method(_Factored.of(ellipsoid), *vectors)


def log_unit_ball(d: int) -> float:
    """The logarithm of its volume in d dimensions."""
    return d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)


def endpoints_of_ellipsoid(ellipsoid: Ellipsoid) -> Endpoints:
    """The box about an ellipsoid, and whether the ellipsoid itself holds 0.

    It is the image of the unit ball under diag(half-widths) · directionsᵀ.
    """
    factored = _Factored.of(ellipsoid)
    covered = factored.contains(jnp.zeros_like(ellipsoid.center))[None]
    directions = factored.inverse / factored.lengths[None]
    return Endpoints(*factored.box(), factored.half_widths, covered, covered, directions)


def diameter_and_mean_radius(
    directions: Float[Array, "... d d"], half_widths: Float[Array, "... d"]
) -> tuple[Array, Array]:
    """The longest chord, and the radius of a ball of the same volume.

    The volume itself would underflow for many parameters. What cannot be computed is inf.
    """
    widest = half_widths.max(-1)
    is_proper = (widest > 0) & (widest < jnp.inf)
    shares = jnp.where(is_proper[..., None], half_widths / widest[..., None], 1)
    stretched = directions * shares[..., None, :]
    longest = jnp.linalg.eigvalsh(contract("...ki,...kj->...ij", stretched, stretched))[..., -1]
    logarithm = jnp.log(shares).sum(-1) + jnp.linalg.slogdet(directions).logabsdet

    def scaled(size: Array) -> Array:
        size = jnp.where(is_proper, size * widest, widest)
        return jnp.where(jnp.isnan(size), jnp.inf, size).astype(half_widths.dtype)

    return scaled(2 * jnp.sqrt(longest)), scaled(jnp.exp(logarithm / shares.shape[-1]))

"""The anytime ellipsoid for several parameters. The steps are those of the manual's proof.

With X = φ(y - φᵀθ), S = ΣX and V = ΣXXᵀ, the true θ always has SᵀW⁻¹S ≤ b. Here W = V + P, and b is
log det(P⁻¹W) plus a constant for the level. P = s²P₀, where s² is the pilot's mean squared residual
at θ. With G = Σφφᵀ, r is the distance from the estimate θ̂ in the norm of G.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ...kernels.floats import contract
from ...kernels.scans import in_blocks, walk
from ...kernels.sharding import varying
from ...kernels.small_matrices import congruent, inverted, largest_eigenvalue, product
from ...method.scalar import Interval
from ...method.sides import Side
from .moments import Frame, Moments
from .sums import select

_PILOT_ROWS = 4  # For each column of z = (φ, y).
_RANK_ROUNDINGS = 64  # A column within so many roundings of the earlier ones adds no rank.
_BATCH = 1024  # So many rows are summed at once without compensation.
_REFINEMENTS = 3  # Of b and r, each by the other.
_FATTENING = 100  # Roundings for each parameter, with which even a thin ellipsoid has a `shape`.


class _Pilot(NamedTuple):
    """The first rows, which fix P. Their frame's inverse is 0 until they have ended."""

    rows: Array
    frame: Frame
    estimate: Float[Array, " d"]

    @property
    def has_ended(self) -> Array:
        return self.frame.inverse[0, 0] != 0

    def with_row(self, z: Array) -> "_Pilot":
        rows, (factor, inverse) = self.rows + (z != 0).any(), Frame.of(self.frame.factor, z)
        peaks, least = jnp.abs(factor).max(0), _RANK_ROUNDINGS * jnp.finfo(z.dtype).eps
        ends = (rows >= _PILOT_ROWS * len(z)) & (jnp.abs(jnp.diag(factor)) > least * peaks).all()
        units = jnp.where(peaks > 0, peaks, 1)[:-1]
        estimate = jnp.linalg.lstsq(factor[:, :-1] / units[None], factor[:, -1], least)[0] / units
        return _Pilot(rows, Frame(factor, jnp.where(ends, inverse, 0)), estimate)

    def in_frame(self, frame: Frame) -> Frame:
        """The factor of the mean zzᵀ of these rows, in another `frame`."""
        root = jnp.sqrt(self.rows.astype(self.estimate.dtype))
        factor = product(self.frame.factor, frame.inverse) / root
        return Frame(factor, product(frame.factor, self.frame.inverse) * root)


class VectorStream(NamedTuple):
    """All that the ellipsoid needs of the rows so far."""

    constant: Array  # That in b; or NaN, to make every result NaN.
    prior_rows: Array  # P₀ over the pilot's mean φφᵀ.
    pilot: _Pilot
    moments: Moments  # Of the later rows.

    @classmethod
    def empty(cls, risk: Array, prior_rows: Array, d: int) -> "VectorStream":
        frame = Frame(*jnp.zeros((2, d + 1, d + 1), risk.dtype))
        pilot = _Pilot(jnp.int32(0), frame, jnp.zeros(d, risk.dtype))
        return cls(-2 * jnp.log(risk), d * prior_rows, pilot, Moments.empty(frame))

    def with_rows(self, y: Array, phi: Array) -> "VectorStream":
        batches = in_blocks(jnp.column_stack([jnp.atleast_2d(phi), y]), _BATCH)
        return lax.scan(lambda stream, z: (stream.with_batch(z), None), self, batches)[0]

    def path(self, y: Array, phi: Array, side: Side) -> Interval:
        rows = jnp.column_stack([phi, y])[:, None]
        return walk(VectorStream.with_batch, lambda x: x.interval(side), self, rows)[1]

    def with_batch(self, z: Float[Array, "rows d+1"]) -> "VectorStream":
        """The pilot takes rows one by one until it ends, and the moments take the rest."""
        constant = jnp.where(jnp.isfinite(z).all(), self.constant, jnp.nan)
        z = jnp.where(jnp.isfinite(constant) & (z[:, :-1] != 0).any(1, keepdims=True), z, 0)
        taken, pilot = lax.while_loop(
            lambda x: (x[0] < len(z)) & ~x[1].has_ended,
            lambda x: (x[0] + 1, x[1].with_row(z[x[0]])),
            varying((jnp.int32(0), self.pilot), self),
        )
        frame = select(self.pilot.has_ended, self.moments.frame, pilot.frame)
        later = jnp.where(jnp.arange(len(z))[:, None] >= taken, z, 0)
        moments = self.moments._replace(frame=frame).with_rows(later)
        return self._replace(constant=constant, pilot=pilot, moments=moments)

    def interval(self, side: Side) -> Interval:
        center, spread, radius = self.outline()
        half_widths = radius * jnp.sqrt(jnp.diag(spread))
        return Interval(center - half_widths, center + half_widths, center)

    def ellipsoid(self) -> tuple[Array, Array, Array]:
        """The center, shape and radius. The radius allows for the rounding of the shape."""
        center, spread, radius = self.outline()
        half_widths = jnp.sqrt(jnp.diag(spread))
        scales = jnp.outer(half_widths, half_widths)
        shape = inverted(spread / scales)[0]
        rounding = 4 * jnp.finfo(shape.dtype).eps * jnp.trace(shape)
        return center, (shape + shape.T) / 2 / scales, radius + rounding

    def outline(self) -> tuple[Array, Array, Array]:
        """The center, the inverse of the shape, and a radius of 1, inf or NaN."""
        pilot, frame, second = self.pilot, self.moments.frame, self.moments.sums[0]
        d, info = len(pilot.estimate), jnp.finfo(second.dtype)
        identity, to_theta = jnp.eye(d, dtype=second.dtype), frame.inverse[:d] / frame.inverse[d, d]
        first = pilot.in_frame(frame)

        of_later, spread = _bound(self, first)
        spread = congruent(spread, to_theta[:, :d].T) * (1 + _FATTENING * d * info.eps * identity)
        is_in_range = jnp.isfinite(spread).all() & (jnp.diag(spread) > info.tiny / info.eps).all()
        is_bounded = pilot.has_ended & is_in_range

        # A loop may act on the estimate early, so until then it is from all rows.
        pooled = second + pilot.rows * product(first.factor.T, first.factor)
        of_all = _fit(pooled, ridge=info.eps * jnp.trace(pooled[:d, :d]) * identity)[0]
        center = -product(to_theta, jnp.where(is_bounded, of_later, of_all))
        center = jnp.where(pilot.has_ended, center, pilot.estimate)

        radius = jnp.where(is_bounded, identity[0, 0], jnp.inf)
        is_known = jnp.isfinite(self.constant) & jnp.isfinite(center).all()
        center, radius = (jnp.where(is_known, x, jnp.nan) for x in (center, radius))
        return center, jnp.where(is_bounded, spread, identity), radius


def _fit(second: Array, ridge: Array | float = 0) -> tuple[Array, Array]:
    """From Σzzᵀ: (-θ̂, 1), whose product with a row is its residual; and G⁻¹."""
    inverse = inverted(second[:-1, :-1] + ridge)[0]
    return jnp.append(-product(inverse, second[:-1, -1]), 1), inverse


def _bound(stream: VectorStream, first: Frame) -> tuple[Array, Float[Array, "d d"]]:
    """In the moments' frame: (-θ̂, 1), and the inverse shape of an ellipsoid about θ̂, or NaN."""
    moments, d = stream.moments, len(first.factor) - 1
    gram, (fit, inverse) = moments.sums[0][:d, :d], _fit(moments.sums[0])

    def largest(matrix: Array) -> Array:
        return largest_eigenvalue(product(inverse, matrix))

    # s is the length of `residuals` at θ̂, and changes by at most `slope` times r.
    first_gram, residuals = product(first.factor.T, first.factor), product(first.factor, fit)
    scale, prior = jnp.linalg.norm(residuals), stream.prior_rows * first_gram[:d, :d]
    slope = jnp.sqrt(largest(first_gram[:d, :d]) + jnp.finfo(fit.dtype).tiny)
    roots = jnp.sqrt(stream.prior_rows) * jnp.abs(jnp.diag(first.factor)[:d])
    constant = stream.constant - 2 * jnp.log(roots).sum()  # Less log det P₀.

    # Step 2: W is a quadratic in θ - θ̂.
    at_estimate = moments.weighted(jnp.outer(fit, fit)) + scale**2 * prior
    curvature = moments.weighted(jnp.pad(inverse, (0, 1))) + slope**2 * prior
    linear = moments.cubic(fit) + jnp.outer(prior.ravel(), product(first_gram, fit)[:d])
    linear = product(inverse, linear.reshape(d, -1)).reshape(d, d, d)
    a1 = jnp.sqrt(largest(contract("ijk,jil->kl", linear, linear)))
    a0, a2 = largest(at_estimate), largest(curvature)

    def largest_w(r: Array) -> Array:
        return at_estimate + 2 * r * a1 * gram + r**2 * curvature

    # Step 3: a bound on b at every θ. After a quiet pilot, the leverages would overflow.
    peak = jnp.abs(first.inverse).max()
    leverage = product(first.inverse / peak, first.inverse.T / peak)
    b = inverted(moments.weighted(leverage) + prior / peak / peak)[1] + 2 * d * jnp.log(peak)

    # Step 4. Rounding moves S by at most `blur` + `drift` r.
    errors = moments.rounding(inverse)
    blur, drift = (errors * jnp.abs(fit)).sum(), (errors[:d] * jnp.sqrt(jnp.diag(inverse))).sum()

    def farthest(b: Array) -> Array:
        lead, half = jnp.maximum(1 - drift, 0) ** 2 - b * a2, b * a1 + blur
        return jnp.where(lead > 0, (half + jnp.sqrt(half**2 + lead * b * a0)) / lead, jnp.nan)

    def refined(_: Array, b: Array) -> Array:
        r = farthest(b)
        least_scale = jnp.maximum(scale - slope * r, jnp.abs(first.factor[d, d]))
        return jnp.minimum(b, inverted(largest_w(r))[1] - 2 * d * jnp.log(least_scale) + constant)

    b = lax.fori_loop(0, _REFINEMENTS, refined, b + constant)
    r = farthest(b)
    error = blur + drift * r
    return fit, congruent((1 + error / r) * (b * largest_w(r) + error * r * gram), inverse)

"""The anytime interval for a scalar θ.

With X = φ(y - φθ), S = ΣX and V = ΣX², the manual proves these steps.

1. For λ > 0, Π(1 + tanh λX) is a martingale at the true θ, and it falls as θ grows.
2. It is at least exp(λS - λ²V/2).
3. Mix over a half-normal λ of precision ρ. By Ville's inequality, θ may be rejected as too low if
   S > 0 and S² ≥ (V + ρ) b, where b is log(1 + V/ρ) plus a constant for the level.
4. By step 1 every smaller θ is rejected too, so any θ that passes that test is a lower endpoint.
5. A ladder of larger ρ shares a twentieth of the risk, in case the first ρ proves far too small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from ...kernels.floats import rescale, to_ordinal
from ...kernels.hints import kernel
from ...kernels.scans import prefixes, walk
from ...method.scalar import Interval
from ...method.sides import Side
from .sums import StreamSums, select

_PILOT_ROWS = 8  # Without a scale, so many rows with φ ≠ 0 are spent on finding one.
_LEAST_SPREAD = 7  # While |φ| only rises, the pilot goes on until Σφ² is so many times φ².
_EXACT_FIT_ROUNDINGS = 8  # A pilot's residual within so many roundings of y is no sign of noise.
_ITERATIONS = 4
_RAISE = 1.002  # The iteration nears b from below, so it aims this much higher.
_SPARE = 1.0001  # The test must hold by this factor, which exceeds its own rounding.
_LADDER_SHARE = 0.05  # Of the risk. Rung k ≥ 1 has 256^(k+1) ρ, and 1/(k(k+1)) of this share.


class _Pilot(NamedTuple):
    """ρ, which is 0 until it is known, and what the estimate needs of the rows that gave it."""

    phi_unit: Array
    root_rho: Array  # In that unit, as is the weight.
    weight: Array
    estimate: Array


class ScalarStream(NamedTuple):
    """All that the interval needs of the rows so far."""

    one_sided: Array  # The constant in b, for each kind of interval.
    two_sided: Array
    prior_rows: Array  # ρ over the variance of X.
    pilot: _Pilot
    sums: StreamSums  # Of the pilot's rows until ρ is known, and then of the later rows alone.

    @classmethod
    def empty(cls, risk: Array, prior_rows: Array, scale: Array, estimate: Array) -> "ScalarStream":
        """A `scale` of 0 is unknown. The `estimate` is 0, or NaN to make every interval NaN."""
        zero = jnp.zeros_like(risk)
        pilot = _Pilot(zero + 1, scale * jnp.sqrt(prior_rows), zero, estimate)
        constants = _level_constant(risk), _level_constant(risk / 2)
        return cls(*constants, prior_rows, pilot, StreamSums.empty_like(risk))

    def with_rows(self, y: Array, phi: Array) -> "ScalarStream":
        rows = _informative(y, phi)
        if y.ndim == 0:
            return self.with_row(rows)
        return walk(ScalarStream.with_row, lambda _: None, self, rows, _after_each)[0]

    def path(self, y: Array, phi: Array, side: Side) -> Interval:
        rows = _informative(y, phi)
        return walk(ScalarStream.with_row, lambda x: x.interval(side), self, rows, _after_each)[1]

    @jax.jit
    def with_row(self, row: tuple[Array, Array]) -> "ScalarStream":
        """ρ must be fixed before any row is tested, so the sums start again once it is."""
        stream = self._replace(sums=self.sums.merged(StreamSums.of_row(*row)))
        is_open = self.pilot.root_rho == 0
        is_due, pilot = lax.cond(is_open, stream.as_pilot, lambda: (is_open, self.pilot))
        pilot = select(is_due, pilot, self.pilot)
        return self._replace(pilot=pilot, sums=stream.sums.forgotten(is_due))

    @jax.jit
    def as_pilot(self) -> tuple[Array, _Pilot]:
        """Whether the pilot is due to end with these sums, and what it then gives."""
        sums = self.sums
        a, root_c = sums.estimate.weight.value, jnp.sqrt(sums.vertex.weight.value)
        # The first rows of a smooth step would give a ρ that is far too small.
        spread = a / (sums.latest_phi / sums.phi_unit) ** 2  # So many of the latest make up Σφ².
        rows = jnp.where(sums.latest_phi < jnp.inf, spread, sums.rows.astype(a.dtype))
        root_v = jnp.hypot(sums.root_misfit, root_c * sums.gap)  # At θ̂.
        pilot = _Pilot(
            phi_unit=sums.phi_unit,
            root_rho=root_v * jnp.sqrt(self.prior_rows / rows),
            weight=a,
            estimate=self.pilot.estimate + sums.estimate.mean.value,  # The first is 0, or NaN.
        )
        rounding = _EXACT_FIT_ROUNDINGS * jnp.finfo(a.dtype).eps * jnp.abs(sums.vertex.mean.value)
        shows_noise = (sums.root_misfit > root_c * rounding) & (pilot.root_rho > 0)
        has_settled = (sums.rows >= _PILOT_ROWS) & (rows >= _LEAST_SPREAD)
        return (self.pilot.root_rho == 0) & has_settled & shows_noise, pilot

    def interval(self, side: Side) -> Interval:
        sums, pilot = self.sums, self.pilot
        a, c = sums.estimate.weight.value, sums.vertex.weight.value
        centre, rounding = sums.estimate.mean, sums.rounding
        root_v = sums.root_misfit + jnp.sqrt(c) * rounding
        change_of_unit = 2 * (_log2(pilot.phi_unit) - _log2(sums.phi_unit))
        root_rho, penalty = _best_rung(pilot.root_rho, change_of_unit, root_v)
        estimate = _pooled_estimate(pilot, sums)

        def endpoint(direction: int) -> Array:
            """At `rounding` + s√ρ/A from θ̂, so that S/√ρ is at least s there."""
            test = _OneSidedTest(
                minimum=1 + (root_v / root_rho) ** 2,
                curvature=c / a**2,
                vertex=(-direction * sums.gap - rounding) / root_rho * a,
                doubt=rounding / root_rho * a,
                constant=penalty + (self.two_sided if side == "both" else self.one_sided),
            )
            reach = rounding + test.endpoint() * root_rho / a  # √ρ/A alone may underflow.
            found = centre.value + (centre.lost + direction * reach)
            return jnp.where(jnp.isfinite(found), found, direction * jnp.inf)

        lower = -jnp.inf if side == "upper" else endpoint(-1)
        upper = jnp.inf if side == "lower" else endpoint(+1)
        is_known = jnp.isfinite(estimate)
        return Interval(*(jnp.where(is_known, x, jnp.nan) for x in (lower, upper, estimate)))


def _after_each(stream: ScalarStream, rows: tuple[Array, Array]) -> ScalarStream:
    """`with_row` for all rows at once: find the pilot's last row, and add up those after it."""
    places = jnp.arange(len(rows[0]), dtype=jnp.int32)
    so_far = stream._replace(sums=_totals(stream.sums, rows))
    is_due, pilots = so_far.as_pilot()
    last = jnp.where(is_due, places, len(places)).min()
    later = _totals(StreamSums.empty_like(stream.prior_rows), select(places > last, rows, (0, 0)))
    restarted = stream._replace(pilot=jax.tree.map(lambda x: x[last], pilots), sums=later)
    return select(places >= last, restarted, so_far)


@jax.jit
def _totals(start: StreamSums, rows: tuple[Array, Array]) -> StreamSums:
    return prefixes(StreamSums.merged, start, StreamSums.of_row(*rows))


@kernel
def _informative(y: Array, phi: Array) -> tuple[Array, Array]:
    """(y, φ), with zeros for a row that says nothing of θ, and a y of NaN for a faulty one."""
    info = jnp.finfo(y.dtype)
    is_faulty = ~(jnp.isfinite(y) & jnp.isfinite(phi))
    # A φ that fades in or out passes through values so faint that y/φ would overflow.
    is_faint = jnp.abs(phi) < info.tiny * jnp.clip(8 * jnp.abs(y), 1, 1 / info.eps)
    return jnp.where(is_faulty, jnp.nan, jnp.where(is_faint, 0, y)), jnp.where(is_faint, 0, phi)


def _pooled_estimate(pilot: _Pilot, sums: StreamSums) -> Array:
    """Σφy/Σφ² over the pilot's rows and the later ones, or 0 if every φ is zero."""
    unit = jnp.where(pilot.weight > 0, jnp.maximum(pilot.phi_unit, sums.phi_unit), sums.phi_unit)
    first = pilot.weight * jnp.minimum(pilot.phi_unit / unit, 1) ** 2
    later = sums.estimate.weight.value * (sums.phi_unit / unit) ** 2
    total = jnp.maximum(first + later, 1)
    return first / total * pilot.estimate + later / total * sums.estimate.mean.value


def _level_constant(risk: Array) -> Array:
    """b - log(1 + V/ρ), for one side that errs with a probability of at most `risk`."""
    alpha = jnp.minimum(2 * risk, 1)
    return -2 * jnp.log(alpha * ndtr(jnp.sqrt(-2 * jnp.log(alpha))))


def _log2(value: Array) -> Array:
    """A piecewise linear logarithm, which is exact at powers of two."""
    info = jnp.finfo(value.dtype)
    return to_ordinal(value).astype(value.dtype) * 2.0**-info.nmant - (info.maxexp - 1)


def _best_rung(root_rho: Array, power: Array, root_v: Array) -> tuple[Array, Array]:
    """√ρ of the rung that suits V, where rung 0 has `root_rho`·2^`power`; and what it adds to b.

    All rungs hold together, so the data may choose. This is the highest with V/ρ over 8.
    """
    rung = jnp.maximum(jnp.floor((_log2(root_v) - _log2(root_rho) - power - 1.5) / 4) - 1, 0)
    share = jnp.where(rung > 0, _LADDER_SHARE / (rung * (rung + 1)), 1 - _LADDER_SHARE)
    power += jnp.where(rung > 0, 4 * (rung + 1), 0)
    return rescale(root_rho, power.astype(jnp.int32)), -2 * jnp.log(share)


class _OneSidedTest(NamedTuple):
    """Step 3 for one side, as a function of s = S/√ρ, which grows with the distance from θ̂.

    V is a parabola in s. `doubt` is how far rounding may have moved its vertex.
    """

    minimum: Array
    curvature: Array
    vertex: Array
    doubt: Array
    constant: Array

    def variance(self, s: Array) -> Array:
        """An upper bound on 1 + V/ρ."""
        return self.minimum + self.curvature * (jnp.abs(s - self.vertex) + self.doubt) ** 2

    def boundary(self, s: Array) -> Array:
        """b."""
        return jnp.log(self.variance(s)) + self.constant

    def rejects(self, s: Array) -> Array:
        return (s > 0) & (s**2 > _SPARE * self.variance(s) * self.boundary(s))

    def crossing(self, b: Array) -> Array:
        """The least s > 0 with s² = (1 + V/ρ) b for a fixed b; negative or NaN if there is none."""
        vertex, steepness, floor = self.vertex - self.doubt, b * self.curvature, b * self.minimum
        discriminant = steepness * vertex**2 + (1 - steepness) * floor
        return (floor + steepness * vertex**2) / (jnp.sqrt(discriminant) + steepness * vertex)

    def endpoint(self) -> Array:
        """An s that is rejected, or else inf. By step 4 it need not be the least one."""
        # Fused into one chain, these steps would keep a CPU waiting on each root and logarithm.
        boundary, crossing = kernel(_OneSidedTest.boundary), kernel(_OneSidedTest.crossing)
        b = self.boundary(jnp.zeros_like(self.vertex))
        for _ in range(_ITERATIONS):
            b = boundary(self, crossing(self, b))
        s = crossing(self, _RAISE * b)
        return jnp.where(self.rejects(s), s, jnp.inf)

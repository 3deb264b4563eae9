"""Sums that grow with a stream of rows, and keep their digits.

`centring.py` chooses units and a centre for a whole series. A stream's future is unknown, so here
the units follow the rows so far, and compensated sums take the place of a centre. Each half is
summed alone, so a far value costs no digits in the halves that lack it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, UInt32

from ..support.integers import ceil_div
from .centring import choose_centre, in_theta_units, residuals, unit_powers
from .floats import power_of_two, ratio, rescale
from .half_sums import half_sums
from .hints import kernel, stored
from .packed_signs import WORD
from .platform import tuned, with_plain_derivative
from .sharding import varying
from .sums import Terms, add_compensated, unless_faint

_ALIGNMENT = 8  # A CPU moves arrays faster if they fill its vectors.


class Total(NamedTuple):
    """U = Σφy and A = Σφ² over each of some sets of rows, and what rounding has lost of them."""

    sums: Float[Array, "2 sets"]
    lost: Float[Array, "2 sets"]

    def extended(self, terms: Float[Array, "2 #sets"], gains: Bool[Array, " #sets"]) -> "Total":
        """With `terms` added to each set that `gains` them. No bit of another set changes."""
        new = add_compensated(self.sums, terms, self.lost)
        return Total(*(jnp.where(gains[None], *pair) for pair in zip(new, self, strict=True)))


def _error_of_ratio(additions: Array, dtype: DTypeLike) -> Array:
    """How far U/A may be off, as a share of itself, if like terms all round the same way.

    y, φy, φ² and the division round once each, by at most u. A compensated sum is off by at most
    2u, and by about u²/2 more for each addition.
    """
    u = jnp.finfo(dtype).eps / 2
    return 8 * u + additions.astype(dtype) * u**2


def _converted(total: Total, powers: Array) -> Total:
    """U and A, each times 2 to its power. Where A underflows U goes too, as in `unless_faint`."""
    first, second = power_of_two(powers[:, None], total.sums.dtype)
    is_faint = total.sums[1:] * first[1:] * second[1:] < jnp.finfo(first.dtype).tiny
    return Total(*(x * jnp.where(is_faint, 0, first) * second for x in total))


def _converted_if_needed(total: Total, powers: Array) -> Total:
    """Units seldom change, and a loop of no steps is free under `vmap`. The bandit gains 1.3."""
    steps = powers.any().astype(jnp.int32)
    first, start = varying((jnp.int32(0), total), total, powers)
    return lax.fori_loop(first, steps, lambda _, total: _converted(total, powers), start)


_in_new_units = with_plain_derivative(tuned(_converted, cpu=_converted_if_needed))


@functools.partial(kernel, static_argnums=4)
def _half_with_row(half: Total, terms: Array, signs: Array, bit: Array, is_plus: bool) -> Total:
    words = signs[: half.sums.shape[1]]
    return half.extended(terms, gains=(words if is_plus else ~words) & bit != 0)


_centre_of_batch = stored(choose_centre)  # Every use must see the same rounding of it.


class GrowingSums(NamedTuple):
    """The sums over all rows, and over the two halves of each sign vector."""

    peaks: Float[Array, "2"]  # The largest |y| and |φ| so far, which set the units of the sums.
    additions: Array  # How many times the sums have grown.
    whole: Total
    plus: Total
    minus: Total

    @staticmethod
    def zeros(sign_vectors: int, dtype: DTypeLike) -> "GrowingSums":
        """The sums of no rows. No two leaves share memory, so a caller may donate them."""

        def total(sets: int) -> Total:
            return Total(sums=jnp.zeros((2, sets), dtype), lost=jnp.zeros((2, sets), dtype))

        width = _ALIGNMENT * ceil_div(sign_vectors, _ALIGNMENT)
        return GrowingSums(
            peaks=jnp.zeros(2, dtype),
            additions=jnp.int32(0),
            whole=total(1),
            plus=total(width),
            minus=total(width),
        )

    @property
    def width(self) -> int:
        """The number of sign vectors, with a few to spare."""
        return self.plus.sums.shape[1]

    def with_row(
        self, y: Array, phi: Array, signs: UInt32[Array, " vectors"], row: Array, counts: Array
    ) -> "GrowingSums":
        """The sums with one more row, whose signs are bit `row` % 32 of `signs`, if it `counts`."""
        sums, y, phi = self._in_common_units(y, phi)
        terms = jnp.stack([phi * y, phi * phi])[:, None]
        bit = counts.astype(jnp.uint32) << (row % WORD).astype(jnp.uint32)
        return sums._replace(
            additions=sums.additions + counts.astype(jnp.int32),
            whole=sums.whole.extended(terms, gains=counts[None]),
            plus=_half_with_row(sums.plus, terms, signs, bit, True),
            minus=_half_with_row(sums.minus, terms, signs, bit, False),
        )

    def with_words(
        self, y: Array, phi: Array, signs: UInt32[Array, "words width"], counts: Array
    ) -> "GrowingSums":
        """The sums with 32 more rows for each word of `signs`, if any of them `counts`."""
        sums, y, phi = self._in_common_units(y, phi)
        centre, far = _centre_of_batch(y, phi)
        terms = Terms(moment=phi * residuals(y, phi, centre), energy=phi * phi)
        halves = half_sums(signs, terms, far)

        def extended(total: Total, moment: Array, energy: Array) -> Total:
            about_zero = jnp.stack([moment + centre * energy, energy])
            return total.extended(about_zero, gains=counts[None])

        return sums._replace(
            additions=sums.additions + counts.astype(jnp.int32),
            whole=extended(sums.whole, *(x.sum(keepdims=True) for x in terms)),
            plus=extended(sums.plus, halves.moment[0], halves.energy[0]),
            minus=extended(sums.minus, halves.moment[1], halves.energy[1]),
        )

    def to_theta(self, lower: Array, upper: Array, *, holds_estimate: bool) -> Float[Array, "3"]:
        """Two of the halves' U/A as endpoints, which allow for rounding, and the estimate."""
        estimate = ratio(*self.whole.sums[:, 0])
        slack = _error_of_ratio(self.additions, estimate.dtype)
        y_power, phi_power = unit_powers(*self.peaks)
        ends = in_theta_units(
            lower * (1 - slack * jnp.sign(lower)),
            upper * (1 + slack * jnp.sign(upper)),
            estimate,
            power=y_power - phi_power,
            far=jnp.array(True),
            holds_estimate=holds_estimate,
        )
        return jnp.where(jnp.isfinite(estimate), ends, jnp.nan)

    def _in_common_units(self, y: Array, phi: Array) -> tuple["GrowingSums", Array, Array]:
        """These sums and new rows, in units in which the sums of both are in range."""
        peaks = jnp.maximum(self.peaks, jnp.stack([abs(y).max(), abs(phi).max()]))
        y_before, phi_before = unit_powers(*self.peaks)
        y_power, phi_power = unit_powers(*peaks)
        y_change, phi_change = y_before - y_power, phi_before - phi_power
        powers = jnp.stack([y_change + phi_change, 2 * phi_change])
        sums = self._replace(
            peaks=peaks,
            whole=_in_new_units(self.whole, powers),
            plus=_in_new_units(self.plus, powers),
            minus=_in_new_units(self.minus, powers),
        )
        return sums, rescale(y, -y_power), unless_faint(rescale(phi, -phi_power))

"""Sums that grow with a stream of rows, and keep their digits.

`centring.py` chooses units and a centre for a whole series. A stream's future is unknown, so here
both follow the rows so far, and the sums are converted whenever they change. Each half has a
centre of its own, so a far value costs no digits in the halves that lack it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ..floats import ratio, rescale
from ..platform import stored
from .centring import choose_centre, residuals, unit_powers
from .scalar import Terms


class Total(NamedTuple):
    """Σφ(y - φ centre) and Σφ² over some rows, and what rounding has lost of the second."""

    centre: Array
    moment: Array
    energy: Array
    lost: Array

    @property
    def estimate(self) -> Array:
        """Σφy/Σφ², or 0 without energy."""
        return self.centre + ratio(self.moment, self.energy)

    def rescaled(self, y_power: Array, phi_power: Array) -> "Total":
        """The sums if y and φ are multiplied by these powers of two."""
        energy = rescale(self.energy, 2 * phi_power)
        return Total(
            centre=jnp.where(energy == 0, 0, rescale(self.centre, y_power - phi_power)),
            moment=rescale(self.moment, y_power + phi_power),
            energy=energy,
            lost=rescale(self.lost, 2 * phi_power),
        )

    def extended(self, terms: Terms, about: Array) -> "Total":
        """The sums with more `terms`, which are `about` a centre of their own."""
        centre = _next_centre(*lax.stop_gradient((self, terms, about)))
        old = self.moment - (centre - self.centre) * self.energy
        new = terms.moment - (centre - about) * terms.energy
        step = terms.energy + self.lost  # Kahan's sum: in float32 a plain one stops at 2²⁴ rows.
        energy = self.energy + step
        return Total(centre, old + new, energy, lost=step - (energy - self.energy))


@stored  # Any centre gives the same interval, but every use must see the same rounding of it.
def _next_centre(old: Total, terms: Terms, about: Array) -> Array:
    """The estimate from the old rows and the new."""
    moment = (old.moment + old.centre * old.energy) + (terms.moment + about * terms.energy)
    return ratio(moment, old.energy + terms.energy)


_centre_of_new_rows = stored(choose_centre)


class GrowingSums(NamedTuple):
    """The sums over all rows, and over the two halves of each sign vector."""

    y_peak: Array  # The largest magnitudes so far, which set the units of the other fields.
    phi_peak: Array
    whole: Total
    plus: Total
    minus: Total

    @staticmethod
    def zeros(sign_vectors: int, dtype: DTypeLike) -> "GrowingSums":
        """The sums of no rows. No two leaves share memory, so a caller may donate them."""

        def total(*shape: int) -> Total:
            return Total(*(jnp.zeros(shape, dtype) for _ in Total._fields))

        y_peak, phi_peak = jnp.zeros(2, dtype)
        return GrowingSums(y_peak, phi_peak, total(), total(sign_vectors), total(sign_vectors))

    @property
    def power(self) -> Array:
        """The power of two that is the unit of the estimates."""
        y_power, phi_power = unit_powers(self.y_peak, self.phi_peak)
        return y_power - phi_power

    def extended(
        self, y: Array, phi: Array, split: Callable[[Terms, Array], tuple[Terms, Terms]]
    ) -> "GrowingSums":
        """The sums with more rows.

        `split(terms, far)` adds up their terms over the (plus, minus) halves.
        """
        sums = self._in_units_for(y, phi)
        y_power, phi_power = unit_powers(sums.y_peak, sums.phi_peak)
        y, phi = rescale(y, -y_power), rescale(phi, -phi_power)

        centre, far = _centre_of_new_rows(y, phi)
        terms = Terms(moment=phi * residuals(y, phi, centre), energy=phi * phi)
        plus, minus = split(terms, far)
        return sums._replace(
            whole=sums.whole.extended(Terms(terms.moment.sum(), terms.energy.sum()), centre),
            plus=sums.plus.extended(plus, centre),
            minus=sums.minus.extended(minus, centre),
        )

    def _in_units_for(self, y: Array, phi: Array) -> "GrowingSums":
        """The same sums, in units in which the squares of the new rows do not overflow."""
        y_peak = jnp.maximum(self.y_peak, abs(y).max(initial=0))
        phi_peak = jnp.maximum(self.phi_peak, abs(phi).max(initial=0))
        old, new = unit_powers(self.y_peak, self.phi_peak), unit_powers(y_peak, phi_peak)
        y_power, phi_power = old[0] - new[0], old[1] - new[1]
        totals = (x.rescaled(y_power, phi_power) for x in (self.whole, self.plus, self.minus))
        return GrowingSums(y_peak, phi_peak, *totals)

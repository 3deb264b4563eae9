"""Sums that grow with a stream of rows, and keep their digits.

`centring.py` chooses units and a centre for a whole series. A stream's future is unknown, so here
both follow the rows so far, and the sums are converted whenever they change.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ..floats import ratio, rescale
from ..platform import stored
from .centring import Centred, residuals, unit_power
from .scalar import Terms


class Total(NamedTuple):
    """Σφ(y - φ centre) and Σφ² over some rows, and what rounding has lost of the second."""

    moment: Array
    energy: Array
    lost: Array

    def rescaled(self, y_power: Array, phi_power: Array) -> "Total":
        """The sums if y and φ are multiplied by these powers of two."""
        return Total(
            moment=rescale(self.moment, y_power + phi_power),
            energy=rescale(self.energy, 2 * phi_power),
            lost=rescale(self.lost, 2 * phi_power),
        )

    def extended(self, terms: Terms, shift: Array) -> "Total":
        """The sums with more `terms`, which are about a centre that has moved by `shift`."""
        moment = self.moment + (terms.moment - shift * self.energy)
        step = terms.energy + self.lost  # Kahan's sum: in float32 a plain one stops at 2²⁴ rows.
        energy = self.energy + step
        return Total(moment, energy, lost=step - (energy - self.energy))


@stored  # Any centre gives the same interval, but every sum must see the same rounding of it.
def _next_centre(centre: Array, whole: Total, y: Array, phi: Array) -> Array:
    """The estimate from the old rows and the new."""
    moment = whole.moment + centre * whole.energy + (phi * y).sum()
    return lax.stop_gradient(ratio(moment, whole.energy + (phi * phi).sum()))


class GrowingSums(NamedTuple):
    """The sums over all rows, and over the two halves of each sign vector."""

    y_peak: Array  # The largest magnitudes so far, which set the units of the other fields.
    phi_peak: Array
    centre: Array
    whole: Total
    plus: Total
    minus: Total

    @staticmethod
    def zeros(sign_vectors: int, dtype: DTypeLike) -> "GrowingSums":
        """The sums of no rows. No two leaves share memory, so a caller may donate them."""

        def total(*shape: int) -> Total:
            return Total(*(jnp.zeros(shape, dtype) for _ in Total._fields))

        y_peak, phi_peak, centre = jnp.zeros(3, dtype)
        halves = total(sign_vectors), total(sign_vectors)
        return GrowingSums(y_peak, phi_peak, centre, total(), *halves)

    def extended(
        self, y: Array, phi: Array, split: Callable[[Terms], tuple[Terms, Terms]]
    ) -> "GrowingSums":
        """The sums with more rows. `split` adds up their terms over the (plus, minus) halves."""
        sums = self._in_units_for(y, phi)
        y = rescale(y, -unit_power(sums.y_peak))
        phi = rescale(phi, -unit_power(sums.phi_peak))

        centre = _next_centre(sums.centre, sums.whole, y, phi)
        shift = centre - sums.centre
        terms = Terms(moment=phi * residuals(y, phi, centre), energy=phi * phi)
        plus, minus = split(terms)
        return sums._replace(
            centre=centre,
            whole=sums.whole.extended(Terms(terms.moment.sum(), terms.energy.sum()), shift),
            plus=sums.plus.extended(plus, shift),
            minus=sums.minus.extended(minus, shift),
        )

    def _in_units_for(self, y: Array, phi: Array) -> "GrowingSums":
        """The same sums, in units in which the squares of the new rows do not overflow."""
        y_peak = jnp.maximum(self.y_peak, abs(y).max(initial=0))
        phi_peak = jnp.maximum(self.phi_peak, abs(phi).max(initial=0))
        y_power = unit_power(self.y_peak) - unit_power(y_peak)
        phi_power = unit_power(self.phi_peak) - unit_power(phi_peak)
        centre = rescale(self.centre, y_power - phi_power)
        totals = (x.rescaled(y_power, phi_power) for x in (self.whole, self.plus, self.minus))
        return GrowingSums(y_peak, phi_peak, centre, *totals)

    def as_one_row(self) -> Centred:
        """The whole sums, with the centre and the units that lead back to θ."""
        power = unit_power(self.y_peak) - unit_power(self.phi_peak)
        return Centred(Terms(self.whole.moment, self.whole.energy), self.centre, power)

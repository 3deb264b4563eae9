"""A chunk's regressors and noise, a word at a time, for the methods that keep running sums.

They are in units in which φ² neither overflows nor underflows, and a `Frame` leads back from those.
The trajectories, or series, are always the last axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from ..core.linear.bases import Basis, axes_of, whitening
from ..distributions import Design
from ..distributions.base import is_built_in
from ..kernels import streams
from ..kernels.floats import contract, exponent, power_of_two, rescale, times
from ..kernels.packed_signs import WORD, in_words
from ..kernels.streams import Purpose
from .inputs import Inputs
from .rounding import Recovered
from .scenario import Scenario, design_rows, draw_rows
from .units import from_parameters, unless_out_of_range

Seeds = UInt32[Array, "2 series"]


class Frame(NamedTuple):
    """Parameter j lies along 2^powers[j] · axes[:, j] in the coordinates of the rows.

    `blur` is how far the rounding of y may have moved θ, in those coordinates.
    """

    axes: Float[Array, "d d"]
    powers: Int[Array, "d #series"]
    blur: Float[Array, "d #series"]


class Rows(NamedTuple):
    """The frame; and from a word's number, its regressors (32, d, series) and its noise."""

    frame: Frame
    of_word: Callable[[Array], tuple[Array, Float[Array, "32 series"]]]


def _each(function: Callable[[Array], Any], seeds: Seeds) -> Any:
    return jax.vmap(function, in_axes=1, out_axes=-1)(seeds)


def scenario_rows(seeds: Seeds, inputs: Inputs, basis: Basis | None, dtype: Any, x64: bool) -> Rows:
    """Rows in `dtype`, drawn as they are needed. A `Design` comes with its `basis`."""
    scenario = inputs.source
    assert isinstance(scenario, Scenario)
    law, typical = scenario.regressor, inputs.typical or from_parameters(scenario)
    sample, d = typical.phi.astype(dtype), typical.phi.shape[1]
    noise_power = exponent(typical.noise.astype(dtype))

    # Built-in columns are symmetric about zero, or constant, and so need only be scaled.
    is_scaled = basis is None and (d == 1 or is_built_in(law))
    if basis is not None:
        axes, powers = basis.axes, basis.powers
    elif is_scaled:
        axes, powers = jnp.eye(d, dtype=dtype), -exponent(sample, axis=0)
    else:
        matrix = whitening(sample, ridge=1e-4)  # A sample may miss a rare direction.
        axes, powers = axes_of(matrix)
    units = power_of_two(jnp.append(powers, -noise_power), dtype)

    def of_word(number: Array) -> tuple[Array, Array]:
        def places(seed: Array) -> Array:
            assert isinstance(law, Design)
            return design_rows(streams.derive(seed, Purpose.REGRESSOR, number), law, number)

        with jax.enable_x64(x64):
            phi, noise = _each(lambda seed: draw_rows(seed, scenario, number), seeds)
            chosen = None if basis is None else _each(places, seeds)
        if basis is not None:
            phi = basis.rows[chosen].swapaxes(1, 2)
        phi, noise = phi.astype(dtype).reshape(WORD, d, -1), noise.astype(dtype)
        if not is_built_in(law):
            phi = unless_out_of_range(phi, typical)
        if is_scaled:
            phi = times(phi, units[None, :d, None])
        elif basis is None:
            phi = contract("tis,ij->tjs", phi, matrix)
        return phi, times(noise, units[d])

    return Rows(Frame(axes, (powers + noise_power)[:, None], jnp.zeros((d, 1), dtype)), of_word)


class Held(NamedTuple):
    """A process's whole trajectories, in the units of `frame`, and where their noise is lost."""

    frame: Frame
    phi: Float[Array, "words 32 d series"]
    noise: Float[Array, "words 32 series"]
    is_lost: Bool[Array, "n series"]

    def rows(self) -> Rows:
        def of_word(number: Array) -> Any:
            return tuple(jnp.take(x, number, 0, mode="clip") for x in (self.phi, self.noise))

        return Rows(self.frame, of_word)


def hold(
    phi: Float[Array, "series n d"],
    recovered: Recovered,
    theta_error: Array,
    unit_powers: Callable[[Array, Array], tuple[Array, Array]],
) -> Held:
    """Each trajectory in units of its own, which `unit_powers(noise, phi)` chooses."""

    def of_one(phi: Array, found: Recovered) -> tuple[Array, ...]:
        noise_power, phi_powers = unit_powers(found.noise, phi)
        powers = noise_power - phi_powers
        blur = jnp.where(found.is_slight, rescale(theta_error, -powers), 0)
        phi, noise = rescale(phi, -phi_powers[None]), rescale(found.noise, -noise_power)
        return powers, blur, in_words(phi), in_words(noise), found.is_lost

    powers, blur, *rows = jax.vmap(of_one, out_axes=-1)(phi, recovered)
    return Held(Frame(jnp.eye(phi.shape[-1], dtype=phi.dtype), powers, blur), *rows)

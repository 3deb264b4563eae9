"""The first stage: keys give signs, and the terms φw and φ² of each row, where w is the noise.

Only this stage knows the scenario. It works in units in which φ² neither overflows nor underflows,
and a `Frame` leads back from them. The trajectories, or series, are always the last axis.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from ...core.linear.bases import Basis, axes_of, whitening
from ...core.linear.doubts import has_far_values, least_visible
from ...core.perturbations import draw_priority, draw_word, wins_ties
from ...distributions import Design
from ...distributions.base import is_built_in
from ...kernels import streams
from ...kernels.floats import contract, exponent, power_of_two, rescale, times
from ...kernels.packed_signs import in_words
from ...kernels.streams import Purpose
from ...kernels.sums.scalar import Terms
from ...kernels.sums.vector import packed_products
from ..blocks import Blocks
from ..draws import trajectories_of
from ..job import Drawing, Inputs, Work
from ..process import TracedProcess, Trajectory
from ..rounding import recover_noise
from ..scenario import Scenario, design_rows, draw_rows
from ..units import from_parameters, unless_out_of_range

Seeds = UInt32[Array, "2 series"]

# A process's largest regressor is put this many bits above 1, to leave room for much smaller ones.
_HEADROOM = 40


class Frame(NamedTuple):
    """Parameter j lies along 2^powers[j] · axes[:, j] in the coordinates of the terms.

    `blur` is how far the rounding of y may have moved θ, in those coordinates.
    """

    axes: Float[Array, "d d"]
    powers: Int[Array, "d series"]
    blur: Float[Array, "d series"]


class Signs(NamedTuple):
    """Which sign vectors win ties, and the signs of a word from its number."""

    wins: Bool[Array, "vectors series"]
    of_word: Callable[[Array], UInt32[Array, "vectors series"]]


class Data(NamedTuple):
    """The frame, and a word's terms from its number: `Terms`, or for a vector `packed_products`."""

    frame: Frame
    of_word: Callable[[Array], Any]


def seeds_of(key: Array, indices: Int[Array, " series"]) -> Seeds:
    """The seeds of the trajectories with these numbers."""
    return jax.vmap(lambda j: streams.folded_seed(key, j), out_axes=1)(indices)


def _each(function: Callable[[Array], Any], seeds: Seeds) -> Any:
    return jax.vmap(function, in_axes=1, out_axes=-1)(seeds)


def draw_signs(seeds: Seeds, blocks: Blocks | None, m: int, pinned: bool) -> Signs:
    """The paper's Table 1, for each series."""

    def word_of_one(number: Array, seed: Array) -> Array:
        draw = functools.partial(draw_word, seed, m=m, pinned=pinned)
        return draw(number) if blocks is None else blocks.word(draw, number)

    wins = wins_ties(_each(lambda seed: draw_priority(seed, m), seeds))
    return Signs(wins, lambda number: _each(functools.partial(word_of_one, number), seeds))


def _terms(phi: Array, noise: Array) -> Any:
    return Terms(phi * noise, phi * phi) if phi.ndim == noise.ndim else packed_products(phi, noise)


def _column_basis(scenario: Scenario, phi: Float[Array, "rows d"]) -> Array:
    """W, such that the columns of φW are of size 1 and far from collinear, from typical rows."""
    if is_built_in(scenario.regressor):  # These are symmetric about zero, or constant.
        return rescale(jnp.eye(phi.shape[1], dtype=phi.dtype), -exponent(phi, axis=0)[None])
    return whitening(phi, ridge=1e-4)  # A sample may miss a rare direction.


def draw_scenario(
    seeds: Seeds, inputs: Inputs, basis: Basis | None, work: Work, drawing: Drawing
) -> Data:
    """A scenario's rows, drawn as they are needed. A `Design` comes with its `basis`."""
    scenario = inputs.source
    assert isinstance(scenario, Scenario)

    def widened(values: Any) -> Any:
        return jax.tree.map(lambda x: x.astype(work.sum_dtype), values)

    typical = widened(inputs.typical or from_parameters(scenario))
    noise_power = exponent(typical.noise)
    if work.d is None:
        axes, powers = jnp.ones((1, 1), work.sum_dtype), -exponent(typical.phi, axis=0)
    elif basis is None:
        matrix = _column_basis(scenario, typical.phi)
        axes, powers = axes_of(matrix)
    else:
        axes, powers = basis.axes, basis.powers
    units = power_of_two(jnp.stack([powers[0], -noise_power]), work.sum_dtype)

    def whitened_rows(number: Array, design: Design, rows: Array) -> Array:
        def of_one(seed: Array) -> Array:
            with jax.enable_x64(drawing.x64):
                places = design_rows(
                    streams.derive(seed, Purpose.REGRESSOR, number), design, number
                )
            return rows[places]

        return _each(of_one, seeds)

    def of_word(number: Array) -> Any:
        with jax.enable_x64(drawing.x64):
            drawn = _each(lambda seed: draw_rows(seed, scenario, number), seeds)
        phi, noise = widened(drawn)
        if not is_built_in(scenario.regressor):
            phi = unless_out_of_range(phi, typical)
        if work.d is None:
            phi = times(phi, units[0])
        elif basis is not None and isinstance(scenario.regressor, Design):
            phi = whitened_rows(number, scenario.regressor, basis.rows)
        elif is_built_in(scenario.regressor):
            phi = phi * jnp.diagonal(matrix)[None, :, None]
        else:
            phi = contract("tis,ij->tjs", phi, matrix)
        return _terms(phi, times(noise, units[1]))

    shape = (len(axes), seeds.shape[1])
    powers = jnp.broadcast_to((powers + noise_power)[:, None], shape)
    return Data(Frame(axes, powers, jnp.zeros(shape, work.sum_dtype)), of_word)


class Held(NamedTuple):
    """A process's whole trajectories, in the units of `frame`, and where their noise is lost."""

    frame: Frame
    phi: Float[Array, "words 32 ... series"]
    noise: Float[Array, "words 32 series"]
    is_lost: Bool[Array, "n series"]

    def data(self) -> Data:
        def of_word(number: Array) -> Any:
            return _terms(*(jnp.take(x, number, 0, mode="clip") for x in (self.phi, self.noise)))

        return Data(self.frame, of_word)


def draw_process(
    key: Array, indices: Int[Array, " series"], process: TracedProcess, work: Work, drawing: Drawing
) -> Held:
    """The trajectories with these numbers, each in units of its own."""
    theta = jnp.atleast_1d(process.theta).astype(work.sum_dtype)

    def of_one(data: Trajectory) -> tuple[Array, ...]:
        noise, _, is_lost, is_slight = recover_noise(data, theta, work.sum_dtype)
        phi = data.phi.astype(work.sum_dtype).reshape(len(noise), -1)
        phi_powers, noise_power = exponent(phi, axis=0), exponent(noise)
        if work.d is None:
            phi_powers -= _HEADROOM
        else:
            noise = jnp.where(has_far_values(phi, least_visible(work.sum_dtype)), jnp.nan, noise)
        powers = noise_power - phi_powers
        error = float(jnp.finfo(work.dtype).eps) * jnp.abs(rescale(theta, -powers))
        phi, noise = rescale(phi, -phi_powers[None]), rescale(noise, -noise_power)
        phi = phi[:, 0] if work.d is None else phi
        return powers, jnp.where(is_slight, error, 0), in_words(phi), in_words(noise), is_lost

    with jax.enable_x64(drawing.x64):
        _, data = trajectories_of(process, key, indices, process.n)
    powers, blur, *rows = jax.vmap(of_one, out_axes=-1)(data)
    return Held(Frame(jnp.eye(len(theta), dtype=work.sum_dtype), powers, blur), *rows)

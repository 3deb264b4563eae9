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
from ..job import Drawing, Work
from ..process import TracedProcess
from ..scenario import Scenario, design_rows, draw_rows, rows_from

Seeds = UInt32[Array, "2 series"]

# A process's largest regressor is put this many bits above 1, to leave room for much smaller ones.
_HEADROOM = 40
_NO_DIGITS = 0.5  # With rounding of this share of the noise, the data are not the process's.
_SLIGHT = 0.05  # Of a standard error. Ties within more than this would hide a true miss.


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


def _column_basis(scenario: Scenario, typical: Callable[[int], tuple[Array, Array]]) -> Array:
    """W, such that the columns of φW are of size 1 and far from collinear."""
    phi = typical(0)[0]
    if is_built_in(scenario.regressor):  # These are symmetric about zero, or constant.
        return rescale(jnp.eye(phi.shape[1], dtype=phi.dtype), -exponent(phi, axis=0)[None])
    # A sample may miss a rare direction, which must not be blown up.
    return whitening(jnp.concatenate([phi, typical(1)[0]]), ridge=1e-4)


def draw_scenario(
    seeds: Seeds, scenario: Scenario, basis: Basis | None, work: Work, drawing: Drawing
) -> Data:
    """A scenario's rows, drawn as they are needed. A `Design` comes with its `basis`."""

    def as_the_caller_draws(draw: Callable[[], Any]) -> Any:
        with jax.enable_x64(drawing.x64):
            drawn = draw()
        return jax.tree.map(lambda x: x.astype(work.sum_dtype), drawn)

    @functools.cache
    def typical(word: int) -> tuple[Array, Array]:
        """One fixed draw sets the units."""
        fixed = [jnp.array([i, i + word], jnp.uint32) for i in range(2)]
        return as_the_caller_draws(lambda: rows_from(fixed, scenario, jnp.int32(word)))

    noise_power = exponent(typical(0)[1])
    if work.d is None:
        axes, powers = jnp.ones((1, 1), work.sum_dtype), -exponent(typical(0)[0])[None]
    elif basis is None:
        matrix = _column_basis(scenario, typical)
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
        phi, noise = as_the_caller_draws(
            lambda: _each(lambda seed: draw_rows(seed, scenario, number), seeds)
        )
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
    """A process's whole trajectories, in the units of `frame`."""

    frame: Frame
    phi: Float[Array, "words 32 ... series"]
    noise: Float[Array, "words 32 series"]

    def data(self) -> Data:
        def of_word(number: Array) -> Any:
            return _terms(*(jnp.take(x, number, 0, mode="clip") for x in (self.phi, self.noise)))

        return Data(self.frame, of_word)


def draw_process(
    key: Array, indices: Int[Array, " series"], process: TracedProcess, work: Work, drawing: Drawing
) -> Held:
    """The trajectories with these numbers, each in units of its own."""
    theta = jnp.atleast_1d(process.theta).astype(work.sum_dtype)

    def of_one(index: Array) -> tuple[Array, ...]:
        with jax.enable_x64(drawing.x64):
            y, phi, _ = process.trajectory(jax.random.fold_in(key, index))
        y, phi = y.astype(work.sum_dtype), phi.astype(work.sum_dtype).reshape(len(y), -1)
        parts = [phi[:, j] * theta[j] for j in range(len(theta))]
        noise = y - functools.reduce(jnp.add, parts)
        # The rounding of y, as a share of the noise. With no noise at all it is NaN, and harmless.
        eps, noise_size = float(jnp.finfo(work.dtype).eps), jnp.abs(noise).mean()
        rounding = (
            eps * sum(jnp.abs(x).mean() for x in parts) / jnp.where(noise_size, noise_size, jnp.nan)
        )
        noise = jnp.where(rounding > _NO_DIGITS, jnp.nan, noise)
        may_blur = rounding * len(y) ** 0.5 < _SLIGHT
        phi_powers, noise_power = exponent(phi, axis=0), exponent(noise)
        if work.d is None:
            phi_powers -= _HEADROOM
        else:
            noise = jnp.where(has_far_values(phi, least_visible(work.sum_dtype)), jnp.nan, noise)
        powers = noise_power - phi_powers
        blur = jnp.where(may_blur, eps * jnp.abs(rescale(theta, -powers)), 0)
        phi = rescale(phi, -phi_powers[None])
        phi = phi[:, 0] if work.d is None else phi
        return powers, blur, in_words(phi), in_words(rescale(noise, -noise_power))

    powers, blur, phi, noise = jax.vmap(of_one, out_axes=-1)(indices)
    return Held(Frame(jnp.eye(len(theta), dtype=work.sum_dtype), powers, blur), phi, noise)

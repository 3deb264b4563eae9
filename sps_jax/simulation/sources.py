"""What draws a simulation's data: a `Scenario` word by word, or a `Process` all at once.

Both give a chunk's `Rows`, in units in which φ² neither overflows nor underflows, and a `Frame`
leads back from those. The trajectories, or series, are always the last axis.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ..callables import Digest, Fingerprint, Traced
from ..distributions import Cauchy, Design, StudentT
from ..distributions.base import is_built_in
from ..kernels import centring, streams
from ..kernels.floats import contract, exponent, power_of_two, rescale, times
from ..kernels.hints import stored
from ..kernels.packed_signs import WORD, in_words, word_count
from ..regions.linear.bases import Basis, axes_of, whitening
from ..regions.linear.doubts import Conditioning, has_far_values, least_visible
from ..support import checks
from .process import Process, Trajectory, trace_process
from .rounding import Grade, grade_rows, recover_noise
from .scenario import (
    Scenario,
    canonical,
    check_theta,
    design_rows,
    fingerprint_of,
    has_only_built_ins,
    row_seeds,
    rows_from,
)
from .units import Typical, from_draws, from_parameters, unless_out_of_range


class Frame(NamedTuple):
    """Parameter j lies along 2^powers[j] · axes[:, j] in the coordinates of the rows.

    `blur` is how far the rounding of y may have moved θ, in those coordinates.
    """

    axes: Float[Array, "d d"]
    powers: Int[Array, "d #series"]
    blur: Float[Array, "d #series"]


class Rows(NamedTuple):
    """From a word's number, `of_word` gives its regressors (32, d, series) and its noise.

    If that comes from a rounded y, `rounding` has the grade of each prefix.
    """

    frame: Frame
    of_word: Callable[[Array], tuple[Array, Float[Array, "32 series"]]]
    rounding: Int[Array, "n 1 series"] | None = None


def keys_of(key: Array, indices: Array) -> Array:
    """Those of a simulation's trajectories with these numbers."""
    return jax.vmap(lambda j: jax.random.fold_in(key, j))(indices)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ScenarioSource:
    """Independent rows, which are drawn as they are needed.

    Attributes:
        mark: Stands for the code of a caller's distributions.
        x64: The caller's setting, which the draws keep.
        typical: The size of their values, once it has been measured.
        basis: For a `Design`, the coordinates to give its rows in.
    """

    scenario: Scenario
    mark: Fingerprint
    x64: bool = dataclasses.field(metadata={"static": True})
    typical: Typical | None = None
    basis: Basis | None = None

    held_rows = 0  # How many must be drawn at once.
    has_instruments = rounds_y = False

    @property
    def theta(self) -> Array:
        return jnp.asarray(self.scenario.theta)

    @property
    def conditioning(self) -> Conditioning:
        law = self.scenario.regressor
        if isinstance(law, Design):
            return Conditioning.RESAMPLED if law.resample else Conditioning.WHITENED
        columns = law if isinstance(law, tuple) else (law,)
        is_light = is_built_in(law) and not any(isinstance(x, Cauchy | StudentT) for x in columns)
        return Conditioning.SAFE if is_light else Conditioning.SCALED

    def code(self, key: Array) -> list[Digest]:
        """The lowered programs of whatever the caller wrote."""
        if has_only_built_ins(self.scenario):
            return []
        seeds = np.zeros((2, 2), np.uint32)
        return [Digest(rows_from, seeds, self.scenario, np.int32(0), lowered=True)]

    def with_units(self) -> Self:
        """Ready to give `rows`."""
        if has_only_built_ins(self.scenario):
            return self
        return dataclasses.replace(self, typical=from_draws(self.scenario, self.mark))

    def trajectory(self, key: Array, n: int, dtype: Any) -> Trajectory:
        """The first n rows that `key` draws, with y formed in `dtype`."""
        with jax.enable_x64(self.x64):
            numbers = jnp.arange(word_count(n), dtype=jnp.int32)
            seeds = row_seeds(streams.seed_of(key), numbers)
            words = jax.vmap(rows_from, (1, None, 0))(seeds, self.scenario, numbers)
        phi, noise = (lax.collapse(x, 0, 2)[:n].astype(dtype) for x in words)
        theta = self.theta.astype(dtype)
        signal = contract("td,d->t", phi, theta) if theta.ndim else phi * theta
        return Trajectory(signal + noise, phi)

    def trajectories(self, keys: Array, n: int, dtype: Any) -> Trajectory:
        """`trajectory` for each key, which is the first axis."""
        return jax.vmap(lambda key: self.trajectory(key, n, dtype))(keys)

    def rows(self, key: Array, indices: Array, dtype: Any) -> Rows:
        """Those of the trajectories with these numbers, in `dtype`."""
        scenario, basis, seeds = self.scenario, self.basis, streams.folded_seeds(key, indices)
        law, typical = scenario.regressor, self.typical or from_parameters(scenario)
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
            for_each_series = functools.partial(jax.vmap, in_axes=(1, None, None), out_axes=-1)
            own_seeds = row_seeds(seeds, number)
            with jax.enable_x64(self.x64):
                phi, noise = for_each_series(rows_from)(own_seeds, scenario, number)
                if basis is not None and isinstance(law, Design):
                    places = for_each_series(design_rows)(own_seeds[0], law, number)
                    phi = basis.rows[places].swapaxes(1, 2)
            phi, noise = phi.astype(dtype).reshape(WORD, d, -1), noise.astype(dtype)
            if not is_built_in(law):
                phi = unless_out_of_range(phi, typical)
            if is_scaled:
                phi = times(phi, units[:, None, :d, None])
            elif basis is None:
                phi = contract("tis,ij->tjs", phi, matrix)
            return phi, times(noise, units[:, d])

        return Rows(Frame(axes, (powers + noise_power)[:, None], jnp.zeros((d, 1), dtype)), of_word)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProcessSource:
    """Whole trajectories from a caller's function. Its methods are those of `ScenarioSource`."""

    theta: Array
    tracers: list[Array]  # What the function closes over, so that JAX's transformations see it.
    draw: Traced = dataclasses.field(metadata={"static": True})
    has_instruments: bool = dataclasses.field(metadata={"static": True})
    held_rows: int = dataclasses.field(metadata={"static": True})
    x64: bool = dataclasses.field(metadata={"static": True})

    rounds_y, conditioning = True, Conditioning.SCALED

    def code(self, key: Array) -> list[Digest]:
        return [Digest(self._drawn, key, lowered=True)]

    def with_units(self) -> Self:
        return self

    def _drawn(self, key: Array) -> Trajectory:
        return Trajectory(*(jnp.asarray(x, self.theta.dtype) for x in self.draw(self.tracers, key)))

    def _each_drawn(self, keys: Array) -> Trajectory:
        """Under `vmap`, an rbg generator would use the first key for all."""
        if jax.random.key_impl(keys) == "threefry2x32":
            return jax.vmap(self._drawn)(keys)
        if self.tracers:  # A `sequential_vmap` has no reverse mode.
            return lax.map(self._drawn, keys)
        one_by_one = jax.custom_batching.sequential_vmap(ProcessSource._drawn)
        return jax.vmap(one_by_one, (None, 0))(self, keys)

    def trajectory(self, key: Array, n: int, dtype: Any) -> Trajectory:
        return self._drawn(key)

    def trajectories(self, keys: Array, n: int, dtype: Any) -> Trajectory:
        # Stored, a regressor that is the same for all is not a large constant for XLA to fold.
        with jax.enable_x64(self.x64):
            return stored(lambda keys: self._each_drawn(keys))(keys)

    def _in_own_units(self, data: Trajectory, dtype: Any) -> tuple[Array, ...]:
        """A trajectory's powers and blur, as in a `Frame`; its φ and its noise; and its grades."""
        recovered = recover_noise(data, self.theta, dtype)
        phi, noise = data.phi.astype(dtype).reshape(len(data.y), -1), recovered.noise
        if self.theta.ndim:
            noise_power, phi_powers = exponent(noise), exponent(phi, axis=0)
            noise = jnp.where(has_far_values(phi, least_visible(dtype)), jnp.nan, noise)
        else:  # The units of `interval`.
            noise_power, phi_power = centring.unit_powers(noise, phi)
            phi_powers = phi_power[None]
        scaled_phi, scaled_noise = rescale(phi, -phi_powers[None]), rescale(noise, -noise_power)
        is_faint = centring.is_faint(noise, phi, scaled_noise, scaled_phi)
        grades = jnp.where(is_faint, np.int8(Grade.FAINT), grade_rows(phi, recovered))

        powers = noise_power - phi_powers
        error = float(jnp.finfo(data.y.dtype).eps) * jnp.abs(self.theta.astype(dtype).ravel())
        blur = rescale(lax.stop_gradient(error), -powers)
        return powers, blur, in_words(scaled_phi), in_words(scaled_noise), grades[:, None]

    def rows(self, key: Array, indices: Array, dtype: Any) -> Rows:
        data = self.trajectories(keys_of(key, indices), self.held_rows, dtype)
        in_own_units = jax.vmap(lambda x: self._in_own_units(x, dtype), out_axes=-1)
        powers, blur, phi, noise, grades = in_own_units(data)

        def of_word(number: Array) -> Any:
            return tuple(jnp.take(x, number, 0, mode="clip") for x in (phi, noise))

        return Rows(Frame(jnp.eye(self.theta.size, dtype=dtype), powers, blur), of_word, grades)


Source = ScenarioSource | ProcessSource


def source_of(scenario: Scenario | Process, key: Array, n: int, pinned: bool) -> Source:
    """What draws n rows of a caller's scenario, which is checked."""
    if isinstance(scenario, Process):
        theta, (draw, tracers, shapes) = trace_process(scenario, key, n)
        source = ProcessSource(theta, tracers, draw, len(shapes) == 3, n, checks.x64_is_on())
        check_theta(source, pinned)
        return source
    scenario = canonical(scenario)
    check_theta(scenario, pinned)
    return ScenarioSource(scenario, fingerprint_of(scenario), checks.x64_is_on())

"""Linear filters along the first axis, from rest. A `tail` is a monic polynomial after its 1."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .platform import Schedule, by_platform
from .sharding import varying


def delayed(signal: Array, steps: int) -> Array:
    """q^-steps signal."""
    steps = min(steps, len(signal))
    padding = [(steps, 0)] + [(0, 0)] * (signal.ndim - 1)
    return jnp.pad(signal[: len(signal) - steps], padding)


@functools.partial(jax.jit, static_argnums=2)
def weighted_past(weights: Array, signal: Array, first: int = 1) -> Array:
    """Σ weights[k] · signal[t - first - k]."""
    terms = (weights[k] * delayed(signal, first + k) for k in range(len(weights)))
    return sum(terms, jnp.zeros_like(signal))


def multiply(tail: Array, signal: Array) -> Array:
    """(1 + tail[0] q⁻¹ + ...) signal."""
    return signal + weighted_past(tail, signal)


def _step_by_step(signal: Array, tail: Array) -> Array:
    """In place, in one buffer: a carry for each past value would be copied at every step."""
    order = len(tail)

    def step(t: Array, outputs: Array) -> Array:
        window = lax.dynamic_slice_in_dim(outputs, t, order + 1, allow_negative_indices=False)
        value = window[order] - sum(tail[k] * window[order - 1 - k] for k in range(order))
        return lax.dynamic_update_index_in_dim(
            outputs, value, t + order, 0, allow_negative_indices=False
        )

    padded = jnp.pad(signal, [(order, 0)] + [(0, 0)] * (signal.ndim - 1))
    return lax.fori_loop(0, len(signal), step, varying(padded, tail))[order:]


def _by_doubling(signal: Array, tail: Array) -> Array:
    """In logarithmic depth: 1/A(q) = A(-q)/A₂(q²), and so on until the lags pass the end."""
    powers = np.arange(len(tail) + 1)
    alternating = ((-1.0) ** powers).astype(tail.dtype)
    # The coefficient of q^-2k in A(q) A(-q) is Σ a_i a_j (-1)^j over i + j = 2k.
    squaring = (np.add.outer(powers, powers) == 2 * powers[:, None, None]) * alternating[None, None]
    times = jnp.arange(len(signal))

    def double(stage: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        signal, whole = state
        earlier = (
            jnp.take(signal, times - (k << stage), 0, mode="clip")
            * (times >= k << stage).astype(signal.dtype).reshape(-1, *[1] * (signal.ndim - 1))
            for k in powers[1:].tolist()
        )
        terms = (weight * x for weight, x in zip((alternating * whole)[1:], earlier, strict=True))
        return sum(terms, signal), (squaring * whole[None, :, None] * whole[None, None]).sum((1, 2))

    start = varying((signal, jnp.pad(tail, (1, 0), constant_values=1)), signal, tail)
    return lax.fori_loop(0, (len(signal) - 1).bit_length(), double, start, unroll=True)[0]


@jax.jit
def divide(signal: Array, tail: Array) -> Array:
    """signal / (1 + tail[0] q⁻¹ + ...)."""
    if not len(tail):
        return signal
    methods = {Schedule.CPU: _step_by_step, Schedule.ACCELERATOR: _by_doubling}
    return by_platform(lambda schedule: methods[schedule](signal, tail))

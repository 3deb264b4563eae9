"""Linear filters along the first axis, from rest. A `tail` is a monic polynomial after its 1."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .loops import at_index, put_at_index
from .platform import tuned
from .sharding import varying

_BLOCK = 16  # Time steps that an accelerator takes in one turn of its loop.


def _after_zeros(signal: Array, count: int) -> Array:
    return jnp.pad(signal, [(count, 0)] + [(0, 0)] * (signal.ndim - 1))


def delayed(signal: Array, steps: int) -> Array:
    """z^-steps signal."""
    return _after_zeros(signal, steps)[: len(signal)]


@functools.partial(jax.jit, static_argnums=2)
def weighted_past(weights: Array, signal: Array, first: int = 1) -> Array:
    """Σ weights[k] · signal[t - first - k]."""
    terms = (weights[k] * delayed(signal, first + k) for k in range(len(weights)))
    return sum(terms, jnp.zeros_like(signal))


def multiply(tail: Array, signal: Array) -> Array:
    """(1 + tail[0] z⁻¹ + ...) signal."""
    return signal + weighted_past(tail, signal)


def _step_by_step(signal: Array, tail: Array, live: Array) -> Array:
    """In place, in one buffer: a carry for each past value would be copied at every step."""
    order = len(tail)

    def step(t: Array, outputs: Array) -> Any:
        window = lax.dynamic_slice_in_dim(outputs, t, order + 1, allow_negative_indices=False)
        value = window[order] - sum(tail[k] * window[order - 1 - k] for k in range(order))
        return put_at_index(outputs, value * at_index(live, t), t + order)

    return lax.fori_loop(0, len(signal), step, varying(_after_zeros(signal, order), tail, live))[
        order:
    ]


def _in_blocks(signal: Array, tail: Array, live: Array) -> Array:
    """The same recursion, with a block of steps written out so that they share a launch.

    Forms of logarithmic depth raise the poles to high powers, where distinct ones can meet, and
    rounding then drives them out of the unit circle.
    """
    order, weights = len(tail), list(tail[::-1])

    def advance(past: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        outputs = list(past)
        for value, is_live in zip(*block, strict=True):
            outputs.append(is_live * (value - sum(map(jnp.multiply, weights, outputs[-order:]))))
        return jnp.stack(outputs[-order:]), jnp.stack(outputs[order:])

    lead = -len(signal) % _BLOCK  # Zeros before the start change nothing.
    blocks = [_after_zeros(x, lead).reshape(-1, _BLOCK, *x.shape[1:]) for x in (signal, live)]
    rest = varying(jnp.zeros((order, *signal.shape[1:]), signal.dtype), signal, tail, live)
    return lax.collapse(lax.scan(advance, rest, (blocks[0], blocks[1]))[1], 0, 2)[lead:]


@jax.custom_jvp
@jax.jit
def divide(signal: Array, tail: Array, live: Array) -> Array:
    """signal / (1 + tail[0] z⁻¹ + ...). The recursion is held at zero where it is not `live`."""
    return tuned(_step_by_step, gpu=_in_blocks)(signal, tail, live) if len(tail) else signal


@divide.defjvp
def _one_more_filter(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    outputs = divide(*primals)
    return outputs, divide(tangents[0] - weighted_past(tangents[1], outputs), *primals[1:])

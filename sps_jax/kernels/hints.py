"""Hints to XLA on what to fuse, to store and to skip. They change speed, and never a result."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .platform import tuned

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # It is experimental, and only a hint: without it a CPU is slower.
    set_xla_metadata = None  # type: ignore[assignment]

T = TypeVar("T")

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # Without AVX-512 it has no effect.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # Each core has a chunk of its own.
}


@jax.custom_jvp
def _barrier(results: T) -> T:
    """`results`, which XLA must store. Derivatives pass it by: JAX cannot reverse a partial one."""
    return lax.optimization_barrier(results)


_barrier.defjvp(lambda primals, tangents: (_barrier(*primals), *tangents))


def _kept_apart(results: T) -> T:
    """Keep XLA from inlining the call that gave `results`."""
    return results if set_xla_metadata is None else set_xla_metadata(results, inlineable=False)


def cpu_kernel(function: Callable[..., T], **jit_options: Any) -> Callable[..., T]:
    """Compile `function` apart from its neighbours.

    Left alone, XLA recomputes a value inside every kernel that uses it, or fuses unrolled code
    into a loop that it cannot vectorise. JAX 0.10 drops `optimization_barrier` too early to help.
    Only a CPU may run this: on a GPU each operation inside would be a launch of its own.
    """
    compiled = jax.jit(function, **jit_options)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        return _kept_apart(compiled(*arguments))

    return call


def kernel(function: Callable[..., T], **jit_options: Any) -> Callable[..., T]:
    """`function`, which on a CPU is a `cpu_kernel`."""
    return tuned(jax.jit(function, **jit_options), cpu=cpu_kernel(function, **jit_options))


def stored(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose result is worth computing once and storing, on any device."""
    compiled = jax.jit(function)
    return tuned(compiled, cpu=cpu_kernel(function), gpu=lambda *x: _barrier(compiled(*x)))


def stored_by_half(function: Callable[..., Array]) -> Callable[..., Array]:
    """`stored`, for an elementwise function of arrays of one shape: (halves, vectors, *lanes).

    A GPU keeps the lanes first. In any other order, it would transpose all that the function reads.
    A CPU takes them flat, since it vectorises short rows badly.
    """
    apart = cpu_kernel(function)

    def flat(*arrays: Array) -> Array:
        return apart(*(x.ravel() for x in arrays)).reshape(arrays[0].shape)

    def lanes_first(*arrays: Array) -> Array:
        found = _barrier(function(*(jnp.moveaxis(x, (0, 1), (-2, -1)) for x in arrays)))
        return jnp.moveaxis(found, (-2, -1), (0, 1))

    return tuned(function, cpu=flat, gpu=lanes_first)


def threaded(index: Array) -> Array:
    """`index` itself. A loop body that uses it runs, and compiles, on all of a CPU's cores.

    JAX 0.12 turns a loop into one single-threaded function unless it holds a library call, and
    a sort of two numbers is the cheapest one.
    """
    return lax.sort(jnp.stack([index, index]))[0]


def shortcut(known: T, safe: Array, in_full: Callable[[], T]) -> T:
    """`in_full()`, for which `known` will do if `safe`. A GPU would wait to be told which."""
    return tuned(in_full, cpu=lambda: lax.cond(safe, lambda: known, in_full))()


def compile_for_cpu(lowered: Any) -> Any:
    """One program, with options that change its speed alone. Other threads can run it."""
    try:
        return lowered.compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:  # This JAX does not know an option.
        return lowered.compile()

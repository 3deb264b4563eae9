"""Hints to XLA on what to fuse, to store and to skip. They change only speed and rounding."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from .devices import eager_device
from .platform import running_on, tuned

T = TypeVar("T")

_LITTLE_WORK = 2**15  # Signs, times the points or the steps that each is used for.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # Without AVX-512 it has no effect.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # Each core has a chunk of its own.
}


@jax.custom_jvp
def barrier(results: T) -> T:
    """`results`, which XLA must store. Derivatives pass it by: JAX cannot reverse a partial one."""
    return lax.optimization_barrier(results)


barrier.defjvp(lambda primals, tangents: (barrier(*primals), *tangents))


def cpu_kernel(function: Callable[..., T], **jit_options: Any) -> Callable[..., T]:
    """Compile `function` apart from its neighbours.

    Left alone, XLA recomputes a value inside every kernel that uses it, or fuses unrolled code
    into a loop that it cannot vectorise. JAX 0.10 drops `optimization_barrier` too early to help.
    Only a CPU may run this: on a GPU each operation inside would be a launch of its own.
    """
    compiled = jax.jit(function, **jit_options)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        return set_xla_metadata(compiled(*arguments), inlineable=False)

    return call


def kernel(function: Callable[..., T], **jit_options: Any) -> Callable[..., T]:
    """`function`, which on a CPU is a `cpu_kernel`."""
    return tuned(jax.jit(function, **jit_options), cpu=cpu_kernel(function, **jit_options))


def stored(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose result is worth computing once and storing, on any device."""
    compiled = jax.jit(function)
    return tuned(compiled, cpu=cpu_kernel(function), gpu=lambda *x: barrier(compiled(*x)))


def shortcut(known: T, safe: Array, in_full: Callable[[], T]) -> T:
    """`in_full()`, for which `known` will do if `safe`. A GPU would wait to be told which."""
    return tuned(in_full, cpu=lambda: lax.cond(safe, lambda: known, in_full))()


def run(program: Callable[..., T], work: int, *arguments: Any, **static: Any) -> T:
    """`program`, of which an eager call with little `work` takes the plain kernels.

    Those compile in a third of the time, and the time of such a call is mostly Python's.
    """
    with running_on(eager_device(arguments), plainly=work <= _LITTLE_WORK):
        return program(*arguments, **static)


def compile_for_cpu(lowered: Any) -> Any:
    """One program, with options that change its speed alone. Other threads can run it."""
    return lowered.compile(_CPU_OPTIONS)

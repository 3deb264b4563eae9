"""How work is cut up on each kind of device. No other module asks about the platform."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


class Schedule(NamedTuple):
    """`tile` is the number of (sign row, series) pairs in one step.

    With `wide`, a step takes 32 sample sizes at once and order statistics come from a sort.
    """

    tile: int
    wide: bool


CPU = Schedule(tile=2**14, wide=False)  # A step's arrays stay in the cache.
ACCELERATOR = Schedule(tile=2**20, wide=True)  # Few kernel launches, each of them large.


def by_platform(program: Callable[[Schedule], T]) -> T:
    """Run `program` under the schedule of the platform that it is compiled for."""
    return lax.platform_dependent(cpu=lambda: program(CPU), default=lambda: program(ACCELERATOR))


def default_schedule() -> Schedule:
    """The schedule for a program driven from Python, on JAX's default device."""
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def kernel(function: Callable[..., T], **jit_options: Any) -> Callable[..., T]:
    """Compile `function` apart from its neighbours. This changes speed, never a result.

    Left alone, XLA recomputes a value inside every kernel that uses it, or fuses unrolled code
    into a loop that it cannot vectorise. JAX 0.10 drops `optimization_barrier` too early to help.
    """
    compiled = jax.jit(function, **jit_options)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        return set_xla_metadata(compiled(*arguments), inlineable=False)

    return call


def threaded(index: Array) -> Array:
    """`index` itself. A loop body that uses it runs, and compiles, on all of a CPU's cores.

    JAX 0.12 turns a loop into one single-threaded function unless it holds a library call, and
    a sort of two numbers is the cheapest one.
    """
    return lax.sort(jnp.stack([index, index]))[0]


def map_points(function: Callable[[Array], T], points: Array, cost: int) -> T:
    """`function` of each vector in `points`, in batches small enough for `cost` numbers apiece."""
    flat = points.reshape(-1, points.shape[-1])
    batch = max(1, min(len(flat), 2**20 // cost))
    padded = jnp.pad(flat, [(0, -len(flat) % batch), (0, 0)])
    results = lax.map(jax.vmap(function), padded.reshape(-1, batch, flat.shape[1]))
    return jax.tree.map(lambda x: x.ravel()[: len(flat)].reshape(points.shape[:-1]), results)

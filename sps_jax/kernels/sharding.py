"""Programs that work inside a caller's `shard_map`, and on a caller's sharded arrays."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import PartitionSpec

T = TypeVar("T")

_KEPT_PROGRAMS = 16


def _axes(value: Any) -> frozenset[Any]:
    return jax.typeof(value).manual_axis_type.varying


def varying(state: T, *sources: Any) -> T:
    """`state`, marked to differ between a `shard_map`'s devices wherever `sources` do.

    A loop's state must have from the start the type that its body will give it.
    """
    axes = frozenset().union(*map(_axes, jax.tree.leaves(sources)))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - _axes(x)), to="varying"), state)


def program(function: Callable[..., T], donated: tuple[int, ...] = ()) -> Callable[..., T]:
    """`jax.jit`, with the keyword-only arguments static, for inputs that are sharded in any way.

    On explicit mesh axes JAX wants a sharding spelled out for every operation. So these are left
    to the compiler inside; results are replicated, apart from an axis that `vmap` adds.
    """

    @functools.wraps(function)
    def on_automatic_axes(*arguments: Any, **options: Any) -> T:
        meshes = [jax.sharding.get_abstract_mesh()]
        meshes += [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arguments)]
        mesh = next((x for x in meshes if not x.empty), meshes[0])
        run, axes = functools.partial(function, **options), mesh.explicit_axes
        if not axes:
            return run(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(run, axes=axes, out_sharding=PartitionSpec())(*arguments)

    static = inspect.getfullargspec(function).kwonlyargs
    return jax.jit(on_automatic_axes, static_argnames=static, donate_argnums=donated)


def bounded_program(function: Callable[..., T], donated: tuple[int, ...] = ()) -> Callable[..., T]:
    """A `program` whose arguments hold a caller's functions, of which it keeps the latest few.

    JAX keeps what it has compiled for as long as the jitted function lives. So each structure of
    arguments gets a function of its own, and the one that has gone unused the longest is dropped.
    """

    @functools.lru_cache(_KEPT_PROGRAMS)
    def for_structure(structure: Any) -> Any:
        return program(function, donated)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> T:
        return for_structure(jax.tree.structure(arguments))(*arguments, **options)

    def trace(*arguments: Any, **options: Any) -> Any:
        return for_structure(jax.tree.structure(arguments)).trace(*arguments, **options)

    call.trace = trace  # type: ignore[attr-defined]
    return call

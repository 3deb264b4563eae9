"""Programs that work inside a caller's `shard_map`, and on a caller's sharded arrays."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.core import Tracer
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


def program(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, with the keyword-only arguments static, for inputs that are sharded in any way.

    On explicit mesh axes JAX wants a sharding spelled out for every operation. So these are left
    to the compiler inside; results are replicated, apart from an axis that `vmap` adds.
    """
    return _program(function, _keyword_only(function))


def _keyword_only(function: Callable[..., Any]) -> tuple[str, ...]:
    code = function.__code__
    return code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]


def _may_have_mesh(value: Any) -> bool:
    """To ask each array for its type would double the time of a stream's update."""
    return isinstance(value, Tracer) or hasattr(getattr(value, "sharding", None), "mesh")


def _program(
    function: Callable[..., T], static: tuple[str, ...], donated: tuple[int, ...] = ()
) -> Callable[..., T]:
    compiled = jax.jit(function, static_argnames=static, donate_argnums=donated)

    @functools.partial(jax.jit, static_argnames=static)
    def on_automatic_axes(*arguments: Any, **options: Any) -> T:
        axes = jax.sharding.get_abstract_mesh().explicit_axes
        run = functools.partial(compiled, **options)
        return jax.sharding.auto_axes(run, axes=axes, out_sharding=PartitionSpec())(*arguments)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> T:
        arrays = filter(_may_have_mesh, jax.tree.leaves(arguments))
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
        mesh = next((x for x in meshes if not x.empty), meshes[0])
        if not mesh.explicit_axes:
            return compiled(*arguments, **options)
        with jax.sharding.use_abstract_mesh(mesh):
            return on_automatic_axes(*arguments, **options)

    call.trace = compiled.trace  # type: ignore[attr-defined]
    return call


def bounded_program(function: Callable[..., T], donated: tuple[int, ...] = ()) -> Callable[..., T]:
    """A `program` whose arguments hold a caller's functions, of which it keeps the latest few.

    JAX keeps what it has compiled for as long as the jitted function lives. So each structure of
    arguments gets a function of its own, and the one that has gone unused the longest is dropped.
    """

    @functools.lru_cache(_KEPT_PROGRAMS)
    def for_structure(structure: Any) -> Callable[..., T]:
        fresh = functools.wraps(function)(lambda *args, **options: function(*args, **options))
        return _program(fresh, _keyword_only(function), donated)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> T:
        return for_structure(jax.tree.structure(arguments))(*arguments, **options)

    def trace(*arguments: Any, **options: Any) -> Any:
        jitted: Any = for_structure(jax.tree.structure(arguments))
        return jitted.trace(*arguments, **options)

    call.trace = trace  # type: ignore[attr-defined]
    return call

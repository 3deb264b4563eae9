"""Compiled programs that are keyed on what a caller's function computes, not on which it is.

JAX would reuse its trace of a function after a global that it reads has changed, and compile
again for each new lambda. Tracing is cheap beside compiling, so here it is done at every call.
"""

import dataclasses
import functools
import gc
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.tree_util import Partial

from ..support.precision import full_products
from .digests import Digest
from .edited_arrays import EditedArrayError, edited_arrays

_CACHE_KEY = jax.make_user_context()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Equal for equal computations, constants included. The `digest` is so across processes.

    One that holds a tracer or a callback depends on more than its trace shows, and has a `token`
    that no other has.
    """

    digest: bytes = b""
    token: Any = None


def afresh() -> AbstractContextManager[Any]:
    """A context in which JAX reuses nothing that it has traced before. That is slow."""
    return _CACHE_KEY(object())


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Fingerprint:
    """That of `function` as it is now, on arguments of these shapes and types.

    JAX keeps its first trace of a helper that is passed to `scan`, `checkpoint`, `jit` and the
    like, and its first copy of a NumPy array. If one is out of date, JAX's caches are cleared, so
    that compiling sees the edit too.
    """
    trace = functools.partial(Digest, function, *arguments)
    digest = remembered = trace()
    if edited_arrays((function, arguments), shapes := digest.host_shapes):
        del digest, remembered  # Their jaxpr holds the old copy too.
        jax.clear_caches()
        gc.collect()
        if still_held := edited_arrays((function, arguments), shapes):
            raise EditedArrayError(still_held[0])
        digest = remembered = trace()
    if remembered.has_helpers:
        with afresh():
            digest = trace()
        if digest.value != remembered.value:
            jax.clear_caches()
    return Fingerprint(digest.value, None if digest.is_complete else object())


class Traced:
    """A function that JAX takes for any other with its fingerprint."""

    def __init__(self, function: Callable[..., Any], mark: Fingerprint) -> None:
        self.function, self.mark = function, mark

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        with full_products():
            return self.function(*arguments, **options)

    def __hash__(self) -> int:
        return hash(self.mark)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.mark == other.mark


def as_it_is_now(function: Partial, probe: Callable[..., Any], *arguments: Any) -> Partial:
    """`function`, keyed on the trace of `probe(function, *arguments)`."""
    if isinstance(function.func, Traced):
        return function
    keyed = Traced(function.func, fingerprint(probe, function, *arguments))
    return Partial(keyed, *function.args, **function.keywords)


def settled(function: Callable[..., Any], *arguments: Any) -> Partial:
    """One of this package's own functions, which cannot change and so needs no tracing."""
    name = f"{function.__module__}.{function.__qualname__}"
    return Partial(Traced(function, Fingerprint(name.encode())), *arguments)

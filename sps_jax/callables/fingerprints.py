"""Compiled programs that are keyed on what a caller's function computes, not on which it is.

JAX would reuse its trace of a function after a global that it reads has changed, and compile
again for each new lambda. Tracing is cheap beside compiling, so here it is done at every call.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from ..support.precision import full_products
from .copies import edited_arrays, with_new_arrays
from .digests import Digest

# JAX shares traces only within one value of this context, and keeps each for good.
_CONTEXT = jax.make_user_context()


def afresh(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Call `function` as it is now, and so too any code of the caller's in its arguments.

    JAX knows two things by their identity alone: its trace of a helper of `scan`, `jit` and the
    like, which a new context escapes, and its 32-bit copy of an array, which only a new array does.
    No context is used twice, not even for an equal trace: an old one may share an array's memory.
    """
    call = with_new_arrays(functools.partial(function, *arguments, **options))
    with _CONTEXT(object()), full_products():
        return call()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Equal for equal computations, constants included. The `digest` is so across processes.

    One that holds a tracer or a callback depends on more than its trace shows, and has a `token`
    that no other has.
    """

    digest: bytes = b""
    token: Any = None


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


def keyed(
    function: Callable[..., Any], *arguments: Any, probe: Callable[..., Any] = operator.call
) -> Traced:
    """`function` as it is now, keyed on the trace of `probe(function, *arguments)`."""
    digest = Digest(functools.partial(probe, function), *arguments)
    if digest.has_helpers or edited_arrays((function, arguments)):
        function = functools.partial(afresh, function)
        digest = Digest(functools.partial(probe, function), *arguments)
    return Traced(function, Fingerprint(digest.value, None if digest.is_complete else object()))


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Fingerprint:
    """That of `afresh(function, *arguments)`, for any arguments of these shapes and types."""
    return keyed(function, *arguments).mark


def as_it_is_now(function: Partial, probe: Callable[..., Any], *arguments: Any) -> Partial:
    """`keyed` for a `Partial`, whose own arguments may change without compiling."""
    if isinstance(function.func, Traced):
        return function

    def probe_whole(func: Callable[..., Any], args: Any, keywords: Any, *rest: Any) -> Any:
        return probe(Partial(func, *args, **keywords), *rest)

    args, keywords = function.args, function.keywords
    current = keyed(function.func, args, keywords, *arguments, probe=probe_whole)
    return Partial(current, *args, **keywords)


def settled(function: Callable[..., Any], *arguments: Any) -> Partial:
    """One of this package's own functions, which cannot change and so needs no tracing."""
    name = f"{function.__module__}.{function.__qualname__}"
    return Partial(Traced(function, Fingerprint(name.encode())), *arguments)

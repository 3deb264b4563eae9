"""Calling a caller's function so that JAX uses nothing that it remembers from before an edit.

JAX remembers two things by their identity alone: its trace of a helper that is passed to `scan`,
`checkpoint`, `jit` and the like, and its 32-bit copy of a NumPy array.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import numpy as np

from ..support.precision import full_products
from .copies import snapshot
from .reach import state_of, within_reach

T = TypeVar("T")

_CONTEXT = jax.make_user_context()


class EditedArrayError(ValueError):
    """An edit that JAX cannot be made to see."""

    def __init__(self, array: np.ndarray) -> None:
        super().__init__(
            f"A NumPy array of shape {array.shape} has been edited in place, but JAX would use its "
            "old values, and the object that holds it cannot be copied. Give your function a new "
            "array, as by `x = x.copy()`."
        )


def apart(name: Hashable) -> AbstractContextManager[Any]:
    """A context that shares JAX's traces only with others of this `name`."""
    return _CONTEXT((_CONTEXT.value, name))


def _is_out_of_date(array: np.ndarray) -> bool:
    """Whether JAX has a copy of `array`, which it finds by a weak reference, with other values."""
    if array.dtype.kind not in "iufc" or not weakref.getweakrefcount(array):
        return False
    traced = jax.make_jaxpr(lambda: array)()
    literals = [x.val for x in traced.jaxpr.outvars if hasattr(x, "val")]
    with np.errstate(over="ignore"):
        current = np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))
    return any(np.asarray(x).tobytes() != current.tobytes() for x in [*traced.consts, *literals])


def edited_arrays(start: Any) -> list[np.ndarray]:
    """The arrays within reach of `start` that were edited in place since JAX copied them."""
    return [x for x, _ in within_reach(start) if type(x) is np.ndarray and _is_out_of_date(x)]


def _with_new_arrays(start: Any) -> Any:
    """`start`, with copies of its edited arrays and of all that leads to them."""
    edited = {id(x) for x in edited_arrays(start)}
    if not edited:
        return start
    copied = snapshot(start, lambda part: any(id(x) in edited for x, _ in within_reach(part)))
    if still_edited := edited_arrays(copied):
        raise EditedArrayError(still_edited[0])
    return copied


def up_to_date(function: Callable[..., T]) -> Callable[..., T]:
    """`function` as it is now, to be called before the next edit.

    JAX never forgets a context, which takes about 0.1 MiB. So there is one for each state of what
    the function can read, and not one for each call.
    """
    state, current = state_of(function), _with_new_arrays(function)
    name = state.digest if state.is_whole else object()

    def call(*arguments: Any) -> T:
        with apart(name), full_products():
            return current(*arguments)

    return call


def afresh(function: Callable[..., T], /, *arguments: Any, **options: Any) -> T:
    """Call `function` as it is now, and so too any code of the caller's in its arguments."""
    return up_to_date(functools.partial(function, *arguments, **options))()

"""Calling a caller's function so that JAX uses nothing that it remembers from before an edit.

JAX remembers two things by their identity alone: its trace of a helper that is passed to `scan`,
`jit` and the like, which a new context escapes, and its 32-bit copy of a NumPy array, which only a
new array does.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..support.precision import full_products
from .copies import snapshot
from .reach import within_reach

# JAX shares traces only within one value of this context, and keeps each for good.
_CONTEXT = jax.make_user_context()


class EditedArrayError(ValueError):
    """An edit that JAX cannot be made to see."""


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
    return [x for x in within_reach(start) if type(x) is np.ndarray and _is_out_of_date(x)]


def _with_new_arrays(start: Any) -> Any:
    """`start`, with copies of its edited arrays and of all that leads to them."""
    edited = {id(x) for x in edited_arrays(start)}
    if not edited:
        return start
    copied = snapshot(start, lambda part: any(id(x) in edited for x in within_reach(part)))
    if still_edited := edited_arrays(copied):
        raise EditedArrayError(
            f"A NumPy array of shape {still_edited[0].shape} has been edited in place, but JAX "
            "would use its old values, and what holds it cannot be copied. Give your function a "
            "new array, as by `x = x.copy()`."
        )
    return copied


def afresh(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Call `function` as it is now, and so too any code of the caller's in its arguments.

    No context is used twice, not even for an equal trace: an old one may share an array's memory.
    """
    call = _with_new_arrays(functools.partial(function, *arguments, **options))
    with _CONTEXT(object()), full_products():
        return call()

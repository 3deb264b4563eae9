"""NumPy arrays that were edited in place, of which JAX still holds a 32-bit copy from before.

JAX knows an array by its identity, and reuses its copy for as long as anything holds that copy.
"""

import gc
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from .closures import is_callers, read_by

_UNREAD = (str, bytes, int, float, types.CodeType, types.FrameType)
_DEAD_ENDS = (*_UNREAD, jax.Array, jax.core.Tracer, np.ma.MaskedArray)


class EditedArrayError(ValueError):
    """An edit that JAX cannot be made to see."""

    def __init__(self, array: np.ndarray) -> None:
        super().__init__(
            f"A NumPy array of shape {array.shape} has been edited in place, but JAX would use its "
            "old values, because a jaxpr or a result of jax.vjp that holds them is still in use. "
            "Give your function a new array, as by `x = x.copy()`."
        )


def _held_by(value: Any) -> Iterable[Any]:
    """What `value` may read, apart from the globals and the classes of libraries."""
    kind = type(value)  # `isinstance` would ask a proxy for its class, which can fail.
    if kind is types.FunctionType:
        return [*read_by(value), vars(value)]
    if issubclass(kind, types.ModuleType):
        return vars(value).values() if is_callers(vars(value).get("__name__")) else []
    if issubclass(kind, type):
        is_own = is_callers(getattr(value, "__module__", "builtins"))
        return [*vars(value).values(), *value.__bases__] if is_own else []
    if issubclass(kind, np.ndarray):
        return np.asarray(value).flat if value.dtype == object else []
    return gc.get_referents(value)  # It runs none of an object's code, so no object can refuse.


def _arrays_within_reach(start: Any) -> Iterator[np.ndarray]:
    seen, waiting = {}, [start]
    while waiting:
        value = waiting.pop()
        if issubclass(type(value), _DEAD_ENDS) or id(value) in seen:
            continue
        seen[id(value)] = value
        if issubclass(type(value), np.ndarray):
            yield value
        waiting.extend(_held_by(value))


def _is_out_of_date(array: np.ndarray) -> bool:
    if array.dtype.kind not in "iufc" or jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
        return False
    traced = jax.make_jaxpr(lambda: array)()
    literals = [x.val for x in traced.jaxpr.outvars if hasattr(x, "val")]
    copies = map(np.asarray, [*traced.consts, *literals])
    with np.errstate(over="ignore"):
        return any(x.tobytes() != array.astype(x.dtype).tobytes() for x in copies)


def edited_arrays(start: Any, shapes: set[tuple[int, ...]]) -> list[np.ndarray]:
    """Those with one of these `shapes` that the code and the data in `start` can reach."""
    if not shapes:
        return []
    return [x for x in _arrays_within_reach(start) if x.shape in shapes and _is_out_of_date(x)]

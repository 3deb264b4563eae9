"""Pickles and copies of a caller's function, with the globals, closures and objects it reads."""

import builtins
import copy
import gc
import io
import mmap
import operator
import pickle
import site
import sys
import sysconfig
import types
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self

import cloudpickle
import jax
import numpy as np
from cloudpickle.cloudpickle import _dynamic_class_reduce

_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
_DEAD_ENDS = (str, int, float, types.FrameType, jax.Array, jax.core.Tracer)
_JITTED = type(jax.jit(abs))


def is_callers(module_name: str | None) -> bool:
    """Whether a module is a notebook or a file of the caller's, and not an installed library."""
    if module_name == "__main__":
        return True
    if module_name in sys.builtin_module_names or str(module_name).split(".")[0] == "sps_jax":
        return False
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    return not (file or "").startswith(_INSTALLED)


def _as_new_class(reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """Without cloudpickle's identifier, by which loading would overwrite the caller's class."""
    make, (*definition, _identifier, extra), *state = reduced
    return make, (*definition, None, extra), *state


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        is_defined_here = reduced is not NotImplemented and len(reduced) > 2
        return _as_new_class(reduced) if isinstance(value, type) and is_defined_here else reduced


class PickledByValue:
    """A result whose pickle holds any lambda or notebook code. `_callers_part` names that code."""

    _callers_part: ClassVar[str]

    def __getstate__(self) -> bytes:
        file = io.BytesIO()
        try:
            _Pickler(file).dump(vars(self))
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError) as error:
            raise pickle.PicklingError(
                f"This result cannot be pickled, because {self._callers_part} cannot: {error}. "
                "Keep that object out of it, or save the numbers alone with to_csv."
            ) from error
        return file.getvalue()

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(copy.deepcopy(vars(self), memo))
        return copied


class _Copier(_Pickler):
    """Writes the caller's code by value, even if it could be imported."""

    def __init__(self, file: io.BytesIO, is_shared: Callable[[Any], bool]) -> None:
        super().__init__(file, protocol=4)  # Protocol 5 would lend an array's memory.
        self.shared: list[Any] = []
        self._is_shared = is_shared

    def persistent_id(self, value: Any) -> int | None:
        if not self._is_shared(value):
            return None
        self.shared.append(value)
        return len(self.shared) - 1

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _JITTED):  # Its compiled programs may be from before the last edit.
            return operator.getitem, ([vars(value)["__wrapped__"]], 0)
        if isinstance(value, types.ModuleType):
            return types.SimpleNamespace, (), vars(value)
        if isinstance(value, type) and is_callers(value.__module__):
            return _as_new_class(_dynamic_class_reduce(value))
        if isinstance(value, types.FunctionType) and is_callers(value.__module__):
            if "globals" in _names_in(value.__code__):
                raise pickle.PicklingError("A copy has only the globals that its code names.")
            return self._dynamic_function_reduce(value)
        return super().reducer_override(value)


class _Loader(pickle.Unpickler):
    shared: list[Any]

    def persistent_load(self, place: int) -> Any:
        return self.shared[place]


def _needs_no_copy(value: Any) -> bool:
    """Modules, libraries' compiled functions, JAX's arrays and memory maps."""
    if isinstance(value, np.ndarray):
        while (base := getattr(value, "base", None)) is not None:
            value = base
        return isinstance(getattr(value, "obj", value), mmap.mmap)
    if isinstance(value, _JITTED):
        return not is_callers(getattr(value, "__module__", None))
    return isinstance(value, types.ModuleType | jax.Array)


def snapshot(value: Any, is_shared: Callable[[Any], bool] = _needs_no_copy) -> Any:
    """A copy of `value` but for each part that `is_shared`; itself if it cannot be pickled."""
    file = io.BytesIO()
    copier = _Copier(file, is_shared)
    try:
        copier.dump(value)
        file.seek(0)
        loader = _Loader(file)
        loader.shared = copier.shared
        return loader.load()
    except Exception:  # An object can refuse in any way.
        return value


def _names_in(code: types.CodeType) -> set[str]:
    """The globals and attributes that the code, or code within it, names, also in quotes."""
    quoted = {x for x in code.co_consts if isinstance(x, str)}
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return quoted.union(code.co_names, *map(_names_in, inner))


def _held_by(value: Any) -> Iterable[Any]:
    """What `value` holds, short of libraries' globals and classes. None of its code is run."""
    kind = type(value)  # `isinstance` would ask a proxy for its class, which can fail.
    if kind is types.FunctionType:
        scope = value.__globals__
        names = _names_in(value.__code__) if is_callers(value.__module__) else ()
        return [x for x in gc.get_referents(value) if x is not scope] + [*map(scope.get, names)]
    if issubclass(kind, type | types.ModuleType):
        module = getattr(value, "__module__", None) or vars(value).get("__name__")
        return gc.get_referents(value) if is_callers(module) else []
    if issubclass(kind, np.ndarray):
        return np.asarray(value).flat if value.dtype == object else []
    if kind is dict:  # The collector skips the values of an instance's dictionary.
        return [*value, *value.values()]
    return gc.get_referents(value)


def _within_reach(start: Any) -> Iterator[Any]:
    """Each object that `start` can reach, once, other than numbers, text and JAX's arrays."""
    seen, waiting = {id(vars(builtins)): None}, [start]
    while waiting:
        value = waiting.pop()
        if id(value) not in seen and not issubclass(type(value), _DEAD_ENDS):
            seen[id(value)] = value
            yield value
            waiting.extend(_held_by(value))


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
    return [x for x in _within_reach(start) if type(x) is np.ndarray and _is_out_of_date(x)]


def with_new_arrays(start: Any) -> Any:
    """`start`, with copies of its edited arrays and of all that leads to them."""
    edited = {id(x) for x in edited_arrays(start)}
    if not edited:
        return start
    copied = snapshot(start, lambda part: edited.isdisjoint(map(id, _within_reach(part))))
    if still_edited := edited_arrays(copied):
        raise EditedArrayError(
            f"A NumPy array of shape {still_edited[0].shape} has been edited in place, but JAX "
            "would use its old values, and what holds it cannot be copied. Give your function a "
            "new array, as by `x = x.copy()`."
        )
    return copied

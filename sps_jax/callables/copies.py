"""Copies of a caller's function, with the globals, closures and objects that it reads.

A copy is a pickle, loaded at once, so whatever was one object is one in the copy.
"""

import collections
import functools
import io
import mmap
import operator
import pickle
import sys
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import numpy as np
from cloudpickle.cloudpickle import _dynamic_class_reduce

from ..support.pickling import as_new_class
from .reach import is_callers, names_in, within_reach

_JITTED = type(jax.jit(abs))
_CONTAINERS = (
    *(list, tuple, dict, set, collections.deque, types.SimpleNamespace),
    *(types.MethodType, types.CellType, functools.partial, classmethod, staticmethod, property),
)


def _is_callers_own(value: Any) -> bool:
    """The caller's code and data are; libraries, their objects and memory maps are not."""
    if isinstance(value, np.ndarray):
        while (base := getattr(value, "base", None)) is not None:
            value = base
        return not isinstance(getattr(value, "obj", value), mmap.mmap)
    if isinstance(value, types.ModuleType):
        return is_callers(value.__name__)
    if isinstance(value, types.FunctionType):  # A library's closure may hold the caller's function.
        return is_callers(value.__module__) or "<locals>" in value.__qualname__
    if isinstance(value, type | _JITTED):
        return is_callers(getattr(value, "__module__", None))
    module = type(value).__module__
    return isinstance(value, _CONTAINERS) or module.startswith("pandas") or is_callers(module)


class _Module(types.SimpleNamespace):
    """Copies of some of a module's attributes. Any other is read from the module itself."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(sys.modules[self.__name__], name)


class _Copier(cloudpickle.Pickler):
    """Writes the caller's code by value, even if it could be imported. A module keeps `names`."""

    def __init__(self, file: io.BytesIO, is_copied: Callable[[Any], bool], names: set[str]) -> None:
        super().__init__(file, protocol=4)  # Protocol 5 would lend an array's memory.
        self.shared: list[Any] = []
        self._is_copied, self._names = is_copied, names

    def persistent_id(self, value: Any) -> int | None:
        if self._is_copied(value):
            return None
        self.shared.append(value)
        return len(self.shared) - 1

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type):
            return as_new_class(_dynamic_class_reduce(value))
        if isinstance(value, types.FunctionType):
            if "globals" in names_in(value.__code__):
                raise pickle.PicklingError("A copy has only the globals that its code names.")
            return self._dynamic_function_reduce(value)
        if isinstance(value, _JITTED):  # Its compiled programs may be from before the last edit.
            return operator.getitem, ([vars(value)["__wrapped__"]], 0)
        if isinstance(value, types.ModuleType):
            return _Module, (), {k: x for k, x in vars(value).items() if k in self._names}
        return NotImplemented


def snapshot(value: Any, is_copied: Callable[[Any], bool] = _is_callers_own) -> Any:
    """`value`, with its own copy of each part that `is_copied`; itself if none can be made."""
    file = io.BytesIO()
    codes = [x for x in within_reach(value) if type(x) is types.CodeType]
    copier = _Copier(file, is_copied, {"__name__"}.union(*map(names_in, codes)))

    class Loader(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return copier.shared[place]

    try:
        copier.dump(value)
        file.seek(0)
        return Loader(file).load()
    except Exception:  # A class of the caller's can refuse in any way.
        return value
    finally:
        copier.shared.clear()
        copier.clear_memo()

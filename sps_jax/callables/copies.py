"""Copies of a caller's function, with the globals, closures and objects that it reads.

A copy is a pickle, loaded at once, so whatever was one object is one in the copy.
"""

import io
import operator
import pickle
import sys
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
from cloudpickle.cloudpickle import _dynamic_class_reduce

from ..support.pickling import as_new_class
from .reach import JITTED, is_callers_own, names_in, within_reach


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
            return self._dynamic_function_reduce(value)
        if isinstance(value, JITTED):  # Its compiled programs may be from before the last edit.
            return operator.getitem, ([vars(value)["__wrapped__"]], 0)
        if isinstance(value, types.ModuleType):
            return _Module, (), {k: x for k, x in vars(value).items() if k in self._names}
        return NotImplemented


def _names_used(start: Any) -> set[str]:
    """The attributes that the code within reach may read, directly or through `getattr`."""
    names, codes = {"__name__"}, [x for x, _ in within_reach(start) if type(x) is types.CodeType]
    for code in codes:
        names |= names_in(code) | {x for x in code.co_consts if isinstance(x, str)}
    return names


def snapshot(value: Any, is_copied: Callable[[Any], bool] = is_callers_own) -> Any:
    """`value`, with its own copy of each part that `is_copied`; itself if none can be made."""
    file = io.BytesIO()
    copier = _Copier(file, is_copied, _names_used(value))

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

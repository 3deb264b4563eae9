"""A copy of a caller's function that later assignments cannot change.

A function reads its globals, its closure and its objects' attributes when it is called, and in a
notebook those change from cell to cell. Installed libraries are shared, not copied.
"""

import contextlib
import copy
import functools
import site
import sys
import sysconfig
import types
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_JITTED = type(jax.jit(abs))

_MODULE_NAMES = ["__builtins__", "__name__", "__package__"]
_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def _is_callers(module_name: str | None) -> bool:
    if module_name == "__main__":
        return True
    if module_name in sys.builtin_module_names or str(module_name).split(".")[0] == "sps_jax":
        return False
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    return not (file or "").startswith(_INSTALLED)


def _names_in(code: types.CodeType) -> set[str]:
    """The globals and the attributes that the code, or code within it, may read."""
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


class _Copier:
    """`copies` maps an object's identity to it and its copy, so that cycles end."""

    def __init__(self) -> None:
        self.copies: dict[int, tuple[Any, Any]] = {}

    def remember(self, original: Any, duplicate: T) -> T:
        self.copies[id(original)] = original, duplicate
        return duplicate

    def __call__(self, value: Any) -> Any:
        kind = type(value)
        if id(value) in self.copies:
            return self.copies[id(value)][1]
        if kind is types.FunctionType:
            return self.function(value)
        if kind is types.MethodType:
            return types.MethodType(self(value.__func__), self(value.__self__))
        if kind is _JITTED and _is_callers(getattr(value, "__module__", None)):
            return self(value.__wrapped__)  # jit would keep a trace from before the last change.
        if kind is functools.partial:
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if kind in (list, dict):
            return self.container(value)
        if kind is tuple:
            return tuple(map(self, value))
        if isinstance(value, np.ndarray | set) or kind.__module__.startswith("pandas"):
            return self.remember(value, copy.deepcopy(value))
        if isinstance(value, type | types.ModuleType) or not hasattr(value, "__dict__"):
            return value
        if kind is types.SimpleNamespace or _is_callers(kind.__module__):
            return self.instance(value)
        return value

    def container(self, value: list[Any] | dict[Any, Any]) -> Any:
        duplicate = self.remember(value, value.copy())
        for place in value if isinstance(value, dict) else range(len(value)):
            duplicate[place] = self(value[place])
        return duplicate

    def function(self, value: types.FunctionType) -> types.FunctionType:
        if not _is_callers(value.__globals__.get("__name__")):
            return value
        names, scope = _names_in(value.__code__), value.__globals__
        shared = {x: scope[x] for x in _MODULE_NAMES if x in scope}
        cells = tuple(types.CellType() for _ in value.__closure__ or ())
        duplicate = self.remember(value, types.FunctionType(value.__code__, shared, closure=cells))
        duplicate.__defaults__ = self(value.__defaults__)
        duplicate.__kwdefaults__ = self(value.__kwdefaults__)
        vars(duplicate).update(self(vars(value)))
        shared.update({x: self.read_by(names, scope[x]) for x in names & set(scope)})
        for new, old in zip(cells, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                new.cell_contents = self.read_by(names, old.cell_contents)
        return duplicate

    def read_by(self, names: set[str], value: Any) -> Any:
        """A copy of `value`; of a module or a class of settings, of just those `names`."""
        is_module = isinstance(value, types.ModuleType) and _is_callers(value.__name__)
        is_settings = (
            type(value) is type
            and value.__bases__ == (object,)
            and _is_callers(value.__module__)
            and not any(isinstance(x, types.FunctionType) for x in vars(value).values())
        )
        if not (is_module or is_settings):
            return self(value)
        attributes = names & set(vars(value))
        return types.SimpleNamespace(**{x: self(getattr(value, x)) for x in attributes})

    def instance(self, value: Any) -> Any:
        """The copy holds its class's constants and its own methods as attributes."""
        try:
            duplicate = copy.copy(value)
        except (TypeError, copy.Error):
            return value
        if self.remember(value, duplicate) is value:
            return value
        for kind in reversed(type(value).__mro__):
            for name, member in vars(kind).items() if _is_callers(kind.__module__) else ():
                if name.startswith("__"):
                    continue
                if isinstance(member, types.FunctionType):
                    vars(duplicate)[name] = types.MethodType(self(member), duplicate)
                elif hasattr(member, "__get__"):  # A property, say, which must stay in force.
                    vars(duplicate).pop(name, None)
                else:
                    vars(duplicate)[name] = self(member)
        vars(duplicate).update({name: self(member) for name, member in vars(value).items()})
        return duplicate


def snapshot(value: Any) -> Any:
    """`value`, with its own copy of all that it reads of the caller's, as far as that is found."""
    if callable(value) and isinstance(type(value).__call__, types.FunctionType):
        return _Copier()(types.MethodType(type(value).__call__, value))
    return _Copier()(value)

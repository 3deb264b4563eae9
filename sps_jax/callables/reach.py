"""What a caller's function can read: its globals and closure, and all that those hold."""

import builtins
import gc
import site
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
_DEAD_ENDS = (str, int, float, types.FrameType, jax.Array, jax.core.Tracer)


def is_callers(module_name: str | None) -> bool:
    """Whether a module is a notebook or a file of the caller's, and not an installed library."""
    if module_name == "__main__":
        return True
    if module_name in sys.builtin_module_names or str(module_name).split(".")[0] == "sps_jax":
        return False
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    return not (file or "").startswith(_INSTALLED)


def names_in(code: types.CodeType) -> set[str]:
    """The globals and attributes that the code, or code within it, names, also in quotes."""
    quoted = {x for x in code.co_consts if isinstance(x, str)}
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return quoted.union(code.co_names, *map(names_in, inner))


def _held_by(value: Any) -> Iterable[Any]:
    """What `value` holds, short of libraries' globals and classes. None of its code is run."""
    kind = type(value)  # `isinstance` would ask a proxy for its class, which can fail.
    if kind is types.FunctionType:
        scope = value.__globals__
        names = names_in(value.__code__) if is_callers(value.__module__) else ()
        return [x for x in gc.get_referents(value) if x is not scope] + [*map(scope.get, names)]
    if issubclass(kind, type | types.ModuleType):
        module = getattr(value, "__module__", None) or vars(value).get("__name__")
        return gc.get_referents(value) if is_callers(module) else []
    if issubclass(kind, np.ndarray):
        return np.asarray(value).flat if value.dtype == object else []
    if kind is dict:  # The collector skips the values of an instance's dictionary.
        return [*value, *value.values()]
    return gc.get_referents(value)


def within_reach(start: Any) -> Iterator[Any]:
    """Each object that `start` can reach, once, other than numbers, text and JAX's arrays."""
    seen, waiting = {id(vars(builtins)): None}, [start]
    while waiting:
        value = waiting.pop()
        if id(value) not in seen and not issubclass(type(value), _DEAD_ENDS):
            seen[id(value)] = value
            yield value
            waiting.extend(_held_by(value))

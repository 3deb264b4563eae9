"""What a caller's function can read: its globals and closure, and all that those hold."""

import collections
import functools
import gc
import hashlib
import marshal
import mmap
import pickle
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

JITTED = type(jax.jit(abs))
_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
_NAMED = (type, types.ModuleType, types.BuiltinFunctionType, np.ufunc)
_CONTAINERS = (
    *(list, tuple, dict, set, collections.deque, types.SimpleNamespace),
    *(types.MethodType, types.CellType, functools.partial, classmethod, staticmethod, property),
)
_PLAIN = {type(None), bool, int, float, complex, str, bytes}
_BY_VALUE = 2  # The last format of `marshal` in which equal values give equal bytes.
_MOST_HASHED_BYTES = 2**24  # Past this, hashing an array takes longer than tracing again.


def is_callers(module_name: str | None) -> bool:
    """Whether a module is a notebook or a file of the caller's, and not an installed library."""
    if module_name == "__main__":
        return True
    if module_name in sys.builtin_module_names or str(module_name).split(".")[0] == "sps_jax":
        return False
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    return not (file or "").startswith(_INSTALLED)


def is_callers_own(value: Any) -> bool:
    """The caller's code and data are; libraries, their objects and memory maps are not."""
    if isinstance(value, np.ndarray):
        while (base := getattr(value, "base", None)) is not None:
            value = base
        return not isinstance(getattr(value, "obj", value), mmap.mmap)
    if isinstance(value, types.ModuleType):
        return is_callers(value.__name__)
    if isinstance(value, types.FunctionType):  # A library's closure may hold the caller's function.
        return is_callers(value.__module__) or "<locals>" in value.__qualname__
    if isinstance(value, type | JITTED):
        return is_callers(getattr(value, "__module__", None))
    module = type(value).__module__
    return isinstance(value, _CONTAINERS) or module.startswith("pandas") or is_callers(module)


def names_in(code: types.CodeType) -> set[str]:
    """The globals and the attributes that the code, or code within it, may read."""
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*map(names_in, inner))


def _globals_of(function: types.FunctionType) -> list[Any]:
    """The globals and the modules that it names, and the settings that it names in those."""
    names = sorted(names_in(function.__code__))
    found = [function.__globals__.get(name, sys.modules.get(name)) for name in names]
    modules = [vars(x) for x in found if type(x) is types.ModuleType]
    settings = [module[name] for module in modules for name in names if name in module]
    return found + [x for x in settings if not callable(x)]


def _held_by(value: Any) -> list[Any]:
    """What `value` holds, short of the insides of libraries. No code of its own is run."""
    kind = type(value)  # `isinstance` would ask a proxy for its class, which can fail.
    if kind is types.FunctionType:
        own = [value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__]
        return [*own, vars(value), *(_globals_of(value) if is_callers(value.__module__) else [])]
    if kind is JITTED:
        return [vars(value).get("__wrapped__")]
    if issubclass(kind, type | types.ModuleType):
        if not is_callers(getattr(value, "__module__", None) or vars(value).get("__name__")):
            return []
        skipped = ("__builtins__", "__loader__", "__spec__", "_abc_impl")
        members = {name: x for name, x in vars(value).items() if name not in skipped}
        return [members, *getattr(value, "__bases__", ())]
    if issubclass(kind, np.ndarray):
        return list(np.asarray(value).flat) if value.dtype == object else []
    if issubclass(kind, jax.Array | jax.core.Tracer | types.FrameType):
        return []
    held = [x for x in gc.get_referents(value) if x is not kind]
    if issubclass(kind, dict):  # The collector skips keys that are text, and some values.
        held += [*dict.keys(value), *dict.values(value)]
    return [*held, kind] if is_callers(kind.__module__) else held


def within_reach(
    start: Any, is_opened: Callable[[Any], bool] | None = None
) -> Iterator[tuple[Any, list[Any]]]:
    """Each object that `start` can reach, once and in a fixed order, with those that it holds.

    Numbers and text appear only as what is held. By default every object is opened.
    """
    seen, waiting = {}, [start]
    while waiting:
        value = waiting.pop()
        if id(value) not in seen:
            seen[id(value)] = value
            held = _held_by(value) if is_opened is None or is_opened(value) else []
            yield value, held
            waiting += [x for x in held if type(x) not in _PLAIN]


def _content(value: Any, held: list[Any]) -> bytes:
    """What there is to `value` beside the objects that it holds. It raises if that is unknown."""
    kind = type(value)
    if issubclass(kind, _NAMED):
        return repr(value).encode()
    if held or issubclass(kind, jax.core.Tracer):
        return repr(kind).encode()
    if issubclass(kind, np.ndarray | jax.Array) and value.nbytes > _MOST_HASHED_BYTES:
        raise OverflowError
    return marshal.dumps(value, _BY_VALUE) if kind is types.CodeType else pickle.dumps(value)


class State(NamedTuple):
    """A hash of some objects' values. It is not whole if one, such as a lock, has none to give."""

    digest: bytes
    is_whole: bool


def state_of(start: Any, is_opened: Callable[[Any], bool] | None = None) -> State:
    """That of all that `start` can reach."""
    state, numbers, is_whole = hashlib.sha256(), dict[int, int](), True

    def link(part: Any) -> Any:
        return part if type(part) in _PLAIN else [numbers.setdefault(id(part), len(numbers))]

    for value, held in within_reach(start, is_opened):
        try:
            state.update(_content(value, held))
        except Exception:  # An object can refuse to be pickled in any way.
            is_whole = False
        state.update(marshal.dumps([link(x) for x in held], _BY_VALUE))
    return State(state.digest(), is_whole)

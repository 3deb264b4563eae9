"""Which code is the caller's, and what a function or an object of theirs may read."""

import contextlib
import site
import sys
import sysconfig
import types
from typing import Any

_INSTALLED = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def is_callers(module_name: str | None) -> bool:
    """Whether a module is a notebook or a file of the caller's, and not an installed library."""
    if module_name == "__main__":
        return True
    if module_name in sys.builtin_module_names or str(module_name).split(".")[0] == "sps_jax":
        return False
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    return not (file or "").startswith(_INSTALLED)


def names_in(code: types.CodeType) -> set[str]:
    """The globals and the attributes that the code, or code within it, may read."""
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*map(names_in, inner))


def read_by(function: types.FunctionType) -> list[Any]:
    """Its defaults, its closure and, unless it is a library's, its globals, in a fixed order."""
    scope = function.__globals__ if is_callers(function.__module__) else {}
    named = [scope[name] for name in sorted(names_in(function.__code__) & scope.keys())]
    enclosed = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            enclosed.append(cell.cell_contents)
    return [function.__defaults__, function.__kwdefaults__, enclosed, named]

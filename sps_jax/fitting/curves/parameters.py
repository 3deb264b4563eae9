"""A curve's parameters: their names, starting values and bounds, and those that are fixed."""

import contextlib
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...support import checks
from ..inputs import matching


class Parameters(NamedTuple):
    """The free ones. `bounds` has a row of lower and a row of upper ones, if any is finite.

    `places` says where each of the `fixed` ones stands among f's arguments.
    """

    names: list[str]
    start: np.ndarray
    bounds: np.ndarray | None
    fixed: dict[str, float]
    places: tuple[tuple[int, float], ...]


def _arguments(f: Any, counts: set[int] | None) -> tuple[list[inspect.Parameter], str | None]:
    """Those that f takes by position after x, and the name of any *args.

    A wrapper that passes on all of them has its inner function's, unless `counts` rules that out.
    """
    own = inner = list(inspect.signature(f).parameters.values())
    with contextlib.suppress(ValueError):  # A compiled wrapper has none of its own.
        own = list(inspect.signature(f, follow_wrapped=False).parameters.values())
    is_layered = hasattr(f, "__wrapped__") and not inspect.ismethod(f)
    is_proxy = is_layered and hasattr(type(f), "__signature__")  # As from `jax.jit`.
    kinds = [x.kind.name for x in own]
    takes_anything = is_proxy or kinds == ["VAR_POSITIONAL", "VAR_KEYWORD"]
    takes_as_many = counts is None or sum(x.kind < x.VAR_POSITIONAL for x in inner) - 1 in counts
    if takes_anything or ("VAR_POSITIONAL" in kinds[:2] and takes_as_many):
        if is_layered:
            return _arguments(f.__wrapped__, counts)
        own = inner
    star = next((x.name for x in own if x.kind is x.VAR_POSITIONAL), None)
    return [x for x in own if x.kind < x.VAR_POSITIONAL][1:], star


def _can_be_fitted(argument: inspect.Parameter) -> bool:
    """One whose default is no number is a setting."""
    default = argument.default
    is_number = isinstance(default, numbers.Real) and not isinstance(default, bool)
    return default is argument.empty or is_number


def _all_names(f: Callable[..., Any], p0: Any, fixed: Mapping[str, Any]) -> list[str]:
    """Those after f's first argument. p0 may leave out the last ones, if they have defaults.

    It is for the free parameters alone, unless f has too few for that.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(x, *parameters), but is {f!r}.")
    named = matching.labelled_parts(p0)
    counts = None if p0 is None or named else {np.size(p0), np.size(p0) + len(fixed)}
    plain, star = _arguments(f, counts)
    needed = max(
        (i for i, x in enumerate(plain, 1) if x.default is x.empty or x.name in fixed), default=0
    )
    if not star and set(fixed) - {x.name for x in plain}:  # The caller names the unknown one.
        return [x.name for x in plain]
    if p0 is None:
        count = len(plain)
    elif named:
        count = len({name for name, _ in named} | set(fixed))
    else:
        count = np.size(p0)
        further = plain[count : count + len(fixed)]
        has_room = len(further) == len(fixed) and all(map(_can_be_fitted, further))
        count += len(fixed) if count < needed or has_room else 0
    if count < max(needed, 1) or (count > len(plain) and not star):
        raise ValueError(
            f"p0 has {count if p0 is None else np.size(p0)} value(s), but f takes "
            f"{[x.name for x in plain]} after x. Give p0 one for each parameter."
        )
    return [x.name for x in plain[:count]] + [f"{star}{i}" for i in range(count - len(plain))]


def _of_free(values: Any, names: list[str], free: list[str], argument: str) -> np.ndarray:
    """From one value, or one for each of `names`, or one for each of the `free` ones."""
    array = np.asarray(values, float).ravel()
    if len(array) == len(names):
        return array[[name in free for name in names]]
    if len(array) not in (1, len(free)):
        raise ValueError(f"{argument} has {len(array)} values. Give one for each of {free}.")
    return np.broadcast_to(array, len(free))


def _bounds(given: Any, names: list[str], free: list[str]) -> np.ndarray:
    if hasattr(given, "lb"):  # scipy.optimize.Bounds
        given = (given.lb, given.ub)
    if isinstance(given, Mapping) or not np.iterable(given) or len(list(given)) != 2:
        raise ValueError("bounds must be (lower, upper), each a number or one for each parameter.")
    bounds = np.array([_of_free(side, names, free, "A side of bounds") for side in given])
    if not (ordered := bounds[0] < bounds[1]).all():
        raise ValueError(
            f"The lower bound of {free[ordered.argmin()]!r} is not below its upper one. Correct "
            "them or, to hold it at one value, pass fixed=."
        )
    return bounds


def _default_start(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """SciPy's: between two bounds, one away from a single bound, and otherwise 1."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        choices = [(lower + upper) / 2, lower + 1, upper - 1]
    return np.select([has_lower & has_upper, has_lower, has_upper], choices, 1.0)


def parameters_of(f: Callable[..., Any], p0: Any, bounds: Any, fixed: Any) -> Parameters:
    """p0 and bounds may have entries for the fixed parameters, which are passed over."""
    if not isinstance(fixed := {} if fixed is None else fixed, Mapping):
        raise TypeError(f"fixed must be {{name: value}}, but is {fixed!r}.")
    names = _all_names(f, p0, fixed)
    if unknown := [name for name in fixed if name not in names]:
        raise ValueError(f"fixed names {unknown[0]!r}, but the parameters are {names}.")
    free = [name for name in names if name not in fixed]
    if not free:
        raise ValueError("Every parameter is fixed. Leave at least one out of fixed.")
    checks.values("fixed", list(fixed.values()), np.isfinite, "finite")
    limits = _bounds((-np.inf, np.inf) if bounds is None else bounds, names, free)

    if p0 is None:
        start = _default_start(*limits)
    else:
        if named := matching.labelled_parts(p0):
            p0 = {name: value for name, value in named if name not in fixed}
        elif fixed:
            p0 = _of_free(p0, names, free, "p0")
        start = matching.parameter_points(p0, free, "p0").ravel()
    for name, value, (lower, upper) in zip(free, start, limits.T, strict=True):
        if not lower <= value <= upper:
            raise ValueError(
                f"p0 has {name} = {value:g}, outside its bounds [{lower:g}, {upper:g}]. Start "
                "inside."
            )
    return Parameters(
        names=free,
        start=start,
        bounds=limits if np.isfinite(limits).any() else None,
        fixed={name: float(value) for name, value in fixed.items()},
        places=tuple((i, float(fixed[name])) for i, name in enumerate(names) if name in fixed),
    )

"""Scenarios as JSON and arrays. A file names a caller's code, and never holds it."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .. import distributions
from ..distributions import Distribution, Noise
from ..simulation.process import Process
from ..simulation.scenario import Scenario


def describe(value: Any, arrays: dict[str, Any]) -> Any:
    """`value` for JSON. An array goes into `arrays`, and is named in its place."""
    if isinstance(value, np.ndarray):
        name = f"parameter_{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, list | tuple):
        return [describe(x, arrays) for x in value]
    if isinstance(value, Process):
        name = getattr(value.draw, "__name__", type(value.draw).__name__)
        return {"theta": describe(value.theta, arrays), "process": name}
    if not dataclasses.is_dataclass(value):
        if not isinstance(value, float | bool):
            raise TypeError(f"Cannot save the parameter {value!r}. Use numbers or distributions.")
        return value
    kind, fields = type(value), (x.name for x in dataclasses.fields(value) if x.init)
    parameters = {name: describe(getattr(value, name), arrays) for name in fields}
    if kind is Scenario:
        return parameters
    own = getattr(distributions, kind.__name__, None) is not kind
    return {"law": kind.__name__, "custom": own, "parameters": parameters}


def _stand_in(name: str, parameters: Iterable[str]) -> type[Noise]:
    """A user's distribution, without its code, which a file never supplies."""

    def sample(*_: Any) -> Any:
        raise ValueError(
            f"The record uses {name}, a distribution of its author's. To run it, define that "
            f"class and call load(path, laws=[{name}]) from Python."
        )

    body = {"__annotations__": dict.fromkeys(parameters, float), "sample": sample}
    return type(name, (Distribution,), body)


def _rebuild(value: Any, arrays: Any, laws: dict[str, type[Noise]]) -> Any:
    if isinstance(value, list):
        return [_rebuild(x, arrays, laws) for x in value]
    if isinstance(value, dict) and "array" in value:
        return arrays[value["array"]]
    if not isinstance(value, dict):
        return value if isinstance(value, bool) else float(value)
    name, parameters = value["law"], value["parameters"]
    if not all(x.isidentifier() for x in (name, *parameters)):
        raise ValueError(f"{name!r} or one of its parameters is not a name")
    if value["custom"]:
        kind = laws.get(name) or _stand_in(name, parameters)
    else:
        kind = {x: getattr(distributions, x) for x in distributions.__all__}[name]
    return kind(**{x: _rebuild(part, arrays, laws) for x, part in parameters.items()})


@dataclasses.dataclass(frozen=True)
class _MissingDraw:
    """A process's function, without its code."""

    name: str

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, *_: Any) -> Any:
        raise ValueError(
            f"The record uses a Process with the function {self.name}, which a file does not hold. "
            f"To run it, define that function and call load(path, draw={self.name})."
        )


def check_has_code(scenario: Scenario | Process) -> None:
    """Refuse to run a process whose function was not given when it was loaded."""
    if isinstance(scenario, Process) and isinstance(scenario.draw, _MissingDraw):
        scenario.draw()


def rebuild(
    described: dict[str, Any],
    arrays: Any,
    laws: Iterable[type[Noise]],
    draw: Callable[..., Any] | None = None,
) -> Scenario | Process:
    """What `describe` was given, with the caller's `laws` and `draw` where it needs them."""
    known = {law.__name__: law for law in laws}
    if "process" in described:
        theta = _rebuild(described["theta"], arrays, known)
        return Process(theta, draw or _MissingDraw(str(described["process"])))
    return Scenario(**{name: _rebuild(x, arrays, known) for name, x in described.items()})


def describe_blocks(blocks: int | np.ndarray | None, arrays: dict[str, Any]) -> Any:
    """A block length for JSON, or the name of the labels among the `arrays`."""
    return describe(blocks, arrays) if isinstance(blocks, np.ndarray) else blocks


def rebuild_blocks(described: Any, arrays: Any) -> int | np.ndarray | None:
    if isinstance(described, dict):
        return arrays[described["array"]]
    return None if described is None else int(described)

"""A sweep on disk: one .npz file without pickle. docs/files.md describes the format."""

import dataclasses
import json
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .. import distributions, files
from ..distributions import Design, Distribution, Noise
from ..montecarlo.scenario import Scenario, parameter_count
from ..montecarlo.sweep import Sweep
from ..support import checks
from .archives import read_arrays
from .bands import SweepRecord

FORMAT, VERSION = "sps-jax sweep", 3
_SETTINGS = {
    "trajectories": int,
    "m": int,
    "q": int,
    "delta": float,
    "pinned": bool,
    "band": float,
    "dtype": str,
    "environment": dict,
}
_DAMAGE = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


def _describe(value: Any, arrays: dict[str, Any]) -> Any:
    """`value` for JSON. An array goes into `arrays`, and is named in its place."""
    if isinstance(value, np.ndarray):
        name = f"parameter_{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, list | tuple):
        return [_describe(x, arrays) for x in value]
    if not dataclasses.is_dataclass(value):
        if not isinstance(value, float | bool):
            raise TypeError(f"Cannot save the parameter {value!r}. Use numbers or distributions.")
        return value
    kind, fields = type(value), (x.name for x in dataclasses.fields(value) if x.init)
    parameters = {name: _describe(getattr(value, name), arrays) for name in fields}
    if kind is Design and not parameters["resample"]:
        del parameters["resample"]  # Version 2 does not know it.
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


def _oldest_version(record: SweepRecord, parameters: dict[str, Any]) -> int:
    """The first format that can hold the record, so that earlier releases read what they can."""
    if getattr(record.scenario.regressor, "resample", False):
        return 3
    return 1 if parameter_count(record.scenario) is None and not parameters else 2


def save(path: files.PathLike, record: SweepRecord) -> None:
    """Write a record to `path`, exactly as named. A failed write leaves the old file whole."""
    if not isinstance(record, SweepRecord):
        raise TypeError(
            f"save takes a SweepRecord, not a {type(record).__name__}, since a file also holds "
            "the key and the settings. Run the sweep with record_sweep."
        )
    parameters: dict[str, Any] = {}
    scenario = _describe(record.scenario, parameters)
    header = {
        "format": FORMAT,
        "version": _oldest_version(record, parameters),
        "generator": str(jax.random.key_impl(record.key)),
        "scenario": scenario,
        **{name: getattr(record, name) for name in _SETTINGS},
    }
    arrays: dict[str, Any] = {"key": jax.random.key_data(record.key), **record.columns()}
    with files.replacing(path) as stream:
        np.savez(stream, header=json.dumps(header, allow_nan=False), **arrays, **parameters)


def _record(header: Any, arrays: Any, laws: dict[str, type[Noise]]) -> SweepRecord:
    sizes = checks.sample_sizes(arrays["sample_sizes"])
    scenario = Scenario(
        **{x: _rebuild(part, arrays, laws) for x, part in header["scenario"].items()}
    )
    d = parameter_count(scenario)

    def result(field: str, ending: str) -> Any:
        if d is not None and field == "outer_width" and field not in arrays:
            return None
        values = arrays[field + ending]
        shape = sizes.shape if d is None or field == "coverage" else (len(sizes), d)
        if values.shape != shape or values.dtype != header["dtype"]:
            raise ValueError("its arrays do not fit its header")
        return values

    sweep, lower, upper = (
        Sweep._make([sizes, *(result(field, ending) for field in Sweep._fields[1:])])
        for ending in ("", "_lower", "_upper")
    )
    if wrong := [name for name, kind in _SETTINGS.items() if not isinstance(header[name], kind)]:
        raise ValueError(f"{wrong[0]} has the wrong type")
    key = jax.random.wrap_key_data(arrays["key"], impl=header["generator"])
    return SweepRecord(sweep, lower, upper, key, scenario, **{x: header[x] for x in _SETTINGS})


def load(path: files.PathLike, *, laws: Iterable[type[Noise]] = ()) -> SweepRecord:
    """Read a file that `save` wrote. To replay it, pass its custom distributions as `laws`."""
    with open(path, "rb") as stream:
        try:
            arrays = read_arrays(stream)
            header = json.loads(arrays["header"].item()) if "header" in arrays else {}
            if header.get("format") != FORMAT or not header["version"] >= 1:
                raise ValueError("it has no sps-jax header")
            if header["version"] <= VERSION:
                return _record(header, arrays, {law.__name__: law for law in laws})
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is not a sweep saved by sps-jax, or is truncated or damaged ({error}). "
                "Check the name, or copy the file again."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than this release reads "
        f"({VERSION}). Upgrade sps-jax."
    )

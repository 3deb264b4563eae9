"""Sweeps and studies on disk: .npz files without pickle. docs/api.md describes the formats.

A file names a caller's code, and never holds it.
"""

import dataclasses
import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from .. import distributions, files
from ..distributions import Distribution, Noise
from ..simulation.process import Process
from ..simulation.scenario import Scenario, parameter_count
from ..simulation.sweep import Sweep
from ..support import checks
from .study import SIDES, STATISTICS, Cell, Study, SweepRecord

VERSIONS = {"sweep": 4, "study": 3}
RESULTS, SETTINGS = "study.npz", "study.json"
MAX_BYTES = 2**30  # For a compressed file. What sps-jax writes is not, and opens at any size.
# The fields of a result that are kept as arrays. All others are in the header.
_ARRAYS = {
    "sweep": ("key", "sweep", "lower", "upper"),
    "study": ("key", "sample_sizes", "delta", "epsilon", "_results"),
}


def to_json(value: Any, of_array: Callable[[np.ndarray], Any]) -> str:
    """A value that may hold scenarios, and arrays, for which `of_array` gives a description."""

    def describe(x: Any) -> Any:
        if isinstance(x, np.ndarray):
            return of_array(x)
        if isinstance(x, Process):
            return {"theta": x.theta, "process": getattr(x.draw, "__name__", type(x.draw).__name__)}
        if not dataclasses.is_dataclass(x):
            raise TypeError(f"Cannot save the parameter {x!r}. Use numbers or distributions.")
        name, fields = type(x).__name__, dataclasses.fields(x)
        parameters = {field.name: getattr(x, field.name) for field in fields if field.init}
        law = {"law": name, "custom": getattr(distributions, name, None) is not type(x)}
        return parameters if isinstance(x, Scenario) else law | {"parameters": parameters}

    return json.dumps(value, allow_nan=False, default=describe)


def _missing_code(name: str, remedy: str) -> Callable[..., Any]:
    def stand_in(*_: Any) -> Any:
        raise ValueError(
            f"The record uses {name}, whose code a file does not hold. To run it, define that and "
            f"call load(path, {remedy}) from Python."
        )

    stand_in.__name__, vars(stand_in)["is_missing"] = name, True
    return stand_in


def _rebuilt(value: Any, arrays: Any, laws: Iterable[type[Noise]] = (), draw: Any = None) -> Any:
    """What `to_json` was given, with the caller's `laws` and `draw` where it needs them."""
    if isinstance(value, list):
        return [_rebuilt(x, arrays, laws) for x in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if (name := value.get("process")) is not None:
        theta = _rebuilt(value["theta"], arrays)
        return Process(theta, draw or _missing_code(name, f"draw={name}"))
    parameters = {x: _rebuilt(y, arrays, laws) for x, y in value.get("parameters", value).items()}
    if (name := value.get("law")) is None:
        return Scenario(**parameters)
    if not all(x.isidentifier() for x in (name, *parameters)):
        raise ValueError(f"{name!r} or one of its parameters is not a name")
    if not value["custom"]:
        return {x: getattr(distributions, x) for x in distributions.__all__}[name](**parameters)
    sample = _missing_code(name, f"laws=[{name}]")
    body = {"__annotations__": dict.fromkeys(parameters, float), "sample": sample}
    law = {x.__name__: x for x in laws}.get(name) or type(name, (Distribution,), body)
    return law(**parameters)


def _write(path: files.PathLike, kind: str, result: Any, arrays: Any, **more: Any) -> None:
    def stored(array: np.ndarray) -> dict[str, str]:
        arrays[name := f"parameter_{len(arrays)}"] = array
        return {"array": name}

    header = {"format": f"sps-jax {kind}", "version": VERSIONS[kind]}
    header["generator"] = str(jax.random.key_impl(result.key))
    header |= {name: x for name, x in vars(result).items() if name not in _ARRAYS[kind]}
    text = to_json(header | more, stored)
    with files.replacing(path) as stream:
        np.savez(stream, header=text, key=jax.random.key_data(result.key), **arrays)


def read_arrays(stream: BinaryIO, max_bytes: float = math.inf) -> dict[str, np.ndarray]:
    """Every array of an .npz file. Damage may raise nearly any exception."""
    with zipfile.ZipFile(stream) as archive:
        if sum(x.file_size for x in archive.infolist()) > max_bytes:
            raise ValueError(f"it unpacks to more than {checks.bytes_text(max_bytes)}")
        # np.load stops where an array's header says, which may be before the checksum is compared.
        members = ((x.removesuffix(".npy"), archive.read(x)) for x in archive.namelist())
        return {name: np.lib.format.read_array(io.BytesIO(x)) for name, x in members}


def read(path: Any, kind: str, build: Callable[[Any, Any], Any]) -> Any:
    """`build(header, arrays)` of a file of this `kind`. A study's settings are a bare header."""
    with open(path, "rb") as stream:
        try:
            if kind == "study" and path.name == SETTINGS:
                header, arrays = json.load(stream), {}
            else:
                arrays = read_arrays(stream, max(MAX_BYTES, os.path.getsize(path)))
                header = json.loads(arrays["header"].item()) if "header" in arrays else {}
            if header.get("format") != f"sps-jax {kind}" or not header["version"] >= 1:
                raise ValueError("it has no such header")
            if header["version"] <= VERSIONS[kind]:
                return build(header, arrays)
        except Exception as error:
            again = " Or move it away and call study again, which computes only what is missing."
            raise ValueError(
                f"{path} is not a {kind} saved by sps-jax, or is truncated or damaged ({error}). "
                f"Check the name, or copy the file again.{again * (kind == 'study')}"
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than this release reads "
        f"({VERSIONS[kind]}). Upgrade sps-jax."
    )


def _settings(result: type, header: Any, arrays: Any) -> dict[str, Any]:
    """A `result`'s fields that the header has. Those that older files lack keep their defaults."""
    fields = {x.name: header[x.name] for x in dataclasses.fields(result) if x.name in header}
    fields |= {name: tuple(x) for name, x in fields.items() if isinstance(x, list)}
    key = jax.random.wrap_key_data(arrays["key"], impl=header["generator"])
    return fields | {"key": key, "blocks": _rebuilt(header.get("blocks"), arrays)}


def save(path: files.PathLike, record: SweepRecord) -> None:
    """Write a record as one .npz file, without pickle. A failed write leaves the old file whole.

    Args:
        path: The file, exactly as named.
        record: From `record_sweep` or `Study.record`.
    """
    if not isinstance(record, SweepRecord):
        raise TypeError(
            f"save takes a SweepRecord, not a {type(record).__name__}, since a file also holds "
            "the key and the settings. Run the sweep with record_sweep."
        )
    _write(path, "sweep", record, record.columns())


def load(
    path: files.PathLike,
    *,
    laws: Iterable[type[Noise]] = (),
    draw: Callable[..., Any] | None = None,
) -> SweepRecord:
    """Read a file that `save` wrote, in this or any earlier release.

    Args:
        path: The file.
        laws: The classes of your own distributions, which `replay` needs.
        draw: The function of a `Process`, which `replay` needs.

    Returns:
        The record. It can be plotted and tabulated without `laws` and `draw`.
    """

    def build(header: Any, arrays: Any) -> SweepRecord:
        scenario = _rebuilt(header["scenario"], arrays, list(laws), draw)
        sizes, d = checks.sample_sizes(arrays["sample_sizes"]), parameter_count(scenario)

        def field(name: str, ending: str) -> Any:
            if d and name == "outer_width" and name not in arrays:
                return None
            values = arrays[name + ending]
            is_joint = name == "coverage" and not header.get("marginal")
            shape = (len(sizes), d) if d and not is_joint else sizes.shape
            if values.shape != shape or values.dtype != header["dtype"]:
                raise ValueError("its arrays do not fit its header")
            return values

        sweep, lower, upper = (
            Sweep._make([sizes, *(field(x, ending) for x in Sweep._fields[1:])])
            for ending in SIDES.values()
        )
        settings = _settings(SweepRecord, header, arrays) | {"scenario": scenario}
        return SweepRecord(sweep, lower, upper, **settings)

    return read(path, "sweep", build)


def write_study(folder: Path, study: Study, chunks: dict[Cell, tuple[str, int]]) -> None:
    """With the name and the width of the `chunks` that each cell's results come from."""
    cells = list(dict.fromkeys(cell for cell, *_ in study.parts()))
    arrays = {f"{name}_{cells.index(cell)}": values for cell, name, values in study.parts()}
    arrays |= {x: np.array(getattr(study, x)) for x in ("sample_sizes", "delta", "epsilon")}
    _write(folder / RESULTS, "study", study, arrays, cells=cells, chunks=[chunks[x] for x in cells])


def read_study(folder: Path, laws: Any = (), draws: Any = None) -> tuple[Study, Any]:
    """What `write_study` was given. Versions 1 and 2 name no chunks."""

    def build(header: Any, arrays: Any) -> tuple[Study, Any]:
        cells, fields = [Cell(*x) for x in header["cells"]], _settings(Study, header, arrays)
        fields["scenarios"] = {
            name: _rebuilt(x, arrays, laws, (draws or {}).get(name))
            for name, x in header["scenarios"].items()
        }
        fields["sample_sizes"] = checks.sample_sizes(arrays["sample_sizes"])
        fields["levels"] = tuple(checks.level(m, q) for m, q in header["levels"])
        fields |= {name: tuple(arrays[name].tolist()) for name in ("delta", "epsilon")}
        results = {
            cell: {name: arrays[f"{name}_{i}"] for name in STATISTICS if f"{name}_{i}" in arrays}
            for i, cell in enumerate(cells)
        }
        study = Study(_results=results, **fields)
        needed = {x for x in ("deviation", "width", "coverage", "tail", "power") if study.points(x)}
        needed |= {x for x in study.statistics if not x.startswith("outer_")}
        if not results or any(needed - set(x) for x in results.values()):
            raise ValueError("some of its results are missing")
        sizes = len(np.unique(study.sample_sizes))
        for cell, statistic, values in study.parts():
            d = parameter_count(study.scenarios[cell.scenario]) or 1
            if values.shape != (3, len(study.points(statistic)), sizes, d):
                raise ValueError("its arrays do not fit its header")
        return study, dict(zip(cells, header.get("chunks", ()), strict=False))

    return read(folder / RESULTS, "study", build)


def load_study(
    directory: files.PathLike,
    *,
    laws: Iterable[type[Noise]] = (),
    draws: Mapping[str, Callable[..., Any]] | None = None,
) -> Study:
    """Read the results of the last `study` that finished in a directory. Nothing is computed.

    Args:
        directory: What was given to `study` as `directory`.
        laws: The classes of your own distributions, which are needed to replay a cell.
        draws: The function of each `Process` by its scenario's name, which is needed likewise.

    Returns:
        The study. It can be plotted and tabulated without `laws` and `draws`.
    """
    folder = Path(directory)
    if (folder / RESULTS).is_file():
        return read_study(folder, list(laws), draws)[0]
    if (folder / SETTINGS).is_file():
        raise FileNotFoundError(
            f"The study in {folder} has not finished. Call study again with the same arguments, "
            "and it goes on from what is saved."
        )
    raise FileNotFoundError(f"{folder} holds no study. Give the directory that study was given.")

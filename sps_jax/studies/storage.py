"""A sweep on disk: one .npz file without pickle. docs/api.md describes the format."""

import json
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from .. import files
from ..distributions import Noise
from ..simulation.scenario import parameter_count
from ..simulation.sweep import Sweep
from ..support import checks
from .archives import read_versioned
from .bands import SweepRecord
from .descriptions import describe, describe_blocks, rebuild, rebuild_blocks

FORMAT, VERSION = "sps-jax sweep", 4
_SETTINGS = {
    "trajectories": int,
    "m": int,
    "q": int,
    "delta": float,
    "pinned": bool,
    "band": float,
    "dtype": str,
    "environment": dict,
    "marginal": bool,
}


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
    parameters: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "generator": str(jax.random.key_impl(record.key)),
        "scenario": describe(record.scenario, parameters),
        "blocks": describe_blocks(record.blocks, parameters),
        **{name: getattr(record, name) for name in _SETTINGS},
    }
    arrays: dict[str, Any] = {"key": jax.random.key_data(record.key), **record.columns()}
    with files.replacing(path) as stream:
        np.savez(stream, header=json.dumps(header, allow_nan=False), **arrays, **parameters)


def _record(header: Any, arrays: Any, laws: Iterable[type[Noise]], draw: Any) -> SweepRecord:
    sizes = checks.sample_sizes(arrays["sample_sizes"])
    scenario = rebuild(header["scenario"], arrays, laws, draw)
    d, header = parameter_count(scenario), {"marginal": False} | header

    def result(field: str, ending: str) -> Any:
        if d is not None and field == "outer_width" and field not in arrays:
            return None
        values = arrays[field + ending]
        is_joint = field == "coverage" and not header["marginal"]
        shape = sizes.shape if d is None or is_joint else (len(sizes), d)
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
    settings = {name: header[name] for name in _SETTINGS}
    blocks = rebuild_blocks(header.get("blocks"), arrays)
    return SweepRecord(sweep, lower, upper, key, scenario, blocks=blocks, **settings)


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
    return read_versioned(
        path,
        FORMAT,
        VERSION,
        lambda header, arrays: _record(header, arrays, laws, draw),
        remedy="Check the name, or copy the file again.",
    )

"""A finished study on disk: one .npz file without pickle. docs/api.md describes the format."""

import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import files
from ..distributions import Noise
from ..simulation.scenario import parameter_count
from ..support import checks
from .archives import read_versioned
from .descriptions import describe, describe_blocks, rebuild, rebuild_blocks
from .study import STATISTICS, Cell, Results, Study

FORMAT, VERSION = "sps-jax study", 3
RESULTS, SETTINGS = "study.npz", "study.json"
_SINCE_VERSION_2 = ("effects", "statistics", "baseline", "side", "ties", "on_failure")

# For each cell, the name of the chunks that its results come from, and their width.
ChunkNames = dict[Cell, tuple[str, int]]


def write_study(folder: Path, study: Study, chunks: ChunkNames) -> None:
    """Replace the folder's results, but only with a whole file."""
    arrays: dict[str, Any] = {}
    cells = list(dict.fromkeys(cell for cell, *_ in study.parts()))
    header = {
        "format": FORMAT,
        "version": VERSION,
        "generator": str(jax.random.key_impl(study.key)),
        "scenarios": {name: describe(x, arrays) for name, x in study.scenarios.items()},
        "blocks": describe_blocks(study.blocks, arrays),
        "marginal": study.marginal,
        "cells": cells,
        "chunks": [chunks[cell] for cell in cells],
        **{
            name: getattr(study, name)
            for name in ("trajectories", "levels", "rivals", "pinned", "band", "environment")
        },
        **{name: getattr(study, name) for name in _SINCE_VERSION_2},
    }
    for cell, statistic, values in study.parts():
        arrays[f"{statistic}_{cells.index(cell)}"] = values
    arrays |= {
        name: np.array(getattr(study, name)) for name in ("sample_sizes", "delta", "epsilon")
    }
    with files.replacing(folder / RESULTS) as stream:
        key = jax.random.key_data(study.key)
        np.savez(stream, header=json.dumps(header, allow_nan=False), key=key, **arrays)


def _study(header: Any, arrays: Any, laws: list[type[Noise]], draws: Mapping[str, Any]) -> Study:
    results: dict[Cell, Results] = {
        Cell(*cell): {x: arrays[f"{x}_{number}"] for x in STATISTICS if f"{x}_{number}" in arrays}
        for number, cell in enumerate(header["cells"])
    }
    described = header["scenarios"].items()
    added = {name: header[name] for name in _SINCE_VERSION_2 if header["version"] > 1}
    added |= {name: tuple(x) for name, x in added.items() if isinstance(x, list)}
    study = Study(
        key=jax.random.wrap_key_data(arrays["key"], impl=header["generator"]),
        scenarios={name: rebuild(x, arrays, laws, draws.get(name)) for name, x in described},
        sample_sizes=checks.sample_sizes(arrays["sample_sizes"]),
        trajectories=int(header["trajectories"]),
        levels=tuple(checks.level(m, q) for m, q in header["levels"]),
        rivals=tuple(header["rivals"]),
        delta=tuple(arrays["delta"].tolist()),
        epsilon=tuple(arrays["epsilon"].tolist()),
        pinned=bool(header["pinned"]),
        blocks=rebuild_blocks(header["blocks"], arrays),
        band=float(header["band"]),
        environment=dict(header["environment"]),
        _results=results,
        marginal=bool(header.get("marginal")),
        **added,
    )
    needed = {
        "deviation",
        "width",
        "coverage",
        *["tail"] * bool(study.epsilon),
        *["power"] * bool(study.effects),
    }
    needed |= {x for x in study.statistics if not x.startswith("outer_")}
    if not results or any(needed - set(x) for x in results.values()):
        raise ValueError("some of its results are missing")
    sizes = len(np.unique(study.sample_sizes))
    for cell, statistic, values in study.parts():
        d = parameter_count(study.scenarios[cell.scenario]) or 1
        if values.shape != (3, len(study.points(statistic)), sizes, d):
            raise ValueError("its arrays do not fit its header")
    return study


def read_study(
    folder: Path, laws: Iterable[type[Noise]] = (), draws: Mapping[str, Any] | None = None
) -> tuple[Study, ChunkNames]:
    """The folder's results, and the chunks behind them. Versions 1 and 2 name no chunks."""

    def build(header: Any, arrays: Any) -> tuple[Study, ChunkNames]:
        named = zip(header["cells"], header.get("chunks", ()), strict=False)
        chunks = {Cell(*cell): (str(name), int(width)) for cell, (name, width) in named}
        return _study(header, arrays, list(laws), draws or {}), chunks

    remedy = (
        "Put a sound copy in its place. Or move it away and call study again with the same "
        "arguments, which computes only what is not in pieces/."
    )
    return read_versioned(folder / RESULTS, FORMAT, VERSION, build, remedy=remedy)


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
    if not (folder / RESULTS).is_file():
        if (folder / SETTINGS).is_file():
            raise FileNotFoundError(
                f"The study in {folder} has not finished. Call study again with the same "
                "arguments, and it goes on from what is saved."
            )
        raise FileNotFoundError(
            f"{folder} holds no study. Give the folder that study(directory=) was given."
        )
    return read_study(folder, laws, draws)[0]

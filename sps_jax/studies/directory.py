"""The folder in which a study is saved as it goes. docs/api.md describes the format.

A cell's chunks are named by a hash of all that decides their numbers. So work is reused just where
it is the same, and an edited scenario or rival gets new files beside the old ones.
"""

import hashlib
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .. import files
from ..simulation.job import Task
from ..support import checks
from .archives import newer_format
from .checkpoints import Checkpoint
from .descriptions import describe
from .study import Cell, Study
from .study_files import FORMAT, RESULTS, SETTINGS, VERSION, read_study, write_study
from .team import Team

_PIECES, _EARLIER = "pieces", "earlier"
_LEAST_FILE_BYTES = 4096  # What a disk spends on a small file.


def _digest(value: Any) -> str:
    """A hash of JSON that may hold arrays."""

    def of_array(array: np.ndarray) -> list[Any]:
        return [str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()]

    return hashlib.sha256(json.dumps(value, default=of_array).encode()).hexdigest()[:32]


def _settings(study: Study) -> dict[str, Any]:
    """What all studies in one folder share."""
    labels = isinstance(study.blocks, np.ndarray)
    return {
        "key": [str(jax.random.key_impl(study.key)), *jax.random.key_data(study.key).tolist()],
        "sample_sizes": np.unique(study.sample_sizes).tolist(),
        "blocks": _digest(study.blocks) if labels else study.blocks,
        "pinned": study.pinned,
    }


def _machine(study: Study) -> list[str | None]:
    """The part of the environment that decides a study's numbers."""
    return [study.environment.get(x) for x in ("sps-jax", "jax", "platform", "device", "x64")]


def _identities(study: Study, task: Task) -> dict[Cell, str]:
    """For each of a task's cells, a hash of all that decides its numbers."""
    (name, method_name), method, code = task.names, task.job.method, task.job.code()
    m, qs, *_ = method.levels
    if not all(x.is_complete for x in code):
        raise ValueError(
            f"The scenario {name!r}, or a rival, calls back to Python, so an edit to it could not "
            "be seen and old work would be taken for new. Write it in JAX, or leave directory off."
        )
    arrays: dict[str, Any] = {}
    scenario = describe(study.scenarios[name], arrays)
    scenario.pop("process", None)  # A function's name decides nothing.
    shared = {
        "study": [VERSION, _settings(study), _machine(study)],
        "scenario": [scenario, arrays],
        "code": [x.value.hex() for x in code],
        "work": [m, method.outer, str(method.dtype), str(method.sum_dtype)],
        "test": [study.side, study.ties, method.levels.marginal] if m else None,
    }
    return {Cell(name, method_name, m, q): _digest([shared, q]) for q in qs}


class Directory:
    """A study's folder."""

    def __init__(
        self,
        path: files.PathLike,
        study: Study,
        mesh: Mesh | None,
        max_bytes: float,
    ) -> None:
        self._folder, self._max_bytes = Path(path).absolute(), max_bytes
        self._study, self._team = study, Team(mesh)
        self._checkpoints: dict[Cell, Checkpoint] = {}

    def checkpoints(self, tasks: Sequence[Task], widths: list[int]) -> list[list[Checkpoint]]:
        """For each task, one for each level, in chunks of its width. Any refusal comes at once."""
        file_bytes: dict[Checkpoint, int] = {}
        found: list[list[Checkpoint]] = [[] for _ in tasks]
        for task, width, own in zip(tasks, widths, found, strict=True):
            size = width * len(task.job.sizes) * task.job.method.result_bytes
            for cell, identity in _identities(self._study, task).items():
                name = _digest([identity, int(width), int(size)])
                own.append(checkpoint := self._checkpoint(name, int(width), self._study))
                # A cell keeps its first name, which also decides any retry in float64.
                self._checkpoints.setdefault(cell, checkpoint)
                file_bytes[checkpoint] = max(size, _LEAST_FILE_BYTES)
        self._team.runs(lambda: self._begin(file_bytes))
        return found

    def finish(self, study: Study) -> None:
        """Save the results."""
        try:
            self._team.runs(lambda: self._replace_results(study))
        except OSError as error:
            error.add_note("The work is saved. Make room, and call study again to get the results.")
            raise

    def _checkpoint(self, name: str, width: int, study: Study) -> Checkpoint:
        return Checkpoint(self._folder / _PIECES, name, width, study.trajectories, self._team)

    def _begin(self, file_bytes: dict[Checkpoint, int]) -> None:
        try:
            (self._folder / _PIECES).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OSError(
                f"Cannot save a study in {self._folder}: {error.strerror}. Choose a folder that "
                "may be written."
            ) from error
        begun = self._saved_settings()
        self._check_results()
        if begun and not (self._folder / RESULTS).exists():
            self._check_settings(begun)
        self._check_room(file_bytes)
        settings = {"format": FORMAT, "version": VERSION} | _settings(self._study)
        with files.replacing(self._folder / SETTINGS) as stream:
            stream.write(json.dumps(settings).encode())

    def _replace_results(self, study: Study) -> None:
        # Another study may have finished here since this one began.
        if self._check_results():
            contents = (self._folder / RESULTS).read_bytes()
            copy = self._folder / _EARLIER / hashlib.sha256(contents).hexdigest()[:8]
            copy.mkdir(parents=True, exist_ok=True)
            with files.replacing(copy / RESULTS) as stream:
                stream.write(contents)
        chunks = {cell: (x.name, x.width) for cell, x in self._checkpoints.items()}
        write_study(self._folder, study, chunks)

    def _saved_settings(self) -> dict[str, Any] | None:
        """Those of the chunks that are in the folder; None if there are none."""
        path = self._folder / SETTINGS
        if not path.exists():
            return None
        try:
            saved: dict[str, Any] = json.loads(path.read_bytes())
            if saved["format"] != FORMAT:
                raise ValueError
            version = int(saved["version"])
        except (ValueError, LookupError, TypeError):
            raise ValueError(
                f"{path} is damaged, or was not written by sps-jax. Move it away and call study "
                "again: saved work is checked by itself, and is still used."
            ) from None
        if version > VERSION:
            raise newer_format(path, version, VERSION)
        return saved if any((self._folder / _PIECES).iterdir()) else None

    def _check_settings(self, saved: dict[str, Any]) -> None:
        if changed := [name for name, x in _settings(self._study).items() if saved.get(name) != x]:
            raise ValueError(
                f"{self._folder} holds a study with other {' and '.join(changed)}, which would be "
                f"replaced. Use the same ones (they are in {SETTINGS}), or another directory."
            )

    def _check_results(self) -> bool:
        """Refuse to replace results that would be lost. Say whether a copy of them must be kept.

        They need one if they come from another release or machine, whose chunks are of no use here.
        """
        path = self._folder / RESULTS
        if path.is_symlink():
            raise ValueError(
                f"{path} is a link, so saving would replace the file that it points to. Delete the "
                "link, which leaves that file as it is, or use another directory."
            )
        files.check_writable(path)
        if not path.exists():
            return False
        old, chunks = read_study(self._folder)
        self._check_settings(_settings(old))
        needs_copy = not chunks or _machine(old) != _machine(self._study)
        is_as_long = self._study.trajectories >= old.trajectories
        for cell in dict.fromkeys(cell for cell, *_ in old.parts()):
            if needs_copy and is_as_long and cell in self._checkpoints:
                continue
            if cell not in chunks or not self._will_have(self._checkpoint(*chunks[cell], old)):
                raise ValueError(
                    f"{path} holds finished results for {cell.scenario!r} by {cell.method!r}, from "
                    f"{old.trajectories:,} trajectories. This call would replace them, and could "
                    f"not make them again from {_PIECES}/. Use another directory, or move "
                    f"{RESULTS} to one, where load_study opens it."
                )
        return needs_copy

    def _will_have(self, old: Checkpoint) -> bool:
        """Whether each of these chunks is saved already, or will be by this study."""
        is_repeated = any(x.name == old.name for x in self._checkpoints.values())
        repeated = self._study.trajectories if is_repeated else 0
        return all(old.has(first) for first in old.firsts if first >= repeated)

    def _check_room(self, file_bytes: dict[Checkpoint, int]) -> None:
        size = sum(len(x.firsts) * each for x, each in file_bytes.items())
        remedy = "Ask for fewer sample sizes, leave directory off"
        checks.fits("The saved work of this study", size, self._max_bytes, remedy)
        needed = sum(
            each
            for checkpoint, each in file_bytes.items()
            for first in checkpoint.firsts
            if not checkpoint.path(first).exists()
        )
        free = shutil.disk_usage(self._folder).free
        if needed > free:
            raise OSError(
                f"This study needs another {checks.bytes_text(needed)} in {self._folder}, whose "
                f"disk has {checks.bytes_text(free)} free. What is saved is kept. Make room, or "
                "ask for fewer trajectories."
            )

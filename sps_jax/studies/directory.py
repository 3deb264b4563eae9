"""The folder in which a study is saved as it goes. docs/api.md describes the format.

Each chunk of trajectories is written whole, under a hash of all that decides its numbers. So work
is reused just where it is the same, a kill or damage costs one chunk, and writers need no lock.
"""

import dataclasses
import hashlib
import json
import pickle
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import files
from ..simulation.chunk import Chunk
from ..simulation.job import Task
from ..simulation.process import Process
from ..simulation.runner import route
from ..simulation.runner.programs import Chunks
from ..simulation.statistics import Summary
from ..support import checks
from . import formats
from .formats import RESULTS, SETTINGS
from .study import Cell, Study

_LEAST_FILE_BYTES = 4096  # What a disk spends on a small file.


def _broadcast(mesh: Mesh, data: bytes) -> bytes:
    """One process's bytes, where the others give as many zeros."""
    by_device = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    row = np.frombuffer(data, np.uint8)[None]
    rows = jax.make_array_from_callback((mesh.size, len(data)), by_device, lambda _: row)
    largest = jax.jit(jnp.max, static_argnums=1, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return np.asarray(largest(rows, 0)).tobytes()


def _on_writer(mesh: Mesh | None, action: Callable[..., Any], *arguments: Any) -> Any:
    """Run `action` on the mesh's first process, and give its result or its error to all of them.

    So all take the same steps, and they need no common file system.
    """
    if mesh is None or len(processes := {x.process_index for x in mesh.devices.flat}) == 1:
        return action(*arguments)
    message = b""
    if jax.process_index() == min(processes):
        try:
            message = pickle.dumps(action(*arguments))
        except Exception as error:
            message = pickle.dumps(error)
    # All come here by one line: a collective that is traced from two lines hangs on JAX 0.12.
    length = int.from_bytes(_broadcast(mesh, len(message).to_bytes(8)))
    if isinstance(outcome := pickle.loads(_broadcast(mesh, message or bytes(length))), Exception):
        raise outcome
    return outcome


def _digest(value: Any) -> str:
    def of_array(array: np.ndarray) -> list[Any]:
        return [str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).hexdigest()]

    return hashlib.sha256(formats.to_json(value, of_array).encode()).hexdigest()[:32]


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


def _identity(study: Study, task: Task) -> str:
    """A hash of all that decides a task's numbers, but for q."""
    method, code, scenario = task.job.method, task.job.code(), study.scenarios[task.names[0]]
    if not all(x.is_complete for x in code):
        raise ValueError(
            f"The scenario {task.names[0]!r}, or a rival, calls back to Python, so an edit to it "
            "could not be seen. Write it in JAX, or leave directory off."
        )
    data = scenario.theta if isinstance(scenario, Process) else scenario  # Not its function's name.
    work = [method.levels.m, method.outer, str(method.dtype), str(method.sum_dtype)]
    test = [study.side, study.ties, method.levels.marginal] if method.levels.m else None
    shared = [formats.VERSIONS["study"], _settings(study), _machine(study)]
    return _digest([shared, data, [x.value.hex() for x in code], work, test])


def _path(folder: Path, name: str, first: int) -> Path:
    """That of a cell's chunk from trajectory `first`."""
    return folder / "pieces" / f"{name}-{first}.npz"


def _read(path: Path) -> Chunk | None:
    """None if the file is missing or damaged, or was saved under another name."""
    try:
        with path.open("rb") as stream:
            *arrays, (_, name) = formats.read_arrays(stream).items()
        return Chunk(**dict(arrays)) if name.item() == path.name else None
    except Exception:
        return None


def _write(path: Path, chunk: Chunk) -> None:
    arrays = {name: x for name, x in chunk._asdict().items() if x is not None}
    arrays["outcome"] = chunk.outcome.astype(np.int8)  # A CPU's walk leaves them as floats.
    try:
        with files.replacing(path) as stream:
            np.savez(stream, **arrays, name=path.name)  # Last, so that no loss goes unseen.
    except OSError as error:
        raise OSError(
            f"Cannot save more of the study in {path.parents[1]} ({error}). What is saved is "
            "kept. Make room, and call study again to go on."
        ) from error


class _DamagedChunkError(Exception):
    """A chunk must be computed again, but its program was not compiled."""


class _Saved:
    """A task's `chunks`, read if they are saved, and else computed and saved.

    Each level has one of the `names`. A chunk is full even past the study's last trajectory, since
    a longer study will read it.
    """

    def __init__(self, chunks: Chunks, names: list[str], directory: "Directory") -> None:
        self.width, self._chunks, self._names = chunks.width, chunks, names
        self._folder, self._mesh = directory.folder, directory.mesh
        self._needs_program = directory.has_damage
        self._firsts = range(0, directory.study.trajectories, self.width)

    def compile(self) -> None:
        paths = (_path(self._folder, x, i) for i in reversed(self._firsts) for x in self._names)
        self._needs_program |= not _on_writer(self._mesh, all, map(Path.exists, paths))
        if self._needs_program:
            self._chunks.compile()

    def __call__(self, first: int) -> tuple[Chunk, ...]:
        paths = [_path(self._folder, name, first) for name in self._names]
        if all(saved := _on_writer(self._mesh, tuple, map(_read, paths))):
            return saved
        if not self._needs_program:
            raise _DamagedChunkError
        for path, old, chunk in zip(paths, saved, found := self._chunks(first), strict=True):
            if old is None:
                _on_writer(self._mesh, _write, path, chunk)
        return found


@dataclasses.dataclass
class Directory:
    """A study's folder. `_chunks` has the name and the width of each cell's."""

    folder: Path
    study: Study
    mesh: Mesh | None
    max_bytes: float
    has_damage: bool = False
    _chunks: dict[Cell, tuple[str, int]] = dataclasses.field(default_factory=dict)

    def summarise(self, tasks: Sequence[Task], resources: route.Resources) -> list[list[Summary]]:
        """`route.summarise`, from the chunks that are saved and saving the others."""
        try:
            return route.summarise(tasks, resources, self._saving)
        except _DamagedChunkError:  # Only this thread has the caller's JAX flags to compile with.
            self.has_damage = True
        return route.summarise(tasks, resources, self._saving)

    def _saving(self, tasks: Sequence[Task], each_chunks: list[Chunks]) -> list[Chunks]:
        """Each task's chunks, saved as they are computed. Any refusal comes at once."""
        saved: list[Chunks] = []
        file_bytes = {}
        for task, chunks in zip(tasks, each_chunks, strict=True):
            m, qs, *_ = task.job.method.levels
            width, identity = int(chunks.width), _identity(self.study, task)
            size = int(width * len(task.job.sizes) * task.job.method.result_bytes)
            names = [_digest([identity, q, width, size]) for q in qs]
            for q, name in zip(qs, names, strict=True):
                # A cell keeps its first name, which also decides any retry in float64.
                self._chunks.setdefault(Cell(*task.names, m, q), (name, width))
                file_bytes[name, width] = max(size, _LEAST_FILE_BYTES)
            saved.append(_Saved(chunks, names, self))
        _on_writer(self.mesh, self._begin, file_bytes)
        return saved

    def finish(self) -> None:
        """Save the study's results."""
        try:
            _on_writer(self.mesh, self._replace_results)
        except OSError as error:
            error.add_note("The work is saved. Make room, and call study again to get the results.")
            raise

    def _begin(self, file_bytes: dict[tuple[str, int], int]) -> None:
        try:
            (pieces := self.folder / "pieces").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            message = f"Cannot save in {self.folder}: {error.strerror}. Choose a writable folder."
            raise OSError(message) from error
        if (path := self.folder / SETTINGS).exists():
            begun = formats.read(path, "study", lambda header, _: header)
            if any(pieces.iterdir()) and not (self.folder / RESULTS).exists():
                self._check_settings(begun)
        self._check_results()
        self._check_room(file_bytes)
        header = {"format": "sps-jax study", "version": formats.VERSIONS["study"]}
        files.write_bytes(path, json.dumps(header | _settings(self.study)).encode())

    def _replace_results(self) -> None:
        if self._check_results():  # Again: another study may have finished since this one began.
            contents = (self.folder / RESULTS).read_bytes()
            copy = self.folder / "earlier" / hashlib.sha256(contents).hexdigest()[:8]
            copy.mkdir(parents=True, exist_ok=True)
            files.write_bytes(copy / RESULTS, contents)
        formats.write_study(self.folder, self.study, self._chunks)

    def _check_settings(self, saved: dict[str, Any]) -> None:
        if changed := [name for name, x in _settings(self.study).items() if saved.get(name) != x]:
            raise ValueError(
                f"{self.folder} holds a study with other {' and '.join(changed)}, which would be "
                f"replaced. Use the same ones (they are in {SETTINGS}), or another directory."
            )

    def _check_results(self) -> bool:
        """Refuse to replace results that would be lost. Say whether a copy of them must be kept.

        They need one if they come from another release or machine, whose chunks are of no use here.
        """
        path = self.folder / RESULTS
        if path.is_symlink():
            raise ValueError(
                f"{path} is a link, so saving would replace the file that it points to. Delete the "
                "link, which leaves that file as it is, or use another directory."
            )
        files.check_writable(path)
        if not path.exists():
            return False
        old, chunks = formats.read_study(self.folder)
        self._check_settings(_settings(old))
        needs_copy = not chunks or _machine(old) != _machine(self.study)
        is_as_long = self.study.trajectories >= old.trajectories
        for cell in dict.fromkeys(cell for cell, *_ in old.parts()):
            if needs_copy and is_as_long and cell in self._chunks:
                continue
            if cell not in chunks or not self._will_have(old.trajectories, *chunks[cell]):
                raise ValueError(
                    f"{path} holds finished results for {cell.scenario!r} by {cell.method!r}, from "
                    f"{old.trajectories:,} trajectories. This call would replace them, and could "
                    f"not make them again from pieces/. Use another directory, or move "
                    f"{RESULTS} to one, where load_study opens it."
                )
        return needs_copy

    def _will_have(self, trajectories: int, name: str, width: int) -> bool:
        """Whether each of these chunks is saved already, or will be by this study."""
        repeated = self.study.trajectories if (name, width) in self._chunks.values() else 0
        firsts = (first for first in range(0, trajectories, width) if first >= repeated)
        return all(_read(_path(self.folder, name, first)) for first in firsts)

    def _check_room(self, file_bytes: dict[tuple[str, int], int]) -> None:
        count = self.study.trajectories
        cells = [(name, range(0, count, width), x) for (name, width), x in file_bytes.items()]
        size = sum(len(firsts) * each for _, firsts, each in cells)
        remedy = "Ask for fewer sample sizes, leave directory off"
        checks.fits("The saved work of this study", size, self.max_bytes, remedy)
        for name, firsts, each in cells:
            size -= each * sum(_path(self.folder, name, first).exists() for first in firsts)
        if size > (free := shutil.disk_usage(self.folder).free):
            raise OSError(
                f"This study needs another {checks.bytes_text(size)} in {self.folder}, whose disk "
                f"has {checks.bytes_text(free)} free. What is saved is kept. Make room, or ask for "
                "fewer trajectories."
            )

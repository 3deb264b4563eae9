"""The saved work of one cell of a study: a file for each chunk of trajectories.

A chunk is written whole, under a name that fixes its contents. So a kill or later damage costs that
chunk alone, and two studies may write to one folder without a lock.
"""

import dataclasses
import io
from pathlib import Path
from typing import Any

import numpy as np

from .. import files
from .archives import read_arrays
from .team import Team


def _bytes_of(path: Path) -> np.ndarray | None:
    try:
        return np.fromfile(path, np.uint8)
    except FileNotFoundError:
        return None


def _arrays_in(contents: np.ndarray | None, path: Path) -> dict[str, np.ndarray] | None:
    """None if the file is missing or damaged, or was saved under another name."""
    if contents is None:
        return None
    try:
        *arrays, (_, name) = read_arrays(io.BytesIO(contents.data)).items()
        return dict(arrays) if name.item() == path.name else None
    except Exception:
        return None


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A cell's chunks, each known by its `first` trajectory.

    A chunk is any named arrays. It must hold all `width` trajectories, even past the study's
    last, since a longer study will read it. The processes of a mesh make the same calls in the
    same order; within one process, threads may read and write at once.
    """

    folder: Path
    name: str
    width: int
    trajectories: int
    team: Team

    @property
    def firsts(self) -> range:
        return range(0, self.trajectories, self.width)

    def path(self, first: int) -> Path:
        return self.folder / f"{self.name}-{first}.npz"

    def has(self, first: int) -> bool:
        """Whether this process finds the chunk saved, and sound. It tells no other process."""
        path = self.path(first)
        return _arrays_in(_bytes_of(path), path) is not None

    def is_complete(self) -> bool:
        """Whether every chunk is saved, and sound."""
        return self.team.asks(lambda: all(map(self.has, reversed(self.firsts))))

    def read(self, first: int) -> dict[str, np.ndarray] | None:
        """A saved chunk; None if it is missing or damaged."""
        path = self.path(first)
        return _arrays_in(self.team.runs(lambda: _bytes_of(path)), path)

    def write(self, first: int, arrays: dict[str, Any]) -> None:
        self.team.runs(lambda: self._write(self.path(first), arrays))

    def _write(self, path: Path, arrays: dict[str, Any]) -> None:
        try:
            with files.replacing(path) as stream:
                np.savez(stream, **arrays, name=path.name)  # Last, so that no loss goes unseen.
        except OSError as error:
            raise OSError(
                f"Cannot save more of the study in {self.folder.parent} ({error}). What is saved "
                "is kept. Make room, and call study again to go on."
            ) from error

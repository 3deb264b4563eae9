"""A study's chunks, by way of its directory."""

from collections.abc import Sequence

from ..simulation.chunk import Chunk
from ..simulation.job import Task
from ..simulation.runner.programs import Chunks
from .checkpoints import Checkpoint
from .directory import Directory


class _Saved:
    """Chunks that are read from `checkpoints` if they are there, and else computed and saved."""

    def __init__(self, chunks: Chunks, checkpoints: list[Checkpoint]) -> None:
        self.width, self._chunks, self._checkpoints = chunks.width, chunks, checkpoints
        self._is_compiled = False

    def compile(self) -> None:
        if not all(x.is_complete() for x in self._checkpoints):
            self._chunks.compile()
            self._is_compiled = True

    def __call__(self, first: int) -> tuple[Chunk, ...]:
        saved = [x.read(first) for x in self._checkpoints]
        if all(saved):
            return tuple(Chunk(**x) for x in saved if x)
        if not self._is_compiled:
            raise OSError(f"{self._checkpoints[0].folder} changed during the study. Call it again.")
        found = self._chunks(first)
        for checkpoint, arrays, chunk in zip(self._checkpoints, saved, found, strict=True):
            if arrays is None:
                checkpoint.write(first, {k: x for k, x in chunk._asdict().items() if x is not None})
        return found


def saved_in(directory: Directory, tasks: Sequence[Task], chunks: list[Chunks]) -> list[Chunks]:
    """Each task's `chunks`, saved as they are computed."""
    checkpoints = directory.checkpoints(tasks, [x.width for x in chunks])
    return list(map(_Saved, chunks, checkpoints))

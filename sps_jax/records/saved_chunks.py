"""The runner's chunks, by way of a study's checkpoints."""

from collections.abc import Iterator

import jax
import numpy as np

from ..montecarlo.job import Job
from ..montecarlo.reports import Kept
from ..montecarlo.runner.chunks import Chunks, Piece
from .checkpoints import Checkpoint
from .directory import Directory


class SavedChunks:
    """Chunks that are read from `checkpoints` if they are there, and else computed and saved."""

    def __init__(self, job: Job, chunks: Chunks, checkpoints: list[Checkpoint]) -> None:
        self.width, self._chunks, self._checkpoints = chunks.width, chunks, checkpoints
        self._method, self._is_compiled = job.method, False

    @classmethod
    def of_all(cls, directory: Directory, jobs: list[Job], sources: list[Chunks]) -> list[Chunks]:
        sizes = []
        for job, chunks in zip(jobs, sources, strict=True):
            each = job.method.quantities * job.method.dtype.itemsize + job.method.verdicts
            sizes.append((chunks.width, each * len(job.sizes) * chunks.width))
        return list(map(cls, jobs, sources, directory.checkpoints(sizes)))

    def compile(self) -> None:
        """It cannot wait until a chunk is missed: other threads lack the caller's JAX flags."""
        if not all(x.is_complete() for x in self._checkpoints):
            self._chunks.compile()
            self._is_compiled = True

    def _kept(self, arrays: list[np.ndarray]) -> Kept:
        lower, upper, *rest, outcome = arrays
        radius = rest[0] if self._method.outer else None
        ellipsoid = rest[-1] if self._method.has_ellipsoid else None
        return Kept(lower, upper, radius, ellipsoid, estimate=None, outcome=outcome)

    def pieces(self, first: int) -> Iterator[Piece]:
        saved = [x.read(first) for x in self._checkpoints]
        if all(saved):
            yield slice(0, None), tuple(self._kept(x) for x in saved if x)
            return
        if not self._is_compiled:
            raise OSError(f"{self._checkpoints[0].folder} changed during the study. Call it again.")
        legs = []
        for which, answers in self._chunks.pieces(first):
            legs.append(answers)
            yield which, answers
        whole = jax.tree.map(lambda *x: np.concatenate(x), *legs)
        for checkpoint, arrays, answer in zip(self._checkpoints, saved, whole, strict=True):
            if arrays is None:
                checkpoint.write(first, jax.tree.leaves(answer))

"""A job's trajectories chunk by chunk, from the programs of the stepwise route."""

import functools
import operator
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh

from ...core.linear.bases import Basis
from ...kernels.packed_signs import WORD
from ...kernels.platform import Schedule, compile_for_cpu, eager_device
from ...kernels.sums.by_rows import NEVER
from ...support.threads import Threads
from ..job import Job
from ..memory import Footprint
from ..process import TracedProcess
from ..stages.summarise import marked
from ..stages.walk import Report
from . import programs
from .compiled import Settings

Piece = tuple[slice, tuple[Any, ...]]


class Chunks(Protocol):
    """A job's trajectories, `width` at a time."""

    width: int

    def compile(self) -> None:
        """Start to compile what is needed, in the background."""

    def pieces(self, first: int) -> Iterator[Piece]:
        """For the chunk from trajectory `first`: some of the sizes, and each group's reports."""


class Compiler:
    """Compiles each program once, on `threads`, while the caller traces the next."""

    def __init__(self, threads: Threads) -> None:
        self._threads = threads
        self._started: dict[Any, Future[Any]] = {}

    def start(
        self, device: Any, program: Any, *arguments: Any, **static: Any
    ) -> Callable[..., Any]:
        """The compiled `program`, for arguments like these. Its first call may have to wait."""
        leaves, structure = jax.tree.flatten(arguments)
        key = (device, program, structure, *((x.shape, x.dtype) for x in leaves), *static.items())
        if key not in self._started:
            with jax.default_device(device):
                lowered = program.lower(*arguments, **static)
            self._started[key] = self._threads.submit(compile_for_cpu, lowered)
        compiled = self._started[key]

        def run(*arguments: Any) -> Any:
            with jax.disable_jit(False):  # A compiled program has no other way to run.
                return compiled.result()(*arguments)

        return run


def _legs(sizes: np.ndarray, most_words: int, most_sizes: int) -> Iterator[tuple[int, int, slice]]:
    """Each leg's first word, the word after its last, and which of the `sizes` end in it."""
    words, start, done = (sizes - 1) // WORD, 0, 0
    while done < len(sizes):
        beyond = words[done + most_sizes] if done + most_sizes < len(sizes) else words[-1] + 1
        stop = min(start + most_words, int(beyond))
        reached = int(np.searchsorted(words, stop))
        yield start, stop, slice(done, reached)
        start, done = stop, reached


def _stretches(job: Job) -> Iterator[tuple[Basis | None, int, int]]:
    """Each basis, the place of its first size, and the place after its last."""
    if job.inputs.stretches is None:
        yield None, 0, len(job.sizes)
        return
    bases, numbers = job.inputs.stretches
    for number in np.unique(numbers):
        places = np.flatnonzero(numbers == number)
        basis = jax.device_put(jax.tree.map(operator.itemgetter(number), bases))
        yield basis, int(places[0]), int(places[-1]) + 1


class InStages:
    """A CPU's chunks: each goes leg by leg, through one program for each stage."""

    def __init__(self, job: Job, report: Report, width: int, compiler: Compiler) -> None:
        self.width, self._job, self._report = width, job, report
        self._start = functools.partial(compiler.start, eager_device(job.inputs))
        self._words, self._room = Footprint.of(job).leg(width)
        unused: Any = dict.fromkeys(["sizes", "blocks", "stretches"])  # Their shapes would compile.
        self._inputs = job.inputs._replace(**unused)

    def compile(self) -> None:
        self._stretches = list(_stretches(self._job))
        span = np.zeros(3, np.int32)
        self._start_the_walk(span)  # It takes the longest.
        self._start_the_terms(span)
        inputs, work, drawing = self._job.inputs, self._job.work, self._job.drawing
        shape = {"m": work.m, "pinned": drawing.pinned, "width": self.width, "words": self._words}
        self._signs = self._start(programs.signs_in_a_leg, inputs.key, inputs.blocks, span, **shape)

    def _start_the_walk(self, span: np.ndarray) -> None:
        work = self._job.work
        signs, terms, sums = programs.walk_shapes(work, self.width, self._words)
        zero = jax.device_put(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), sums))
        self._nothing = (zero, zero)
        arguments = (signs, terms, np.zeros(self._room, np.int32), span, self._nothing)
        self._walk = self._start(programs.walk_a_leg, *arguments, report=self._report, work=work)

    def _start_the_terms(self, span: np.ndarray) -> None:
        """They depend on neither the levels nor the signs, so those are left out of the program."""
        options = {
            "work": self._job.work._replace(m=0, qs=(), outer=False),
            "drawing": self._job.drawing._replace(pinned=False),
            "width": self.width,
        }
        source, self._hold = self._inputs, None
        if isinstance(source.source, TracedProcess):
            whole: Any = programs.whole_trajectories
            self._hold = self._start(whole, source, np.int32(0), **options)
            source = jax.eval_shape(functools.partial(whole, **options), source, np.int32(0))
        basis, *_ = self._stretches[0]
        options["words"] = self._words
        self._terms = self._start(programs.terms_in_a_leg, source, basis, span, **options)

    def pieces(self, first: int) -> Iterator[Piece]:
        inputs = self._job.inputs
        source: Any = (
            self._inputs if self._hold is None else self._hold(self._inputs, np.int32(first))
        )
        for basis, begin, end in self._stretches:
            own, carried = self._job.sizes[begin:end], self._nothing
            for start, stop, which in _legs(own, self._words, self._room):
                span, count = np.array([first, start, stop], np.int32), which.stop - which.start
                sizes = np.full(self._room, NEVER, np.int32)
                sizes[:count] = own[which]
                signs = self._signs(inputs.key, inputs.blocks, span)
                terms = self._terms(source, basis, span)
                reports, carried = self._walk(signs, terms, sizes, span, carried)
                reports = jax.tree.map(lambda x, count=count: np.asarray(x)[:count], reports)
                if self._hold is not None:
                    is_lost = np.asarray(source.is_lost)[own[which] - 1]
                    reports = tuple(marked(x, is_lost) for x in reports)
                yield slice(begin + which.start, begin + which.stop), reports


class InOneProgram:
    """Chunks that each take one program: on an accelerator, on a mesh, or with no walk."""

    def __init__(
        self,
        job: Job,
        report: Report,
        width: int,
        compiler: Compiler,
        budget: float,
        mesh: Mesh | None,
    ) -> None:
        self.width, self._job, self._mesh = width, job, mesh
        self._start = functools.partial(compiler.start, eager_device(job.inputs))
        settings = Settings.of(job, budget)._replace(trajectories=0)
        self._static = {"report": report, "settings": settings, "width": width, "mesh": mesh}

    def compile(self) -> None:
        if is_on_threads(self._job, self._mesh):
            self._run = self._start(
                programs.whole_chunk, self._job.inputs, np.int32(0), **self._static
            )
        else:  # The first chunk compiles it.
            self._run = functools.partial(programs.whole_chunk, **self._static)

    def pieces(self, first: int) -> Iterator[Piece]:
        found = self._run(self._job.inputs, np.int32(first))
        yield slice(0, len(self._job.sizes)), jax.device_get(found)


def is_on_threads(job: Job, mesh: Mesh | None) -> bool:
    """Whether a job is an eager call on one CPU, whose cores Python's threads share out."""
    return job.schedule is Schedule.CPU and mesh is None

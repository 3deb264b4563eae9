"""The compiled programs that the host loop runs for each chunk of a job.

On a CPU the terms and the walk are compiled apart, and side by side. Neither holds the sample sizes
or the number of trajectories, and only the terms know the scenario, so edited calls and the cells
of a study share what they can.
"""

import functools
import operator
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ...core.linear.bases import Basis
from ...kernels import streams
from ...kernels.devices import eager_device
from ...kernels.hints import compile_for_cpu, cpu_kernel
from ...kernels.loops import Leg, at_index, put_at_index
from ...kernels.packed_signs import WORD
from ...kernels.platform import Platform, eager_platform
from ...kernels.prefix_sums.cpu import NEVER, no_words, walk_leg
from ...kernels.sharding import bounded_program
from ...support.threads import Threads
from ..blocks import Blocks
from ..inputs import Inputs
from ..job import Job
from ..methods import Report, Walk
from ..process import TracedProcess
from ..reports import marked
from ..rows import Frame, Held, Seeds
from .memory import Footprint
from .traced import chunk_from, on_each_device

Piece = tuple[slice, tuple[Any, ...]]  # Some sizes, and for each answer what a `Report` gives.


class Chunks(Protocol):
    """A job's trajectories, `width` at a time."""

    width: int

    def compile(self) -> None:
        """Start to compile what is needed, in the background."""

    def pieces(self, first: int) -> Iterator[Piece]:
        """For the chunk from trajectory `first`: the next sizes, and each answer's reports."""


class Compiled(NamedTuple):
    """A program that may still be compiling, and the `shapes` of its results."""

    future: Future[Any]
    shapes: Any

    def __call__(self, *arguments: Any) -> Any:
        with jax.disable_jit(False):  # A compiled program has no other way to run.
            return self.future.result()(*arguments)


class Compiler:
    """Compiles each program once, on `threads`, while the caller traces the next."""

    def __init__(self, threads: Threads) -> None:
        self._threads = threads
        self._started: dict[Any, Compiled] = {}

    def start(self, device: Any, program: Any, *arguments: Any, **static: Any) -> Compiled:
        """`program` for a CPU, and for arguments like these."""
        leaves, structure = jax.tree.flatten(arguments)
        key = (device, program, structure, *((x.shape, x.dtype) for x in leaves), *static.items())
        if key not in self._started:
            with jax.default_device(device):
                lowered = program.lower(*arguments, **static)
            shapes = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), lowered.out_info
            )
            self._started[key] = Compiled(self._threads.submit(compile_for_cpu, lowered), shapes)
        return self._started[key]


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
    for number in dict.fromkeys(numbers.tolist()):
        places = np.flatnonzero(numbers == number)
        basis = jax.device_put(jax.tree.map(operator.itemgetter(number), bases))
        yield basis, int(places[0]), int(places[-1]) + 1


@bounded_program
def _whole_trajectories(inputs: Inputs, first: Array, *, method: Walk, width: int) -> Held:
    return method.held(inputs, chunk_from(first, width))


class _Drawn(NamedTuple):
    """A leg of a chunk. The `terms` have room for the words of the longest leg."""

    seeds: Seeds
    frame: Frame
    terms: Any


@bounded_program
def _terms(
    key: Array,
    first: Array,
    source: Inputs | Held,
    basis: Basis | None,
    leg: Leg,
    *,
    method: Walk,
    width: int,
    words: int,
) -> _Drawn:
    seeds = streams.folded_seeds(key, chunk_from(first, width))
    rows = source.rows() if isinstance(source, Held) else method.rows(seeds, source, basis)
    draw = cpu_kernel(lambda number: method.terms(*rows.of_word(number)))
    room = jax.tree.map(
        lambda x: jnp.empty((words, *x.shape), x.dtype), jax.eval_shape(draw, leg.start)
    )

    def add(number: Array, terms: Any) -> Any:
        return put_at_index(terms, draw(number), number - leg.start)

    return _Drawn(seeds, rows.frame, lax.fori_loop(leg.start, leg.stop, add, room))


@bounded_program
def _walk(
    drawn: _Drawn, blocks: Blocks | None, sizes: Array, leg: Leg, *, method: Walk, report: Report
) -> Any:
    """The reports on the `sizes` that end in a leg, and the sums to carry on."""
    seeds, frame, terms = drawn

    def word(number: Array) -> tuple[Array, Any]:
        own_terms = jax.tree.map(lambda x: at_index(x, number - leg.start), terms)
        return method.signs(seeds, blocks, number), own_terms

    return walk_leg(word, sizes, method.solver(seeds, frame, report), leg)


@functools.lru_cache(64)
def _walk_arguments(method: Walk, width: int, words: int, is_held: bool) -> tuple[_Drawn, Any]:
    """The types of what `_terms` gives, without tracing a sampler; and the sums of no rows."""

    def typed(*shape: int, dtype: Any = method.sum_dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    d, frames = method.parameters, width if is_held else 1
    frame = Frame(axes=typed(d, d), powers=typed(d, frames, dtype=np.int32), blur=typed(d, frames))
    terms = jax.eval_shape(method.terms, typed(WORD, d, width), typed(WORD, width))
    signs = typed(method.levels.m - 1, width, dtype=np.uint32)
    of_leg = jax.tree.map(lambda x: typed(words, *x.shape), terms)
    return _Drawn(typed(2, width, dtype=np.uint32), frame, of_leg), no_words(signs, terms)


def _on_host(reports: Any, sizes: int) -> Any:
    """The reports on the first `sizes`, as NumPy views."""
    return jax.tree.map(lambda x: np.asarray(x)[:sizes], reports)


class InLegs:
    """The chunks of a walk on a CPU. Each goes leg by leg, so that Ctrl-C is soon heard."""

    def __init__(self, job: Job, report: Report, width: int, compiler: Compiler) -> None:
        assert isinstance(job.method, Walk)
        self.width, self._job, self._method, self._report = width, job, job.method, report
        self._start = functools.partial(compiler.start, eager_device(job.inputs))
        self._words, self._room = Footprint.of(job).leg(width)
        unused: Any = dict.fromkeys(["sizes", "blocks", "stretches"])  # Their shapes would compile.
        self._inputs = job.inputs._replace(**unused)
        self._is_held = isinstance(job.inputs.source, TracedProcess)

    def compile(self) -> None:
        self._start_the_walk()  # It takes the longest.
        self._stretches = list(_stretches(self._job))
        method, basis = self._method.for_rows_alone(), self._stretches[0][0]
        zero, static = np.int32(0), {"method": method, "width": self.width}
        source: Any = self._inputs
        if self._is_held:
            self._hold = self._start(_whole_trajectories, source, zero, **static)
            source = self._hold.shapes
        arguments = (self._inputs.key, zero, source, basis, Leg(zero, zero, None))
        self._terms = self._start(_terms, *arguments, **static, words=self._words)

    def _start_the_walk(self) -> None:
        drawn, self._nothing = _walk_arguments(self._method, self.width, self._words, self._is_held)
        sizes, leg = np.zeros(self._room, np.int32), Leg(np.int32(0), np.int32(0), self._nothing)
        arguments = (drawn, self._job.inputs.blocks, sizes, leg)
        self._walk = self._start(_walk, *arguments, method=self._method, report=self._report)

    def pieces(self, first: int) -> Iterator[Piece]:
        key, blocks = self._inputs.key, self._job.inputs.blocks
        held = self._hold(self._inputs, np.int32(first)) if self._is_held else None
        for basis, begin, end in self._stretches:
            own, carried = self._job.sizes[begin:end], self._nothing
            for start, stop, which in _legs(own, self._words, self._room):
                leg, count = Leg(np.int32(start), np.int32(stop), None), which.stop - which.start
                sizes = np.full(self._room, NEVER, np.int32)
                sizes[:count] = own[which]
                drawn = self._terms(key, np.int32(first), held or self._inputs, basis, leg)
                reports, carried = self._walk(drawn, blocks, sizes, leg._replace(carried=carried))
                reports = _on_host(reports, count)
                if held is not None:
                    is_lost = np.asarray(held.is_lost)[own[which] - 1, None]
                    reports = tuple(marked(x, is_lost) for x in reports)
                yield slice(begin + which.start, begin + which.stop), reports


@bounded_program
def _whole_chunk(
    inputs: Inputs,
    first: Array,
    *,
    report: Report,
    footprint: Footprint,
    width: int,
    mesh: Mesh | None,
) -> Any:
    """Every device of a mesh takes a share of the chunk, and gets the whole result."""

    def on_one_device(inputs: Inputs, first: Array) -> Any:
        if mesh is None:
            return footprint.method.reports(inputs, chunk_from(first, width), report, footprint.cut)
        share, axis = width // mesh.size, mesh.axis_names
        indices = chunk_from(first + share * lax.axis_index(axis), share)
        found = footprint.method.reports(inputs, indices, report, footprint.cut)
        return jax.tree.map(lambda x: lax.all_gather(x, axis, axis=x.ndim - 1, tiled=True), found)

    return on_each_device(on_one_device, mesh)(inputs, first)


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
        footprint = Footprint.of(job, budget)
        self._static = {"report": report, "footprint": footprint, "width": width, "mesh": mesh}

    def compile(self) -> None:
        if is_on_threads(self._job, self._mesh):
            self._run: Any = self._start(
                _whole_chunk, self._job.inputs, np.int32(0), **self._static
            )
        else:  # The first chunk compiles it.
            self._run = functools.partial(_whole_chunk, **self._static)

    def pieces(self, first: int) -> Iterator[Piece]:
        found = self._run(self._job.inputs, np.int32(first))
        yield slice(0, len(self._job.sizes)), jax.device_get(found)


def is_on_threads(job: Job, mesh: Mesh | None) -> bool:
    """Whether a job is an eager call on one CPU, whose cores Python's threads share out."""
    return job.is_eager and eager_platform(job.inputs) is Platform.CPU and mesh is None

"""The stages as programs of their own, for the stepwise route.

On a CPU the signs, the terms and the walk are compiled apart, and side by side. None holds the
sample sizes or the number of trajectories, and only the terms know the scenario, so edited calls
and the cells of a study share what they can.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ...core.linear.bases import Basis
from ...kernels.packed_signs import WORD
from ...kernels.platform import Schedule, compile_for_cpu, eager_device, series_last
from ...kernels.sharding import bounded_program
from ...kernels.sums.by_rows import NEVER, Leg, at_index, put_at_index
from ...kernels.sums.scalar import Terms
from ...kernels.sums.vector import product_count
from ...support.threads import Threads
from ..blocks import Blocks
from ..job import Drawing, Inputs, Job, Work
from ..memory import Footprint
from ..process import TracedProcess
from ..stages.draw import (
    Data,
    Frame,
    Held,
    Signs,
    draw_process,
    draw_scenario,
    draw_signs,
    seeds_of,
)
from ..stages.walk import Report, empty_prefix, walk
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
        return lambda *arguments: compiled.result()(*arguments)


def _indices(first: Array, width: int) -> Array:
    return first + jnp.arange(width, dtype=jnp.int32)


def _in_a_leg(of_word: Callable[[Array], Any], start: Array, stop: Array, words: int) -> Any:
    """The words from `start` up to `stop`, in arrays with room for `words`."""
    draw = jax.jit(series_last(of_word))
    room = jax.tree.map(lambda x: jnp.zeros((words, *x.shape), x.dtype), draw.eval_shape(start))
    return lax.fori_loop(start, stop, lambda w, x: put_at_index(x, draw(w), w - start), room)


@bounded_program
def _signs(
    key: Array, blocks: Blocks | None, span: Array, *, m: int, pinned: bool, width: int, words: int
) -> tuple[Array, Array]:
    first, start, stop = span
    signs = draw_signs(seeds_of(key, _indices(first, width)), blocks, m, pinned)
    return signs.wins, _in_a_leg(signs.of_word, start, stop, words)


@bounded_program
def _whole_trajectories(
    inputs: Inputs, first: Array, *, work: Work, drawing: Drawing, width: int
) -> Held:
    assert isinstance(inputs.source, TracedProcess)
    return draw_process(inputs.key, _indices(first, width), inputs.source, work, drawing)


@bounded_program
def _terms(
    inputs: Inputs | Held,
    basis: Basis | None,
    span: Array,
    *,
    work: Work,
    drawing: Drawing,
    width: int,
    words: int,
) -> tuple[Frame, Any]:
    first, start, stop = span
    if isinstance(inputs, Held):
        data = inputs.data()
    else:
        assert not isinstance(inputs.source, TracedProcess)
        seeds = seeds_of(inputs.key, _indices(first, width))
        data = draw_scenario(seeds, inputs.source, basis, work, drawing)
    return data.frame, _in_a_leg(data.of_word, start, stop, words)


@bounded_program
def _walk(
    signs: Any, terms: Any, sizes: Array, span: Array, carried: Any, *, report: Report, work: Work
) -> Any:
    (wins, words), (frame, drawn), (_, start, stop) = signs, terms, span

    def reader(arrays: Any) -> Callable[[Array], Any]:
        return lambda number: jax.tree.map(lambda x: at_index(x, number - start), arrays)

    leg = Leg(start, stop, carried)
    return walk(
        Signs(wins, reader(words)), Data(frame, reader(drawn)), sizes, report, work, None, leg
    )


@functools.lru_cache(64)
def _walk_shapes(work: Work, width: int, words: int) -> tuple[Any, Any, Any]:
    """What `_signs` and `_terms` give, and the sums, without tracing a sampler."""

    def typed(dtype: Any, *shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    d, floats = work.d or 1, functools.partial(typed, work.sum_dtype)
    signs = typed(bool, work.m - 1, width), typed(np.uint32, words, work.m - 1, width)
    frame = Frame(floats(d, d), typed(np.int32, d, width), floats(d, width))
    terms: Any = Terms(*[floats(words, WORD, width)] * 2)
    if work.d is not None:
        terms = floats(words, WORD, product_count(d), width)
    sums = jax.eval_shape(functools.partial(empty_prefix, work=work), floats(width))
    return signs, (frame, terms), sums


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
        self._inputs = job.inputs._replace(sizes=None, blocks=None, stretches=None)  # type: ignore[arg-type]

    def compile(self) -> None:
        job, start, width, words = self._job, self._start, self.width, self._words
        self._stretches = list(_stretches(job))
        signs, terms, sums = _walk_shapes(job.work, width, words)
        zero = jax.device_put(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), sums))
        span, sizes, self._nothing = (
            np.zeros(3, np.int32),
            np.zeros(self._room, np.int32),
            (zero, zero),
        )
        self._walk = start(
            _walk, signs, terms, sizes, span, self._nothing, report=self._report, work=job.work
        )

        # The draws do not depend on the levels, nor the terms on the signs.
        work, drawing = (
            job.work._replace(m=0, qs=(), outer=False),
            job.drawing._replace(pinned=False),
        )
        options = {"work": work, "drawing": drawing, "width": width}
        source, self._hold = self._inputs, None
        if isinstance(job.inputs.source, TracedProcess):
            self._hold = start(_whole_trajectories, source, np.int32(0), **options)
            source = jax.eval_shape(functools.partial(_whole_trajectories, **options), source, 0)
        self._terms = start(_terms, source, self._stretches[0][0], span, **options, words=words)
        self._signs = start(
            _signs,
            job.inputs.key,
            job.inputs.blocks,
            span,
            m=job.work.m,
            pinned=job.drawing.pinned,
            width=width,
            words=words,
        )

    def pieces(self, first: int) -> Iterator[Piece]:
        inputs = self._job.inputs
        source = self._inputs if self._hold is None else self._hold(self._inputs, np.int32(first))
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
                yield slice(begin + which.start, begin + which.stop), reports


@bounded_program
def _whole_chunk(
    inputs: Inputs,
    first: Array,
    *,
    report: Report,
    settings: Settings,
    width: int,
    mesh: Mesh | None,
) -> Any:
    assert settings.schedule is not None
    run = functools.partial(settings.run, report=report, schedule=settings.schedule)
    if mesh is None:
        return run(inputs, _indices(first, width))

    def on_one_device(inputs: Inputs, first: Array) -> Any:
        share = width // mesh.size
        found = run(inputs, _indices(first + share * lax.axis_index(mesh.axis_names), share))
        gather = functools.partial(lax.all_gather, axis_name=mesh.axis_names, tiled=True)
        return jax.tree.map(lambda x: gather(x, axis=x.ndim - 1), found)

    whole = PartitionSpec()
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )(inputs, first)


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
            self._run = self._start(_whole_chunk, self._job.inputs, np.int32(0), **self._static)
        else:  # The first chunk compiles it.
            self._run = functools.partial(_whole_chunk, **self._static)

    def pieces(self, first: int) -> Iterator[Piece]:
        found = self._run(self._job.inputs, np.int32(first))
        yield slice(0, len(self._job.sizes)), jax.device_get(found)


def is_on_threads(job: Job, mesh: Mesh | None) -> bool:
    """Whether a job is an eager call on one CPU, whose cores Python's threads share out."""
    return job.schedule is Schedule.CPU and mesh is None

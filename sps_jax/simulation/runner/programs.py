"""The compiled programs that give the host loop a job's chunks.

On a CPU the draws and the walk are compiled apart, and side by side. Neither holds the sample sizes
or the number of trajectories, and only the draws know the scenario, so edited calls and the cells
of a study share what they can.
"""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Int

from ...kernels import streams
from ...kernels.devices import is_cpu
from ...kernels.hints import compile_for_cpu
from ...kernels.loops import Leg, at_index, put_at_index
from ...kernels.packed_signs import WORD, word_count
from ...kernels.platform import running_on
from ...kernels.prefix_sums.cpu import NEVER, before_any_row, walk_leg
from ...kernels.sharding import bounded_program
from ...kernels.tables import Table
from ...support.integers import ceil_div
from ...support.threads import stop_if_abandoned
from ..blocks import Blocks
from ..chunk import Chunk, joined
from ..inputs import Inputs
from ..job import Job
from ..methods import Method, Walk
from ..methods.walk import graded
from ..sources import Frame, Source
from .memory import Footprint, Tiling
from .traced import chunk_from, on_each_device


class Chunks(Protocol):
    """A job's trajectories, `width` at a time."""

    width: int

    def compile(self) -> None:
        """Start to compile in the background. Only the caller's own thread has its JAX flags."""

    def __call__(self, first: int) -> tuple[Chunk, ...]:
        """Each level's chunk from trajectory `first`, in NumPy's arrays."""


@contextlib.contextmanager
def context_of(job: Job) -> Iterator[None]:
    """That in which a job's programs are traced and run: its precision, and its platform."""
    with job.precision(), running_on(job.device):
        yield


def is_on_threads(job: Job, mesh: Mesh | None) -> bool:
    """Whether a job is an eager call on one CPU, whose cores Python's threads share out."""
    return is_cpu(job.device) and mesh is None


class Compiled(NamedTuple):
    """A program that may still be compiling."""

    future: Future[Any]

    def has_failed(self) -> bool:
        return self.future.cancelled() or (self.future.done() and bool(self.future.exception()))

    def __call__(self, *arguments: Any) -> Any:
        with jax.disable_jit(False):  # A compiled program has no other way to run.
            return self.future.result()(*arguments)


# A compiled program's first call is slow, so it is kept for as long as JAX keeps its trace.
_COMPILED: weakref.WeakKeyDictionary[Any, dict[Any, Compiled]] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def _compiling(job: Job, pool: Executor) -> Iterator[Callable[..., Compiled]]:
    """A function that compiles a program in the background, while the caller traces the next."""

    def start(program: Any, *arguments: Any, **static: Any) -> Compiled:
        traced = program.trace(*arguments, **static)
        by_device = _COMPILED.setdefault(traced.jaxpr, {})
        if job.device not in by_device or by_device[job.device].has_failed():
            by_device[job.device] = Compiled(pool.submit(compile_for_cpu, traced.lower()))
        return by_device[job.device]

    with context_of(job), jax.default_device(job.device), jax.disable_jit(False):
        yield start


class _Span(NamedTuple):
    """So many `tiles` of series from trajectory `first`, in the words from `start` to `stop`."""

    first: Any
    tiles: Any
    start: Any
    stop: Any

    def indices(self, tile: Array, width: int) -> Array:
        return chunk_from(self.first + tile * width, width)

    def slot(self, tile: Array, word: Array) -> Array:
        """Where a tile's word is stored."""
        return tile * (self.stop - self.start) + word - self.start


class _Drawn(NamedTuple):
    """A span's regressors and noise, by words. Several tiles must share their frame."""

    frame: Frame
    words: tuple[Array, Array]

    @classmethod
    def shapes(cls, method: Method, words: int, width: int) -> "_Drawn":
        """They are the same for every source, so the walk can compile before the draws."""

        def array(*shape: int, dtype: Any = method.sum_dtype) -> Any:
            return jax.ShapeDtypeStruct(shape, dtype)

        d = method.parameters
        frame = Frame(array(d, d), array(d, width, dtype=np.int32), array(d, width))
        return cls(frame, (array(words, WORD, d, width), array(words, WORD, width)))


@functools.partial(bounded_program, donated=(0,))
def _draw(old: _Drawn, key: Array, source: Source, which: Int[Array, "4"]) -> tuple[_Drawn, Any]:
    """The span `which`, in the memory of an `old` one; and any grades of its rounding."""
    span, (_, _, width), dtype = _Span(*which), old.words[1].shape, old.words[1].dtype

    def draw_tile(tile: Array, drawn: _Drawn) -> tuple[_Drawn, Any]:
        rows = source.rows(key, span.indices(tile, width), dtype)

        def add(word: Array, words: Any) -> Any:
            return put_at_index(words, rows.of_word(word), span.slot(tile, word))

        frame = jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape), rows.frame, old.frame)
        return _Drawn(frame, lax.fori_loop(span.start, span.stop, add, drawn.words)), rows.rounding

    if source.held_rows:
        return draw_tile(jnp.int32(0), old)
    return lax.fori_loop(0, span.tiles, lambda *x: draw_tile(*x)[0], old), None


def _tile(
    key: Array, drawn: _Drawn, span: _Span, blocks: Blocks | None, tile: Array, method: Walk
) -> tuple[Callable[[Array], Any], Callable[[Any], Any]]:
    """What a walk needs of one tile: its words' signs and terms, and how to solve its sums."""
    seeds = streams.folded_seeds(key, span.indices(tile, drawn.words[0].shape[-1]))

    def word(number: Array) -> tuple[Array, Any]:
        phi, noise = (at_index(x, span.slot(tile, number)) for x in drawn.words)
        return method.signs(seeds, blocks, number), method.terms(phi, noise)

    return word, method.solver(seeds, drawn.frame)


@functools.partial(jax.jit, static_argnames=("method", "rows"))
def _before_any_row(key: Array, drawn: _Drawn, method: Walk, rows: int) -> tuple[Table, Any]:
    """For its shapes."""
    zero = jnp.int32(0)
    return before_any_row(*_tile(key, drawn, _Span(*[zero] * 4), None, zero, method), rows)


@functools.partial(bounded_program, donated=(0,))
def _walk(
    table: Table,
    carried: Any,
    key: Array,
    drawn: _Drawn,
    blocks: Blocks | None,
    sizes: Array,
    where: Int[Array, "7"],
    *,
    method: Walk,
) -> tuple[Table, Any]:
    """The `table` with each tile's chunks in turn, and the sums that a single tile carries on.

    `where` has the span that is `drawn`, the leg's start and stop, and its number of `sizes`.
    """
    *span, start, stop, count = where

    def walk_tile(tile: Array, state: tuple[Table, Any]) -> tuple[Table, Any]:
        word, solver = _tile(key, drawn, _Span(*span), blocks, tile, method)
        return walk_leg(word, sizes, solver, Leg(start, stop, carried), state[0], tile * count)

    return lax.fori_loop(0, _Span(*span).tiles, walk_tile, (table, carried))


def _legs(sizes: np.ndarray, tiling: Tiling) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each leg's first word, the word after its last, and the `sizes` that end in it."""
    words, start, done = (sizes - 1) // WORD, 0, 0
    while done < len(sizes):
        beyond = words[done + tiling.sizes] if done + tiling.sizes < len(sizes) else words[-1] + 1
        stop = min(start + tiling.words, int(beyond))
        reached = int(np.searchsorted(words, stop))
        yield start, stop, sizes[done:reached]
        start, done = stop, reached


def _by_basis(job: Job) -> Iterator[tuple[Source, np.ndarray]]:
    """The source in each basis that a `Design` needs, and the sizes that it serves."""
    if job.inputs.stretches is None:
        yield job.inputs.source, job.sizes
        return
    bases, numbers = job.inputs.stretches
    for number in dict.fromkeys(numbers.tolist()):
        basis = jax.device_put(jax.tree.map(lambda x, number=number: x[number], bases))
        yield job.inputs.in_basis(basis).source, job.sizes[numbers == number]


def _on_host(table: Table, tiles: int, sizes: int) -> tuple[Chunk, ...]:
    """The chunks, with the tiles side by side. Those of one tile are views of the table."""

    def side_by_side(stack: Array) -> np.ndarray:
        used = np.asarray(stack)[:, : tiles * sizes]
        by_tile = np.moveaxis(used.reshape(len(used), tiles, sizes, *used.shape[2:]), 1, -2)
        return by_tile.reshape(*by_tile.shape[:-2], tiles * used.shape[-1])

    return jax.tree.map(side_by_side, table).columns()


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


class InLegs:
    """The chunks of a walk on a CPU. Each goes leg by leg, so that Ctrl-C is soon heard.

    The programs write into the memory of their earlier results: new memory would cost more than
    their arithmetic. JAX copies any of it that NumPy still holds.
    """

    def __init__(self, job: Job, tiling: Tiling, pool: Executor, stop: float) -> None:
        self.width, self._stop = tiling.tiles * tiling.width, stop
        self._job, self._tiling, self._pool = job, tiling, pool
        self._held_words = word_count(job.inputs.source.held_rows)
        self._spare = threading.local()

    def compile(self) -> None:
        job, tiling, (key, _, _, blocks, *_) = self._job, self._tiling, self._job.inputs
        method, sizes, where = job.method, np.zeros(tiling.sizes, np.int32), np.zeros(7, np.int32)
        drawn = _Drawn.shapes(method, self._held_words or tiling.words, tiling.width)
        with _compiling(job, self._pool) as start:
            self._passes = list(_by_basis(job))
            table, sums = _before_any_row.eval_shape(key, drawn, method, tiling.sizes)
            self._walk = start(_walk, table, sums, key, drawn, blocks, sizes, where, method=method)
            self._draw = start(_draw, drawn, key, self._passes[0][0], where[:4])
        self._memory, self._no_sums = (drawn, table), _zeros(sums)

    def __call__(self, first: int) -> tuple[Chunk, ...]:
        with self._job.precision():
            return joined([x for each in self._passes for x in self._by_legs(first, *each)], axis=0)

    def _by_legs(self, first: int, source: Source, sizes: np.ndarray) -> Iterator[Any]:
        key, _, _, blocks, *_ = self._job.inputs
        tiles = ceil_div(int(min(self.width, self._stop - first)), self._tiling.width)
        drawn, table = vars(self._spare).pop("memory", None) or _zeros(self._memory)
        span, sums = _Span(first, tiles, 0, 0), self._no_sums
        for start, stop, own_sizes in _legs(sizes, self._tiling):
            stop_if_abandoned()
            if start >= span.stop:
                span = span._replace(start=start, stop=self._held_words or stop)
                drawn, grades = self._draw(drawn, key, source, np.array(span, np.int32))
            count, padded = len(own_sizes), np.full(self._tiling.sizes, NEVER, np.int32)
            padded[:count] = own_sizes
            where = np.array([*span, start, stop, count], np.int32)
            table, sums = self._walk(table, sums, key, drawn, blocks, padded, where)
            chunks = graded(_on_host(table, tiles, count), jax.device_get(grades), own_sizes)
            yield chunks if WORD * stop >= sizes[-1] else jax.tree.map(np.copy, chunks)
            del chunks
        self._spare.memory = drawn, table


class Batches:
    """So many `chunks` as one, whose statistics or file are worth the time that Python takes.

    None of them begins at or after the trajectory `stop`.
    """

    def __init__(self, chunks: Chunks, count: int, stop: float) -> None:
        self.width, self.compile = count * chunks.width, chunks.compile
        self._chunks, self._stop = chunks, stop

    def __call__(self, first: int) -> tuple[Chunk, ...]:
        firsts = range(first, int(min(first + self.width, self._stop)), self._chunks.width)
        return joined([*map(self._chunks, firsts)], axis=-1)


@bounded_program
def _whole_chunk(
    inputs: Inputs, first: Array, *, footprint: Footprint, width: int, mesh: Mesh | None
) -> Any:
    """Every device of a mesh takes a share of the chunk, and gets the whole result."""

    def on_one_device(inputs: Inputs, first: Array) -> Any:
        if mesh is None:
            return footprint.method.chunks(inputs, chunk_from(first, width), footprint.cut)
        share, axis = width // mesh.size, mesh.axis_names
        indices = chunk_from(first + share * lax.axis_index(axis), share)
        found = footprint.method.chunks(inputs, indices, footprint.cut)
        return jax.tree.map(lambda x: lax.all_gather(x, axis, axis=x.ndim - 1, tiled=True), found)

    return on_each_device(on_one_device, mesh)(inputs, first)


class InOneProgram:
    """Chunks that each take one program: on an accelerator, on a mesh, or with no walk."""

    def __init__(
        self, job: Job, footprint: Footprint, width: int, mesh: Mesh | None, pool: Executor
    ) -> None:
        self.width, self._job, self._mesh, self._pool = width, job, mesh, pool
        self._static = {"footprint": footprint, "width": width, "mesh": mesh}

    def compile(self) -> None:
        job = self._job
        self._run: Any = self._compile_and_run
        if is_on_threads(job, self._mesh):
            with _compiling(job, self._pool) as start:
                self._run = start(_whole_chunk, job.inputs, np.int32(0), **self._static)

    def _compile_and_run(self, *arguments: Any) -> Any:
        with context_of(self._job):
            return _whole_chunk(*arguments, **self._static)

    def __call__(self, first: int) -> tuple[Chunk, ...]:
        stop_if_abandoned()
        with jax.enable_x64(self._job.inputs.source.x64), self._job.precision():
            return jax.device_get(self._run(self._job.inputs, np.int32(first)))

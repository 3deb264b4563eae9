"""Which kind of device a program is for, and the hints that suit it."""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # It is experimental, and only a hint: without it a CPU is slower.
    set_xla_metadata = None  # type: ignore[assignment]

T = TypeVar("T")

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # Without AVX-512 it has no effect.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # Each core has a chunk of its own.
}


class Schedule(enum.Enum):
    """How work is cut up. Code outside this package only hands it on."""

    CPU = "small steps whose arrays stay in the cache"
    ACCELERATOR = "a few large, fused kernels, and no loop whose length depends on the data"


def by_platform(program: Callable[[Schedule], T]) -> T:
    """Run `program` under the schedule of the platform that it is compiled for."""
    return lax.platform_dependent(
        cpu=lambda: program(Schedule.CPU), default=lambda: program(Schedule.ACCELERATOR)
    )


def _platform(device: Any) -> str:
    return str(device.platform)


def committed_device(*arguments: Any) -> Any:
    """The device that one of the concrete `arguments` is committed to, if any is."""
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, Array) and x.committed)
    return next((min(x.devices(), key=str) for x in arrays), None)


def eager_device(*arguments: Any) -> Any:
    """The device that a call on the concrete `arguments` runs on."""
    return committed_device(arguments) or min(jax.device_put(0).devices(), key=str)


def eager_schedule(*arguments: Any) -> Schedule | None:
    """The schedule of the device that a call on `arguments` runs on; None while JAX is tracing."""
    probe = jax.device_put(0)  # A tracer under jit.
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((arguments, probe))):
        return None
    return Schedule.CPU if _platform(eager_device(arguments)) == "cpu" else Schedule.ACCELERATOR


def has_float64(*arguments: Any) -> bool:
    """Whether the device that an eager call on `arguments` runs on computes in float64."""
    return _platform(eager_device(arguments)) in ("cpu", "gpu")


def differentiable(program: Callable[..., T]) -> Callable[..., T]:
    """`program(*arguments, schedule)` by platform, with derivatives in both modes.

    They are those of the accelerator's version: JAX cannot reverse a loop of unknown length.
    """

    @jax.custom_jvp
    def run(*arguments: Any) -> T:
        return by_platform(functools.partial(program, *arguments))

    def plain(*arguments: Any) -> T:
        return program(*arguments, Schedule.ACCELERATOR)

    run.defjvp(functools.partial(jax.jvp, plain))
    return run


@contextlib.contextmanager
def true_float64() -> Iterator[None]:
    """Turn float64 on, and move to the CPU if the default device, like a TPU, has none."""
    with jax.ensure_compile_time_eval():
        capable = has_float64()
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        if not capable:
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


@jax.custom_jvp
def barrier(results: T) -> T:
    """`results`, which XLA must store. Derivatives pass it by: JAX cannot reverse a partial one."""
    return lax.optimization_barrier(results)


barrier.defjvp(lambda primals, tangents: (barrier(*primals), *tangents))


def _kept_apart(results: T) -> T:
    """Keep XLA from inlining the call that gave `results`."""
    return results if set_xla_metadata is None else set_xla_metadata(results, inlineable=False)


def cpu_kernel(function: Callable[..., T], **jit_options: Any) -> Callable[..., T]:
    """Compile `function` apart from its neighbours. This changes speed, never a result.

    Left alone, XLA recomputes a value inside every kernel that uses it, or fuses unrolled code
    into a loop that it cannot vectorise. JAX 0.10 drops `optimization_barrier` too early to help.
    Only a CPU may run this: on a GPU each operation inside would be a launch of its own.
    """
    compiled = jax.jit(function, **jit_options)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        return _kept_apart(compiled(*arguments))

    return call


def series_last(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """A `cpu_kernel` whose results are stored in the order of their axes, not in that of `vmap`."""
    shapes = []

    @cpu_kernel
    def flat(number: Array) -> T:
        results = function(number)
        shapes.append(jax.tree.map(jax.typeof, results))
        return jax.tree.map(jnp.ravel, results)

    def call(number: Array) -> T:
        return jax.tree.map(lambda x, like: x.reshape(like.shape), flat(number), shapes[-1])

    return call


def kernel(
    function: Callable[..., T], *, large: bool = False, **jit_options: Any
) -> Callable[..., T]:
    """`function`, which on a CPU is a `cpu_kernel`. A `large` result is stored on any device."""
    compiled = jax.jit(function, **jit_options)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        return lax.platform_dependent(
            cpu=lambda: _kept_apart(compiled(*arguments)),
            default=lambda: barrier(compiled(*arguments)) if large else compiled(*arguments),
        )

    return call


def stored(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose result is worth computing once and storing, on any device."""
    return kernel(function, large=True)


def first_axis_innermost(values: Array) -> Array:
    """`values`, laid out so that a GPU reduces their first axis within a row of memory.

    Across rows, each operand of a reduction takes up to 33 KiB of the 48 KiB of shared memory, and
    XLA fails to compile one that does not fit. The layout holds under `vmap` too.
    """
    return with_layout_constraint(values, Layout(major_to_minor=(*range(1, values.ndim), 0)))


def threaded(index: Array) -> Array:
    """`index` itself. A loop body that uses it runs, and compiles, on all of a CPU's cores.

    JAX 0.12 turns a loop into one single-threaded function unless it holds a library call, and
    a sort of two numbers is the cheapest one.
    """
    return lax.sort(jnp.stack([index, index]))[0]


def shortcut(known: T, safe: Array, in_full: Callable[[], T]) -> T:
    """`in_full()`, which equals `known` if `safe`. An accelerator would wait to be told which."""
    return lax.platform_dependent(
        cpu=lambda: lax.cond(safe, lambda: known, in_full), default=in_full
    )


def compile_for_cpu(lowered: Any) -> Any:
    """One program, with options that change its speed alone. Other threads can run it."""
    try:
        return lowered.compile(_CPU_OPTIONS)
    except jax.errors.JaxRuntimeError:  # This JAX does not know an option.
        return lowered.compile()

"""A simulation's checked arguments: what is traced, and what fixes the compiled programs."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ..core.linear.bases import Stretches, stretches_of
from ..core.linear.doubts import Conditioning
from ..distributions import Cauchy, Design, StudentT
from ..distributions.base import is_built_in
from ..kernels import streams
from ..kernels.platform import Schedule, eager_schedule, has_float64
from ..support import checks
from ..support.fingerprints import Fingerprint, Traced
from .blocks import Blocks, blocks_of
from .process import Process, TracedProcess, are_real, describe, trace_callers, trace_process
from .scenario import (
    Scenario,
    canonical,
    check_theta,
    fingerprint_of,
    has_only_built_ins,
    parameter_count,
)
from .units import Typical, from_draws

Source = Scenario | TracedProcess


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rival:
    """A caller's own interval, `function(key, y, phi, n)`."""

    function: Traced


class Inputs(NamedTuple):
    """The arguments of a simulation's programs. New values of their arrays compile nothing.

    `sizes` are distinct and increasing. `mark` stands for the code of a caller's distributions,
    and `typical` for the size of their values.
    """

    key: Array
    source: Source
    sizes: Int[Array, " sizes"]
    mark: Fingerprint
    blocks: Blocks | None = None
    stretches: Stretches | None = None
    rival: Rival | None = None
    typical: Typical | None = None


class Work(NamedTuple):
    """What is computed from a trajectory's data, whatever drew them.

    Attributes:
        m, qs: The levels, which share their signs. A rival has none.
        d: The number of parameters; None for a scalar θ.
        outer: Whether the outer interval or ellipsoid is wanted.
        dtype, sum_dtype: The type of the draws and the results, and that of the sums between them.
        conditioning: What is known of several regressors.
        rows: The length of a trajectory if each size is worked out afresh; None for a walk.
    """

    m: int
    qs: tuple[int, ...]
    d: int | None
    outer: bool
    dtype: np.dtype
    sum_dtype: np.dtype
    conditioning: Conditioning
    rows: int | None

    @property
    def groups(self) -> int:
        """How many answers a trajectory gives at each size: one a level, or a rival's parameter."""
        return len(self.qs) or self.d or 1

    @property
    def parameters(self) -> int:
        """How many parameters one answer is about."""
        return (self.d or 1) if self.qs else 1

    @property
    def quantities(self) -> int:
        """The values in an answer: deviations, widths and perhaps outer widths."""
        return (3 if self.outer else 2) * self.parameters


class Drawing(NamedTuple):
    """What fixes the draws, beside the key. `x64` is the caller's setting, which they keep."""

    pinned: bool
    x64: bool


class Job(NamedTuple):
    """One scenario at the levels of one m, or with one rival.

    `places` says where each requested size is among the distinct `sizes`. `schedule` is None if
    JAX is tracing, and has yet to say where the program runs.
    """

    inputs: Inputs
    work: Work
    drawing: Drawing
    sizes: np.ndarray
    places: np.ndarray
    trajectories: int
    schedule: Schedule | None

    @property
    def rounds_y(self) -> bool:
        """Whether its intervals come from y = φθ + noise, and not from the noise itself."""
        return isinstance(self.inputs.source, TracedProcess) or self.inputs.rival is not None

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which its programs are compiled and run."""
        is_wider = self.work.sum_dtype != self.work.dtype
        return jax.enable_x64(True) if is_wider else contextlib.nullcontext()


def checked_source(
    scenario: Scenario | Process, key: Array, n: int, pinned: bool
) -> tuple[Source, Fingerprint]:
    """What draws n rows, and the fingerprint of its distributions."""
    if isinstance(scenario, Process):
        process = trace_process(scenario, key, n)
        check_theta(process, pinned)
        return process, Fingerprint()
    scenario = canonical(scenario)
    check_theta(scenario, pinned)
    return scenario, fingerprint_of(scenario)


def _checked_key(key: Array) -> Array:
    key = streams.typed_key(key)
    if jax.random.key_impl(key) == "unsafe_rbg":
        raise ValueError(
            "An unsafe_rbg key folds in differently under vmap, so trajectories could not be "
            "drawn again. Use jax.random.key(seed, impl='threefry2x32')."
        )
    return key


def rival_arguments(theta: Array, n: int) -> tuple[Any, ...]:
    """A key, y, phi and a size, in the shapes and the types that a rival gets."""
    y, phi = (jax.ShapeDtypeStruct(x, theta.dtype) for x in [(n,), (n, *theta.shape)])
    return streams.default_key(np.zeros(2, np.uint32)), y, phi, np.int32(n)


def _checked_rival(name: str, function: Callable[..., Any], theta: Array, n: int) -> Rival:
    what = f"the rival {name!r}, as f(key, y, phi, n)"
    trace, mark = trace_callers(function, what, *rival_arguments(theta, n))
    if not are_real(trace.shapes, [theta.shape] * 2):
        raise ValueError(
            f"The rival {name!r} gave {describe(trace.shapes)}. It must give (lower, upper), each "
            f"real and of theta's shape, {theta.shape}."
        )
    return Rival(Traced(function, mark))


def _conditioning(source: Source) -> Conditioning:
    if parameter_count(source) is None:
        return Conditioning.SAFE
    if isinstance(source, TracedProcess):
        return Conditioning.SCALED
    if isinstance(source.regressor, Design):
        return Conditioning.WHITENED
    columns = source.regressor if isinstance(source.regressor, tuple) else (source.regressor,)
    is_light = is_built_in(columns) and not any(isinstance(x, Cauchy | StudentT) for x in columns)
    return Conditioning.SAFE if is_light else Conditioning.SCALED


def prepare(
    key: Array,
    scenario: Scenario | Process,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    m: int = 0,
    qs: Sequence[int] = (),
    rival: tuple[str, Callable[..., Any]] | None = None,
    pinned: bool = False,
    blocks: Any = None,
    outer: bool = False,
    others: Any = (),
) -> Job:
    """The job for the levels 1 - q/m, or else for a named `rival`.

    `others` are the caller's further arguments, which may be traced too.
    """
    key, count = _checked_key(key), checks.integer("trajectories", trajectories)
    checks.values("trajectories", float(count), lambda x: x <= checks.MAX_COUNT, "below 2.1e9")
    levels = [checks.level(m, q) for q in qs]
    requested = checks.sample_sizes(sample_sizes, least=2 if pinned else 1)
    sizes, places = np.unique(requested, return_inverse=True)
    n = int(sizes[-1])
    source, mark = checked_source(scenario, key, n, pinned)
    theta, d = jnp.asarray(source.theta), parameter_count(source)
    inputs = Inputs(key, source, jax.device_put(sizes), mark)
    schedule = eager_schedule(inputs, others)
    drawing = Drawing(bool(pinned), checks.x64_is_on())

    if rival is not None:
        inputs = inputs._replace(rival=_checked_rival(*rival, theta, n))
        work = Work(0, (), d, False, theta.dtype, theta.dtype, Conditioning.SAFE, rows=n)
        return Job(inputs, work, drawing, sizes, places, count, schedule)

    has_instruments = isinstance(source, TracedProcess) and source.has_instruments
    conditioning = _conditioning(source)
    is_delicate = has_instruments or conditioning is not Conditioning.SAFE
    can_widen = drawing.x64 or (schedule is not None and has_float64(inputs))
    work = Work(
        m=levels[0][0],
        qs=tuple(q for _, q in levels),
        d=d,
        outer=d is None or bool(outer),
        dtype=theta.dtype,
        sum_dtype=np.dtype(np.float64) if is_delicate and can_widen else theta.dtype,
        conditioning=conditioning,
        rows=n if has_instruments else None,
    )
    inputs = inputs._replace(blocks=blocks_of(blocks, n, pinned))
    if isinstance(source, Scenario) and not has_only_built_ins(source):
        inputs = inputs._replace(typical=from_draws(source, mark))
    if isinstance(design := getattr(scenario, "regressor", None), Design):
        stretches = stretches_of(design.phi, sizes, work.sum_dtype, in_order=not design.resample)
        inputs = inputs._replace(stretches=stretches)
    return Job(inputs, work, drawing, sizes, places, count, schedule)

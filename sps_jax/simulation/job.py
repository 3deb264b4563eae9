"""A simulation's checked arguments, the method that they call for, and what is to be found out."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..callables import Digest
from ..distributions import Design
from ..kernels import streams
from ..kernels.devices import eager_device, has_float64
from ..method.perturbations import Ties, check_ties
from ..method.sides import Side, check_side
from ..regions.linear.bases import stretches_of
from ..regions.linear.doubts import Conditioning
from ..support import checks
from ..support.integers import power_of_two_above
from .blocks import blocks_of
from .inputs import Inputs, checked_rival, rival_arguments
from .methods import Instruments, Levels, Marginal, Method, Rival, Scalar, Vector
from .process import Process
from .scenario import Scenario
from .sources import Source, source_of
from .statistics import Wanted

_FLOAT64 = np.dtype(np.float64)


class Job(NamedTuple):
    """One scenario at the levels of one m, or with one rival.

    Attributes:
        sizes: They are distinct and increasing.
        places: Where each requested size is among them.
        device: That of an eager call; None while JAX is tracing.
        widen: For a job that may lose its digits in float32: the same in float64, if that works.
    """

    inputs: Inputs
    method: Method
    sizes: np.ndarray
    places: np.ndarray
    trajectories: int
    device: Any
    widen: "Callable[[], Job | None] | None" = None

    @property
    def rounds_y(self) -> bool:
        """Whether its intervals come from y = φθ + noise, and not from the noise itself."""
        return self.inputs.source.rounds_y or self.inputs.rival is not None

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """The context for its programs, in any thread."""
        return jax.enable_x64(self.inputs.source.x64 or self.method.sum_dtype == _FLOAT64)

    def code(self) -> list[Digest]:
        """The lowered programs of whatever the caller wrote, which show JAX's flags too."""
        source, rival = self.inputs.source, self.inputs.rival
        found = source.code(self.inputs.key)
        if rival is not None:
            with self.precision():
                theta = source.theta.astype(self.method.sum_dtype)
                arguments = rival_arguments(theta, int(self.sizes[-1]))
                found.append(Digest(rival.__call__, *arguments, lowered=True))
        return found


class Task(NamedTuple):
    """A job, and what is to be found out from it.

    Attributes:
        names: Those of its scenario and its method.
        is_baseline, is_paired: Whether other tasks are compared with it, or it with such a one.
        ranks_among: To drop the trajectories that failed: from the numbers that are left, the ranks
            to find among those, as (deltas, near, *numbers.shape).
    """

    job: Job
    wanted: Wanted
    names: tuple[str, str] = ("", "")
    mean_width: bool = False
    is_baseline: bool = False
    is_paired: bool = False
    ranks_among: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def drops_failures(self) -> bool:
        return self.ranks_among is not None

    @property
    def needs_the_host(self) -> bool:
        """Whether it asks for more than the traced loop's quantiles and counts."""
        return self.mean_width or self.is_baseline or self.is_paired or self.drops_failures


def _checked_key(key: Array) -> Array:
    key = streams.typed_key(key)
    if jax.random.key_impl(key) == "unsafe_rbg":
        raise ValueError(
            "An unsafe_rbg key folds in differently under vmap, so trajectories could not be "
            "drawn again. Use jax.random.key(seed, impl='threefry2x32')."
        )
    return key


def _sps_method(
    source: Source, levels: Levels, n: int, *, outer: bool, with_estimate: bool, can_widen: bool
) -> Method:
    """Sums that may lose their digits are in float64, if they `can_widen`."""
    dtype, d, is_vector = source.theta.dtype, source.theta.size, source.theta.ndim > 0
    wide = _FLOAT64 if can_widen else dtype
    if levels.side != "both" and (is_vector or source.has_instruments):
        raise ValueError(
            f"side={levels.side!r} needs a scalar theta without instruments, since a region has "
            "no sides. Leave side out."
        )
    if levels.marginal and outer:
        raise ValueError("The outer ellipsoid is the joint region's. Leave out outer or marginal.")
    outer = outer or not is_vector
    if source.has_instruments:
        return Instruments(dtype, wide, d, outer, with_estimate, levels, source.held_rows)
    if not is_vector:
        return Scalar(dtype, dtype, d, outer, with_estimate, levels)
    sum_dtype = dtype if source.conditioning is Conditioning.SAFE else wide
    if levels.marginal and d > 1:  # Sizes that are near one another share a program.
        rows = source.held_rows or power_of_two_above(max(n, 128))
        return Marginal(
            dtype, sum_dtype, d, outer, with_estimate, levels, rows, source.conditioning
        )
    return Vector(dtype, sum_dtype, d, outer, with_estimate, levels, source.conditioning)


def _in_float64(job: Job, rival: tuple[str, Callable[..., Any]] | None) -> Job | None:
    """With the same draws. None if the rival cannot be traced in float64."""
    job = job._replace(method=dataclasses.replace(job.method, sum_dtype=_FLOAT64))
    if rival is None:
        return job
    with job.precision(), contextlib.suppress(TypeError):
        theta = job.inputs.source.theta.astype(_FLOAT64)
        function = checked_rival(*rival, theta, int(job.sizes[-1]))
        return job._replace(inputs=job.inputs._replace(rival=function))
    return None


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
    side: Side = "both",
    ties: Ties = "random",
    marginal: bool = False,
    with_estimate: bool = False,
    others: Any = (),
) -> Job:
    """The job for the levels 1 - q/m, or else for a named `rival`.

    `others` are the caller's further arguments, which may be traced too.
    """
    key, count = _checked_key(key), checks.integer("trajectories", trajectories)
    checks.values("trajectories", float(count), lambda x: x <= checks.MAX_COUNT, "below 2.1e9")
    check_side(side)
    check_ties(ties)
    levels = [checks.level(m, q) for q in qs]
    requested = checks.sample_sizes(sample_sizes, least=2 if pinned else 1)
    sizes, places = np.unique(requested, return_inverse=True)
    n = int(sizes[-1])
    source = source_of(scenario, key, n, pinned)
    inputs, dtype = Inputs(key, source, jax.device_put(sizes)), source.theta.dtype
    device = eager_device(inputs, others)
    can_widen = source.x64 or has_float64(device)

    method: Method
    if rival is None:
        qs, marginal = tuple(q for _, q in levels), bool(marginal) and source.theta.ndim > 0
        shared = Levels(levels[0][0], qs, bool(pinned), side, ties, marginal)
        options = {"outer": bool(outer), "with_estimate": with_estimate, "can_widen": can_widen}
        method = _sps_method(source, shared, n, **options)
        inputs = inputs._replace(source=source.with_units(), blocks=blocks_of(blocks, n, pinned))
        if isinstance(design := getattr(scenario, "regressor", None), Design):
            bases = stretches_of(design.phi, sizes, method.sum_dtype, in_order=not design.resample)
            inputs = inputs._replace(stretches=bases)
            if isinstance(method, Marginal) and not design.resample:
                inputs = method.with_tiles(inputs)
    else:
        function = checked_rival(*rival, source.theta, n)
        d, has_ellipsoid = source.theta.size, function.gives_ellipsoid
        method = Rival(dtype, dtype, d, has_ellipsoid, with_estimate, Levels(), rows=n)
        inputs, device = inputs._replace(rival=function), None if function.tracers else device

    job = Job(inputs, method, sizes, places, count, device)
    if job.rounds_y and has_float64(device) and method.sum_dtype != _FLOAT64:
        return job._replace(widen=functools.partial(_in_float64, job, rival))
    return job

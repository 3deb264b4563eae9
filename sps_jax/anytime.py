"""Intervals and ellipsoids that hold at every sample size at once. This goes beyond the paper.

Start with `init`, take in rows with `update`, and read the `interval` or the `ellipsoid` as often
as you like. `path` gives every interval of a series that is at hand. Given the past and φ, the
noise must be symmetric about zero. The level is conservative.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .kernels.sharding import program, varying
from .method.scalar import Interval
from .method.sides import Side, check_side
from .regions.linear.ellipsoids import Ellipsoid
from .streams.anytime.scalar import ScalarStream
from .streams.anytime.vector import VectorStream
from .streams.checks import (
    Rows,
    Seen,
    Stream,
    check_state,
    remembering,
    state_type,
    unless_lopsided,
    with_checked_digits,
)
from .support import checks
from .support.checks import Data

__all__ = ["State", "ellipsoid", "init", "interval", "path", "update"]

_BEST_V_OVER_RHO = 8.2  # At 95 %, this V/ρ minimises (V + ρ) b for a given V.
_MOST_PARAMETERS = 20  # A state and a row's cost grow as their fourth power.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State(Stream):
    """All that is needed of the rows so far: a pytree of about 20 numbers, or of 2d²(d + 1)².

    Make one with `init`. Fields other than these and `dtype` are not part of the public API.

    Attributes:
        n: The number of rows so far, as an int32 array.
        parameters: Their number d, or None for a scalar θ. It is static.
    """

    n: Array
    parameters: int | None = dataclasses.field(metadata={"static": True})
    stream: ScalarStream | VectorStream

    @property
    def dtype(self) -> np.dtype:
        """The floating type of the sums, to which data are converted."""
        return self.stream.prior_rows.dtype

    def __repr__(self) -> str:
        return f"State(n={self.n})"


def init(
    confidence: float | Array = 0.95,
    scale: float | Array | None = None,
    best_at: float | Array = 100,
    *,
    parameters: int | None = None,
    dtype: DTypeLike = float,
) -> State:
    """The state before any row. Choose the arguments before you see the data.

    Args:
        confidence: With at least this probability, the intervals at all sample sizes hold θ.
        scale: For a scalar θ, the typical size of φ times the noise. A wrong one costs only width.
            By default it is taken from the first 8 rows with φ ≠ 0, or from more if those show no
            noise or φ is rising fast. They count toward the estimate, but not toward the endpoints.
        best_at: The sample size near which the interval is tightest. It holds at all others too.
        parameters: Their number d, at most 20, for an `ellipsoid`. By default θ is a scalar.
        dtype: float32 or float64; by default the widest that JAX's x64 flag allows. Data are
            converted to it, so that the state keeps its type in a loop.

    Returns:
        A state for `update` and `interval`. If a traced argument is invalid, its interval is NaN.
    """
    dtype = state_type(dtype)
    _check_settings(confidence, scale, best_at, dtype)
    d = None if parameters is None else _checked_parameters(parameters, scale)
    # Subtract first: float32 would round a confidence near 1. One near 0 is raised, which is safe.
    xp: Any = jnp if checks.is_traced(confidence) else np
    level = confidence if xp is jnp else np.asarray(confidence, float)
    risk = xp.where(level > 0, xp.minimum(1 - level, 0.999), 1)
    scale = None if scale is None else jnp.asarray(scale, dtype)
    return _init(jnp.asarray(risk, dtype), scale, jnp.asarray(best_at, dtype), d=d)


@program
def _init(risk: Array, scale: Array | None, best_at: Array, *, d: int | None) -> State:
    is_valid = (risk > 0) & (risk < 1) & (best_at > 0) & (True if scale is None else scale > 0)
    zero, prior_rows = jnp.zeros_like(risk), best_at / _BEST_V_OVER_RHO
    fault = jnp.where(is_valid, zero, jnp.nan)
    stream = (
        VectorStream.empty(risk + fault, prior_rows, d)
        if d
        else ScalarStream.empty(risk, prior_rows, zero if scale is None else scale, fault)
    )
    return varying(State(jnp.int32(0), d, stream), risk, scale, best_at)


def update(state: State, y: Data, phi: Data | None = 1.0, where: Data = True) -> State:
    """Take in one row of y = φᵀθ + noise, or a batch of rows in the order in which they arose.

    The noise must be symmetric, which that of clicks or revenue is not. There is no intercept.

    Args:
        state: The state so far, from `init` or `update`.
        y: One output, or a vector of them.
        phi: The regressor: a scalar, or one for each output. `None` is 1. For d parameters it has
            the shape (d,), or (k, d) for k outputs. It may depend on earlier rows in any way, but
            not on its own row's noise.
        where: Whether to take the rows in: a boolean, or one for each output. A row that is left
            out may hold NaN. The choice may depend on earlier rows and on φ, but not on the row's
            own y or on later ones.

    Returns:
        The new state. After NaN or inf in a row, or 2³¹ rows, its interval is NaN.

    Raises:
        ValueError: If rounding these rows to a float32 state would matter, or if the outputs so far
            are 0 and 1 in clearly unequal numbers.

    Example:
        >>> import sps_jax as sps
        >>> state = sps.anytime.update(sps.anytime.init(), [2.1, 1.7, 2.4])
        >>> sps.anytime.update(state, float("nan"), where=False)
        State(n=3)
    """
    check_state(state, State, "anytime")
    rows = Rows.checked(y, phi, where, state.parameters)
    seen = _checked(state, rows)
    return remembering(_update(state, rows.arrays(state.dtype)), seen)


@program
def _update(state: State, rows: Rows) -> State:
    state = varying(state, state, rows)  # Inside `shard_map`, a loop's state must keep its type.
    n, (y, phi, _) = rows.masked(state.n)
    return State(n, state.parameters, state.stream.with_rows(y, phi))


def interval(state: State, side: Side = "both") -> Interval:
    """The confidence interval from the rows so far. Look as often as you like, and stop at will.

    Args:
        state: The state so far.
        side: `"both"`; or, for a scalar θ, `"lower"` for (lower, inf) or `"upper"` for
            (-inf, upper). One side alone is tighter. Choose it before you see the data.

    Returns:
        The endpoints, and the least-squares estimate from all rows. The interval is never empty.
        It is unbounded for about the first 20 to 40 rows, and while a few hold most of Σφ².
        Before any row, the estimate is 0. For d parameters, it is the box about the `ellipsoid`.

    Example:
        >>> import sps_jax as sps
        >>> state = sps.anytime.update(sps.anytime.init(), 50 * [1.0, 3.0])
        >>> [round(float(x), 2) for x in sps.anytime.interval(state)]
        [1.66, 2.34, 2.0]
    """
    check_state(state, State, "anytime")
    _check_side(side, state)
    return _interval(state, side=side)


@program
def _interval(state: State, *, side: Side) -> Interval:
    return state.stream.interval(side)


def ellipsoid(state: State) -> Ellipsoid:
    """The confidence ellipsoid from the rows so far. Look as often as you like, and stop at will.

    Args:
        state: The state so far, from `init(parameters=d)`.

    Returns:
        An `Ellipsoid` about the least-squares estimate from the rows after the pilot. While it is
        unbounded, its radius is inf and its center is the estimate from all rows.

    Example:
        >>> import numpy as np
        >>> import sps_jax as sps
        >>> phi = np.random.default_rng(0).normal(size=(400, 2))
        >>> y = phi @ [1, 2] + np.resize([1, -1], 400)
        >>> state = sps.anytime.update(sps.anytime.init(parameters=2), y, phi)
        >>> sps.anytime.ellipsoid(state).contains([[1, 2], [1, 2.5]]).tolist()
        [True, False]
    """
    check_state(state, State, "anytime")
    if state.parameters is None:
        raise ValueError("state is for a scalar θ. Call interval, or init with parameters=d.")
    return Ellipsoid(*_ellipsoid(state.stream))


_ellipsoid = program(VectorStream.ellipsoid)


def path(
    y: Data,
    phi: Data | None = 1.0,
    confidence: float | Array = 0.95,
    *,
    scale: float | Array | None = None,
    best_at: float | Array = 100,
    where: Data = True,
    side: Side = "both",
) -> Interval:
    """The interval after each row of a series. All hold θ together, with the given confidence.

    The model is y = φᵀθ + noise, with no intercept. The noise must be symmetric.

    Args:
        y: The n outputs, in the order in which they arose.
        phi: The regressor: a scalar, or one for each output; or (n, d) for d parameters.
        confidence: With at least this probability, all the intervals hold θ.
        scale: The typical size of φ times the noise, as in `init`.
        best_at: The sample size near which the interval is tightest.
        where: Which rows to take in, as in `update`.
        side: As in `interval`.

    Returns:
        An `Interval` of (n,) or (n, d) arrays, in the data's type. Entry t is from rows 0 to t.

    Example:
        >>> import sps_jax as sps
        >>> lower, upper, estimate = sps.anytime.path(50 * [1.0, 3.0])
        >>> int((lower > 1).argmax()) + 1  # The first n at which θ > 1 is shown.
        28
    """
    outputs = np.shape(checks.real("y", y))
    shape = np.shape(checks.real("phi", 1.0 if phi is None else phi))
    d = shape[1] if len(shape) == 2 else None
    if d and outputs != shape[:1]:
        raise ValueError(
            f"y and phi have shapes {outputs} and {shape}. For d parameters they must be (n,) and "
            "(n, d). Use jax.vmap for many series."
        )
    rows = Rows.checked(y, phi, where, d)
    if np.ndim(rows.y) == 0:
        raise ValueError(
            "y is a scalar, but path needs a series. For one row at a time, use update."
        )
    dtype = checks.float_type(rows.y, rows.phi)
    state = init(confidence, scale, best_at, parameters=d, dtype=dtype)
    _check_side(side, state)
    _checked(state, rows)
    return _path(state, rows.arrays(state.dtype), side=side)


@program
def _path(state: State, rows: Rows, *, side: Side) -> Interval:
    y, phi, _ = rows.masked(state.n)[1]
    return varying(state.stream, state, rows).path(y, phi, side)


def _check_settings(
    confidence: float | Array, scale: float | Array | None, best_at: float | Array, dtype: np.dtype
) -> None:
    if isinstance(confidence, Array) and jnp.issubdtype(confidence.dtype, jax.dtypes.prng_key):
        raise TypeError("confidence is a JAX key, but anytime needs none. Call init(0.95).")
    for name, value in {"confidence": confidence, "scale": scale, "best_at": best_at}.items():
        if value is not None and (shape := np.shape(value)):
            raise ValueError(
                f"{name} has shape {shape}, but must be one number. Use jax.vmap for many."
            )
    checks.probability("confidence", confidence, example=0.95)
    info = np.finfo(dtype)
    least, most = float(info.tiny), float(info.max)
    demand = "a finite sample size of at least 1, such as 100"
    checks.values("best_at", best_at, lambda x: (x >= 1) & (x.astype(float) <= most), demand)
    if scale is not None:
        demand = "positive and finite (or None, to take it from the first rows)"
        checks.values("scale", scale, lambda x: (x > 0) & np.isfinite(x), demand)
        demand = f"within the range of {dtype} (change the data's units, or use float64)"
        checks.values("scale", scale, lambda x: least <= float(x) <= most, demand)


def _checked_parameters(parameters: int, scale: float | Array | None) -> int:
    d = checks.integer("parameters", parameters)
    if d > _MOST_PARAMETERS:
        raise ValueError(
            f"An anytime ellipsoid takes at most {_MOST_PARAMETERS} parameters, and not {d}. Use "
            "fewer, or sps.region at a fixed sample size."
        )
    if scale is not None:
        raise ValueError("scale is for a scalar θ. Leave it out: the first rows give the scales.")
    return d


def _check_side(side: Side, state: State) -> None:
    check_side(side)
    if state.parameters and side != "both":
        raise ValueError("side is for a scalar θ. The box about an ellipsoid has both sides.")


def _checked(state: State, rows: Rows) -> Seen:
    """Refuse concrete rows for which the level cannot hold, and remember the others."""
    return unless_lopsided(with_checked_digits(state.seen, rows, state.dtype), rows)

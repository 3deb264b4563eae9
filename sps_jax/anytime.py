"""Intervals for a scalar θ that hold at every sample size at once. This goes beyond the paper.

Start with `init`, take in rows with `update`, and read the `interval` as often as you like. `path`
does all three for a series that is at hand. Given the past and φ, the noise must be symmetric about
zero. The level is conservative.

With X = φ(y - φθ), S = ΣX and V = ΣX², the manual proves these steps.

1. For λ > 0, Π(1 + tanh λX) is a martingale at the true θ, and it falls as θ grows.
2. It is at least exp(λS - λ²V/2).
3. Mix over a half-normal λ of precision ρ. By Ville's inequality, θ may be rejected as too low if
   S > 0 and S² ≥ (V + ρ) b, where b is log(1 + V/ρ) plus a constant for the level.
4. By step 1 every smaller θ is rejected too, so any θ that passes that test is a lower endpoint.
5. A ladder of larger ρ shares a twentieth of the risk, in case the first ρ proves far too small.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .kernels.hints import kernel
from .kernels.sharding import program, varying
from .method.scalar import Interval
from .method.sides import Side, check_side
from .streams.anytime.boundary import OneSidedTest, best_rung, level_constant, log2
from .streams.anytime.sums import StreamSums, select
from .streams.checks import (
    Rows,
    Seen,
    Stream,
    check_state,
    remembering,
    state_type,
    with_checked_digits,
)
from .support import checks
from .support.checks import Data

__all__ = ["State", "init", "interval", "path", "update"]

_PILOT_ROWS = 8  # Without a scale, so many rows with φ ≠ 0 are spent on finding one.
_LEAST_SPREAD = 7  # While |φ| only rises, the pilot goes on until Σφ² is so many times φ².
_BEST_V_OVER_RHO = 8.2  # At 95 %, this V/ρ minimises (V + ρ) b for a given V.
_EXACT_FIT_ROUNDINGS = 8  # A pilot's residual within so many roundings of y is no sign of noise.
_LONG = 4096  # A longer series is cut into segments, which are walked side by side.
_FEWEST_EVENTS = 16  # Fewer ones among zeros may be half of a symmetric noise of -1, 0 and 1.


class _Pilot(NamedTuple):
    """ρ, which is 0 until it is known, and what the estimate needs of the rows that gave it."""

    phi_unit: Array
    root_rho: Array  # In that unit, as is the weight.
    weight: Array
    estimate: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State(Stream):
    """All that the interval needs of the rows so far: a pytree of about 20 numbers.

    Make one with `init`. Fields other than `n` are not part of the public API.

    Attributes:
        n: The number of rows so far, as an int32 array.
    """

    n: Array
    one_sided: Array  # The constant in b, for each kind of interval.
    two_sided: Array
    rho_per_variance: Array
    rising_phi: Array  # The latest |φ|, or inf once |φ| has fallen.
    pilot: _Pilot
    sums: StreamSums  # Of the pilot's rows until ρ is known, and then of the later rows alone.

    @property
    def dtype(self) -> np.dtype:
        """The floating type of the sums, to which data are converted."""
        return np.dtype(self.two_sided.dtype)

    def __repr__(self) -> str:
        return f"State(n={self.n})"


def init(
    confidence: float | Array = 0.95,
    scale: float | Array | None = None,
    best_at: float | Array = 100,
    *,
    dtype: DTypeLike = float,
) -> State:
    """The state before any row. Choose the arguments before you see the data.

    Args:
        confidence: With at least this probability, the intervals at all sample sizes hold θ.
        scale: The typical size of φ times the noise. A wrong one costs width, and never the level.
            By default it is taken from the first 8 rows with φ ≠ 0, or from more if those show no
            noise or φ is rising fast. They count toward the estimate, but not toward the endpoints.
        best_at: The sample size near which the interval is tightest. It holds at all others too.
        dtype: float32 or float64; by default the widest that JAX's x64 flag allows. Data are
            converted to it, so that the state keeps its type in a loop.

    Returns:
        A state for `update` and `interval`. If a traced argument is invalid, its interval is NaN.
    """
    dtype = state_type(dtype)
    _check_settings(confidence, scale, best_at, dtype)
    # Subtract first: float32 would round a confidence near 1. One near 0 is raised, which is safe.
    xp: Any = jnp if checks.is_traced(confidence) else np
    level = confidence if xp is jnp else np.asarray(confidence, float)
    risk = xp.where(level > 0, xp.minimum(1 - level, 0.999), 1)
    scale = None if scale is None else jnp.asarray(scale, dtype)
    return _init(jnp.asarray(risk, dtype), scale, jnp.asarray(best_at, dtype))


@program
def _init(risk: Array, scale: Array | None, best_at: Array) -> State:
    zero, rho_per_variance = jnp.zeros_like(risk), best_at / _BEST_V_OVER_RHO
    is_valid = (risk > 0) & (risk < 1) & (best_at > 0) & (True if scale is None else scale > 0)
    pilot = _Pilot(
        phi_unit=jnp.ones_like(risk),
        root_rho=zero if scale is None else scale * jnp.sqrt(rho_per_variance),
        weight=zero,
        estimate=jnp.where(is_valid, zero, jnp.nan),
    )
    state = State(
        n=jnp.int32(0),
        one_sided=level_constant(risk),
        two_sided=level_constant(risk / 2),
        rho_per_variance=rho_per_variance,
        rising_phi=zero,
        pilot=pilot,
        sums=StreamSums.empty_like(risk),
    )
    return varying(state, risk, scale, best_at)


def update(state: State, y: Data, phi: Data | None = 1.0, where: Data = True) -> State:
    """Take in one row of y = φθ + noise, or a batch of rows in the order in which they arose.

    The noise must be symmetric, which that of clicks or revenue is not. There is no intercept.

    Args:
        state: The state so far, from `init` or `update`.
        y: One output, or a vector of them.
        phi: The regressor: a scalar, or one for each output. `None` is 1. It may depend on earlier
            rows in any way, but not on its own row's noise.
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
    rows = Rows.checked(y, phi, where)
    seen = _checked(state.seen, rows, state.dtype)
    return remembering(_update(state, rows.arrays(state.dtype)), seen)


@program
def _update(state: State, rows: Rows) -> State:
    state = varying(state, state, rows)  # Inside `shard_map`, a loop's state must keep its type.
    after = _with_row(state, rows) if rows.y.ndim == 0 else _walk(state, rows, lambda _: None)[0]
    n = state.n + rows.where.sum(dtype=jnp.int32)
    estimate = jnp.where(n < state.n, jnp.nan, after.pilot.estimate)
    return dataclasses.replace(after, n=n, pilot=after.pilot._replace(estimate=estimate))


@kernel
def _informative(y: Array, phi: Array, where: Array) -> tuple[Array, Array]:
    """(y, φ), with zeros for a row that says nothing of θ, and a y of NaN for a faulty one."""
    info = jnp.finfo(y.dtype)
    is_faulty = where & ~(jnp.isfinite(y) & jnp.isfinite(phi))
    # A φ that fades in or out passes through values so faint that y/φ would overflow.
    is_faint = jnp.abs(phi) < info.tiny * jnp.clip(8 * jnp.abs(y), 1, 1 / info.eps)
    counts = where & ~is_faint
    return jnp.where(is_faulty, jnp.nan, jnp.where(counts, y, 0)), jnp.where(counts, phi, 0)


def _with_row(state: State, row: Rows) -> State:
    """Add a row to the sums, and end the pilot if it is time."""
    y, phi = _informative(*row)
    sums = state.sums.merged(StreamSums.of_row(y, phi))
    a, root_c = sums.estimate.weight.value, jnp.sqrt(sums.vertex.weight.value)

    # The first rows of a smooth step would give a ρ that is far too small.
    is_rising = jnp.abs(phi) >= state.rising_phi
    rising_phi = jnp.where(is_rising, jnp.abs(phi), jnp.where(phi == 0, state.rising_phi, jnp.inf))
    spread = a / (phi / sums.phi_unit) ** 2  # So many rows like this one would make up Σφ².
    rows = jnp.where(is_rising, spread, sums.rows.astype(y.dtype))
    root_v = jnp.hypot(sums.root_misfit, root_c * sums.gap)  # At θ̂.
    pilot = _Pilot(
        phi_unit=sums.phi_unit,
        root_rho=root_v * jnp.sqrt(state.rho_per_variance / rows),
        weight=a,
        estimate=state.pilot.estimate + sums.estimate.mean.value,  # The first is 0, or NaN.
    )
    rounding = _EXACT_FIT_ROUNDINGS * jnp.finfo(y.dtype).eps * jnp.abs(sums.vertex.mean.value)
    shows_noise = (sums.root_misfit > root_c * rounding) & (pilot.root_rho > 0)
    has_settled = (sums.rows >= _PILOT_ROWS) & (phi != 0) & (rows >= _LEAST_SPREAD)
    pilot_ends = (state.pilot.root_rho == 0) & has_settled & shows_noise

    # ρ must be fixed before the first row that is tested, so the sums start again once it is.
    restarted = (pilot, StreamSums.empty_like(y))
    pilot, sums = kernel(select)(pilot_ends, restarted, (state.pilot, sums))
    return dataclasses.replace(state, rising_phi=rising_phi, pilot=pilot, sums=sums)


def _walk(state: State, rows: Rows, report: Callable[[State], Any]) -> tuple[State, Any]:
    """The state after the `rows`, and a `report` of the state after each."""

    def step(state: State, row: Rows) -> tuple[State, Any]:
        state = _with_row(state, row)
        return state, report(state)

    n = len(rows.y)
    if n <= _LONG:
        return lax.scan(step, state, rows)
    length = math.isqrt(n)
    segments = jax.tree.map(lambda x: jnp.pad(x, (0, -n % length)).reshape(-1, length), rows)
    last, starts = _between_segments(state, segments)
    _, reports = jax.vmap(lambda start, rows: lax.scan(step, start, rows))(starts, segments)
    return last, jax.tree.map(lambda x: x.ravel()[:n], reports)


def _between_segments(state: State, segments: Rows) -> tuple[State, State]:
    """The state after the last segment, and that before each.

    The pilot may end in any segment. So each is walked as if the pilot had lasted until its start.
    """

    def total_of(rows: Rows) -> StreamSums:
        def step(sums: StreamSums, row: Rows) -> tuple[StreamSums, None]:
            return sums.merged(StreamSums.of_row(*_informative(*row))), None

        return lax.scan(step, varying(StreamSums.empty_like(state.two_sided), state), rows)[0]

    def as_pilot(earlier: StreamSums, rows: Rows) -> State:
        start = dataclasses.replace(state, sums=earlier)
        return lax.scan(lambda state, row: (_with_row(state, row), None), start, rows)[0]

    def cross(start: State, segment: tuple[StreamSums, State]) -> tuple[State, State]:
        total, after_pilot = segment
        merged = dataclasses.replace(start, sums=start.sums.merged(total))
        return select(start.pilot.root_rho == 0, after_pilot, merged), start

    totals = jax.vmap(total_of)(segments)
    _, earlier = lax.scan(lambda sums, total: (sums.merged(total), sums), state.sums, totals)
    return lax.scan(cross, state, (totals, jax.vmap(as_pilot)(earlier, segments)))


def interval(state: State, side: Side = "both") -> Interval:
    """The confidence interval from the rows so far. Look as often as you like, and stop at will.

    Args:
        state: The state so far.
        side: `"both"`; or `"lower"` for (lower, inf); or `"upper"` for (-inf, upper). One side
            alone takes the whole risk, and so is tighter. Choose it before you see the data.

    Returns:
        The endpoints, and the least-squares estimate from all rows. The interval is never empty.
        It is unbounded for about the first 20 to 40 rows, and while a few hold most of Σφ².
        Before any row, the estimate is 0.

    Example:
        >>> import sps_jax as sps
        >>> state = sps.anytime.update(sps.anytime.init(), 50 * [1.0, 3.0])
        >>> [round(float(x), 2) for x in sps.anytime.interval(state)]
        [1.66, 2.34, 2.0]
    """
    check_state(state, State, "anytime")
    check_side(side)
    return _interval(state, side=side)


@program
def _interval(state: State, *, side: Side) -> Interval:
    sums, pilot = state.sums, state.pilot
    a, c = sums.estimate.weight.value, sums.vertex.weight.value
    centre, rounding = sums.estimate.mean, sums.rounding
    root_v = sums.root_misfit + jnp.sqrt(c) * rounding
    change_of_unit = 2 * (log2(pilot.phi_unit) - log2(sums.phi_unit))
    root_rho, penalty = best_rung(pilot.root_rho, change_of_unit, root_v)
    estimate = _pooled_estimate(pilot, sums)

    def endpoint(direction: int) -> Array:
        """At `rounding` + s√ρ/A from θ̂, so that S/√ρ is at least s there."""
        test = OneSidedTest(
            minimum=1 + (root_v / root_rho) ** 2,
            curvature=c / a**2,
            vertex=(-direction * sums.gap - rounding) / root_rho * a,
            doubt=rounding / root_rho * a,
            constant=penalty + (state.two_sided if side == "both" else state.one_sided),
        )
        reach = rounding + test.endpoint() * root_rho / a  # √ρ/A alone may underflow.
        found = centre.value + (centre.lost + direction * reach)
        return jnp.where(jnp.isfinite(found), found, direction * jnp.inf)

    lower = -jnp.inf if side == "upper" else endpoint(-1)
    upper = jnp.inf if side == "lower" else endpoint(+1)
    is_known = jnp.isfinite(estimate)
    return Interval(*(jnp.where(is_known, x, jnp.nan) for x in (lower, upper, estimate)))


def _pooled_estimate(pilot: _Pilot, sums: StreamSums) -> Array:
    """Σφy/Σφ² over the pilot's rows and the later ones, or 0 if every φ is zero."""
    unit = jnp.where(pilot.weight > 0, jnp.maximum(pilot.phi_unit, sums.phi_unit), sums.phi_unit)
    first = pilot.weight * jnp.minimum(pilot.phi_unit / unit, 1) ** 2
    later = sums.estimate.weight.value * (sums.phi_unit / unit) ** 2
    total = jnp.maximum(first + later, 1)
    return first / total * pilot.estimate + later / total * sums.estimate.mean.value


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

    The model is y = φθ + noise, with no intercept. The noise must be symmetric.

    Args:
        y: The n outputs, in the order in which they arose.
        phi: The regressor: a scalar, or one for each output.
        confidence: With at least this probability, all the intervals hold θ.
        scale: The typical size of φ times the noise, as in `init`.
        best_at: The sample size near which the interval is tightest.
        where: Which rows to take in, as in `update`.
        side: As in `interval`.

    Returns:
        An `Interval` of arrays in the data's floating type. Entry t is from rows 0 to t.

    Example:
        >>> import sps_jax as sps
        >>> lower, upper, estimate = sps.anytime.path(50 * [1.0, 3.0])
        >>> int((lower > 1).argmax()) + 1  # The first n at which θ > 1 is shown.
        28
    """
    check_side(side)
    rows = Rows.checked(y, phi, where)
    if np.ndim(rows.y) == 0:
        raise ValueError(
            "y is a scalar, but path needs a series. For one row at a time, use update."
        )
    state = init(confidence, scale, best_at, dtype=checks.float_type(rows.y, rows.phi))
    _checked(state.seen, rows, state.dtype)
    return _path(state, rows.arrays(state.dtype), side=side)


@program
def _path(state: State, rows: Rows, *, side: Side) -> Interval:
    state = varying(state, state, rows)
    found: Interval = _walk(state, rows, lambda state: _interval(state, side=side))[1]
    return found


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


def _checked(seen: Seen, rows: Rows, dtype: np.dtype) -> Seen:
    """Refuse concrete rows for which the level cannot hold, and remember the others."""
    return _unless_lopsided(with_checked_digits(seen, rows, dtype), rows)


def _unless_lopsided(seen: Seen, rows: Rows) -> Seen:
    """Outputs of 0 and 1 have symmetric noise only if the two are equally likely.

    A φ of both signs may be a fair coin, which makes φ times any noise symmetric.
    """
    if seen.binary is None or checks.is_traced(rows):
        return seen
    for most in (64, np.size(rows.y)):  # A glance settles most series.
        phi, y = rows.sample(most)[0].T
        if ((y != 0) & (y != 1) | (phi < 0)).any():
            return seen._replace(binary=None)
    zeros, ones = seen.binary[0] + int((y == 0).sum()), seen.binary[1] + int(y.sum())
    n = zeros + ones
    # A fair coin ever strays so far in about one stream of 10,000.
    if min(zeros, ones) >= _FEWEST_EVENTS and (ones - zeros) ** 2 > n * (np.log(n) + 16):
        raise ValueError(
            f"y has only 0 and 1, and {ones / n:.1%} are 1. Such noise is not symmetric, so the "
            "level would not hold. To test whether two arms differ, pass the differences of pairs "
            "of their outputs. For one rate, use a confidence sequence for a binomial."
        )
    return seen._replace(binary=(zeros, ones))

"""What `online` and `anytime` share: the checks on a state, and on the rows that it takes in."""

from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..support import checks, precision
from ..support.checks import Data
from ..support.integers import ceil_div
from ..support.labels import check_aligned

_SPARE_ROWS = 7  # With fewer rows beyond the parameters, they may fit to many digits by chance.
_MOST_PENDING = 64  # Single rows wait to be checked together, since a check costs several updates.
_FEWEST_EVENTS = 16  # Fewer ones among zeros may be half of a symmetric noise of -1, 0 and 1.


class Seen(NamedTuple):
    """What the checks remember of the rows that eager calls have taken in."""

    digits: precision.Digits | None = None
    pending: tuple[tuple[float, ...], ...] = ()  # Rows [φ y].
    binary: tuple[int, int] | None = (0, 0)  # How many y were 0 and 1, until one is neither.
    has_been_negative: Any = False  # For each column of φ.


class Stream:
    """A stream's state. `seen` is no leaf: it changes no result, and no program carries it."""

    n: Array
    seen: ClassVar[Seen] = Seen()

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError

    def __getstate__(self) -> Any:
        return jax.device_get(vars(self))  # A JAX array would load as float32 where x64 is off.


S = TypeVar("S", bound=Stream)


def remembering(state: S, seen: Seen) -> S:
    """`state`, which a program has just returned, with what the checks have `seen`."""
    object.__setattr__(state, "seen", seen)
    return state


def state_type(dtype: DTypeLike) -> np.dtype:
    """The floating type that a caller asks `init` for."""
    dtype = jnp.zeros((), dtype).dtype  # JAX warns if it cannot give the type.
    if dtype not in (jnp.float32, jnp.float64):
        raise TypeError(f"dtype is {dtype}, which cannot hold the sums. Use float32 or float64.")
    return dtype


def check_state(state: Any, expected: type[Stream], module: str) -> None:
    """Refuse anything but one state of this module, in a type that JAX now allows."""
    if not isinstance(state, expected):
        kind = f"{type(state).__module__}.{type(state).__name__}"
        raise TypeError(f"state must be an {module}.State, not {kind}. Call {module}.init.")
    if jnp.ndim(state.n) != 0:
        raise ValueError(f"state is a batch of shape {state.n.shape}. Use jax.vmap for many.")
    if state.dtype == np.float64 and not checks.x64_is_on():
        raise TypeError(
            "state holds float64 sums, but JAX's x64 flag is off, so they would be rounded. Turn "
            'on jax.config.update("jax_enable_x64", True), or start again with dtype="float32".'
        )


class Rows(NamedTuple):
    """One row or a batch, at first in the caller's own types and shapes."""

    y: Any
    phi: Any
    where: Any

    @classmethod
    def checked(cls, y: Data, phi: Data | None, where: Data, d: int | None = None) -> "Rows":
        """For `d` parameters, or for a scalar θ."""
        if where is None:
            raise TypeError("where is None. Pass a boolean or a mask, or leave it out.")
        check_aligned(y=y, phi=phi, where=where)
        y, phi = checks.real("y", y), checks.real("phi", 1.0 if phi is None else phi)
        mask = jnp.asarray(where) if checks.is_traced(where) else np.asarray(where)
        if mask.dtype != bool:
            raise TypeError(f"where must be boolean, not {mask.dtype}. Pass a mask, not indices.")
        shape, phi_shape = (getattr(x, "shape", ()) for x in (y, phi))
        allowed = [(*shape, d)] if d else [(), shape]
        if len(shape) > 1 or phi_shape not in allowed or mask.shape not in [(), shape]:
            wanted = f"shape ({d},) for one y, or (k, {d}) for k" if d else "no axis, or y's shape"
            raise ValueError(
                f"y, phi and where have shapes {shape}, {phi_shape} and {mask.shape}. This stream "
                f"is for {f'{d} parameter(s)' if d else 'a scalar θ'}: y must be a scalar or a "
                f"vector, where must be a scalar or have y's shape, and phi must have {wanted}. "
                "Use jax.vmap for many series, and anytime.init(parameters=d) or sps.region for d "
                "parameters."
            )
        return cls(y, phi, where is True or mask)

    def arrays(self, dtype: np.dtype) -> "Rows":
        """As a program takes them in. Defaults are None, since each array costs a transfer."""
        y, phi, where = self
        phi = None if type(phi) is float and phi == 1 else checks.as_type(phi, dtype)
        return Rows(checks.as_type(y, dtype), phi, None if where is True else where)

    def masked(self, n: Array) -> tuple[Array, "Rows"]:
        """`n` with these rows counted, and zeros for those left out. If it overflows, y is NaN."""
        where = jnp.broadcast_to(True if self.where is None else self.where, self.y.shape)
        total = n + where.sum(dtype=jnp.int32)
        y = jnp.where(total < n, jnp.nan, jnp.where(where, self.y, 0))
        phi = jnp.ones_like(y) if self.phi is None else self.phi
        phi = jnp.where(where[..., None] if phi.ndim > y.ndim else where, phi, 0)
        return total, Rows(y, phi, where)

    def sample(self, most: int) -> tuple[np.ndarray, int]:
        """[φ y] of at `most` so many concrete rows that count, and the step between them."""
        y, phi, where = (np.asarray(x) for x in self)
        d = phi.shape[-1] if phi.ndim > y.ndim else 1
        y, phi = y.reshape(-1), phi.reshape(-1, d)
        if where.ndim:
            y, phi = y[where], phi[where] if len(phi) == len(y) else phi
        step = max(1, ceil_div(len(y), max(most, 1)))
        rows = np.empty((ceil_div(len(y), step), d + 1))
        rows[:, :d], rows[:, d] = phi[::step], y[::step]
        counts = (np.abs(rows[:, :d]) > 1e-38).any(1) & np.isfinite(rows).all(1)
        return rows[counts & where.any()], step


def with_checked_digits(seen: Seen, rows: Rows, dtype: np.dtype) -> Seen:
    """Refuse concrete rows with which the stream would need more digits than `dtype` has."""
    is_chosen = precision.is_float32(rows.y, rows.phi if np.ndim(rows.phi) else None)
    if dtype != np.float32 or is_chosen or checks.is_traced(rows):
        return seen
    eps, pending = precision.eps_of(rows.y), seen.pending
    if np.ndim(rows.y) == 0:
        if not rows.where:
            return seen
        pending = (*pending, (*np.ravel(rows.phi).tolist(), float(rows.y)))
        due = max(seen.digits.rows if seen.digits else 0, np.size(rows.phi) + _SPARE_ROWS)
        if len(pending) < min(due, _MOST_PENDING) and max(map(abs, pending[-1])) < 1e38:
            return seen._replace(pending=pending)
        table = np.array(pending)
        rows, pending = Rows(table[:, -1], table[:, :-1], True), ()
    sample, step = rows.sample(precision.SAMPLE)
    precision.check_range(sample, precision.STREAM_REMEDY)
    d = sample.shape[1] - 1
    digits = seen.digits or precision.Digits.empty(d)
    digits = digits.with_rows(sample[precision.ordinary_rows(sample)], weight=step)
    if digits.rows >= d + _SPARE_ROWS:
        digits.check(eps, precision.STREAM_REMEDY)
    return seen._replace(digits=digits, pending=pending)


def unless_lopsided(seen: Seen, rows: Rows) -> Seen:
    """Outputs of 0 and 1 have symmetric noise only if the two are equally likely.

    A φ of both signs may be a fair coin, which makes φ times any noise symmetric. An intercept
    beside it undoes that.
    """
    if seen.binary is None or checks.is_traced(rows):
        return seen
    zeros, ones = seen.binary
    for most in (64, np.size(rows.y)):  # A glance settles most series.
        sample = rows.sample(most)[0]
        phi, y = sample[:, :-1], sample[:, -1]
        seen = seen._replace(has_been_negative=seen.has_been_negative | (phi < 0).any(0))
        if ((y != 0) & (y != 1)).any() or seen.has_been_negative.all():
            return seen._replace(binary=None)
    zeros, ones = zeros + int((y == 0).sum()), ones + int(y.sum())
    n = zeros + ones
    # A fair coin ever strays so far in about one stream of 10,000.
    if min(zeros, ones) >= _FEWEST_EVENTS and (ones - zeros) ** 2 > n * (np.log(n) + 16):
        raise ValueError(
            f"y has only 0 and 1, and {ones / n:.1%} are 1. Such noise is not symmetric, so the "
            "level would not hold. To test whether two arms differ, pass as phi the fair coin of "
            "±1/2 that chose the arm, with no intercept, or as y the differences of pairs of their "
            "outputs. For one rate, use a confidence sequence for a binomial."
        )
    return seen._replace(binary=(zeros, ones))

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

_FEWEST_ROWS = 8  # Fewer may agree to many digits by chance.


class Seen(NamedTuple):
    """What the checks remember of the rows that eager calls have taken in."""

    digits: precision.Digits = precision.Digits.empty(1)
    binary: tuple[int, int] | None = (0, 0)  # How many y were 0 and 1, until one is neither.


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
    def checked(cls, y: Data, phi: Data | None, where: Data) -> "Rows":
        if where is None:
            raise TypeError("where is None. Pass a boolean or a mask, or leave it out.")
        check_aligned(y=y, phi=phi, where=where)
        y, phi = checks.real("y", y), checks.real("phi", 1.0 if phi is None else phi)
        mask = jnp.asarray(where) if checks.is_traced(where) else np.asarray(where)
        if mask.dtype != bool:
            raise TypeError(f"where must be boolean, not {mask.dtype}. Pass a mask, not indices.")
        shape, phi_shape = np.shape(y), np.shape(phi)
        if len(shape) > 1 or not {phi_shape, mask.shape} <= {(), shape}:
            raise ValueError(
                f"y, phi and where have shapes {shape}, {phi_shape} and {mask.shape}. A stream is "
                "for a scalar θ: pass a scalar or a vector as y, and for each of the others a "
                "scalar or y's shape. Use jax.vmap for many series, and sps.region for several "
                "parameters."
            )
        return cls(y, phi, mask)

    def arrays(self, dtype: np.dtype) -> "Rows":
        """All three in the shape of y, with the first two in `dtype`."""
        y, phi = checks.as_type(self.y, dtype), checks.as_type(self.phi, dtype)

        def for_each_row(x: Any) -> Any:
            return x if x.shape == y.shape else x.__array_namespace__().broadcast_to(x, y.shape)

        return Rows(y, for_each_row(phi), for_each_row(self.where))

    def sample(self, most: int) -> tuple[np.ndarray, int]:
        """[φ y] of at `most` so many concrete rows that count, and the step between them."""
        y, phi, where = (np.asarray(x).reshape(-1) for x in self)
        if len(where) == len(y) > 1:
            y, phi, where = y[where], phi[where] if len(phi) > 1 else phi, np.ones(1, bool)
        step = max(1, ceil_div(len(y), max(most, 1)))
        rows = np.empty((ceil_div(len(y), step), 2))
        rows[:, 0], rows[:, 1] = phi[::step], y[::step]
        return rows[where & (np.abs(rows[:, 0]) > 1e-38) & np.isfinite(rows).all(1)], step


def with_checked_digits(seen: Seen, rows: Rows, dtype: np.dtype) -> Seen:
    """Refuse concrete rows with which the stream would need more digits than `dtype` has."""
    is_chosen = precision.is_float32(rows.y, rows.phi if np.ndim(rows.phi) else None)
    if dtype != np.float32 or is_chosen or checks.is_traced(rows):
        return seen
    sample, step = rows.sample(precision.SAMPLE)
    precision.check_range(sample, precision.STREAM_REMEDY)
    digits = seen.digits.with_rows(sample[precision.ordinary_rows(sample)], weight=step)
    if digits.rows >= _FEWEST_ROWS:
        digits.check(precision.eps_of(rows.y), precision.STREAM_REMEDY)
    return seen._replace(digits=digits)

"""An interval for a scalar θ that grows one row at a time, for use inside `lax.scan`.

Start with `init`, take in rows with `update`, and read the `interval` at any point.

The interval needs only U = Σφy and A = Σφ² over the two halves of each sign vector, and a row's
signs depend only on the key and on its number. So the state is those sums.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .kernels import streams
from .kernels.growing import GrowingSums
from .kernels.packed_signs import WORD, word_count
from .kernels.sharding import program, varying
from .kernels.sums import Sums
from .method.endpoints import interval_of, tie_marks
from .method.perturbations import Ties, check_ties, draw_priority, draw_signs, wins_ties
from .method.scalar import Interval
from .method.sides import Side, check_side
from .streams import sign_buffer
from .streams.checks import Rows, Stream, check_state, remembering, state_type, with_checked_digits
from .support import checks
from .support.checks import Data

__all__ = ["State", "init", "interval", "update"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State(Stream):
    """All that the interval needs of the rows so far: a pytree of about 9m numbers.

    Make one with `init`. Fields other than these and `dtype` are not part of the public API.

    Attributes:
        n: The number of rows so far, as an int32 array.
        m: The number of sums. It is static.
        q: The confidence level is 1 - q/m. It is static.
    """

    n: Array
    m: int = dataclasses.field(metadata={"static": True})
    q: int = dataclasses.field(metadata={"static": True})
    seed: Array
    wins: Array  # Whether each sign vector wins a tie, or one value for all.
    signs: sign_buffer.SignBuffer  # At the latest row.
    sums: GrowingSums

    @property
    def dtype(self) -> np.dtype:
        """The floating type of the sums, to which data are converted."""
        return np.dtype(self.sums.peaks.dtype)

    def __repr__(self) -> str:
        return f"State(n={self.n}, m={self.m}, q={self.q})"


def init(
    key: Array, *, m: int = 100, q: int = 5, ties: Ties = "random", dtype: DTypeLike = float
) -> State:
    """The state before any row. It draws what `initialize` would (the paper's Table 1).

    Args:
        key: A JAX key. Choose it before you see the result.
        m: The number of sums. An update costs O(m) for each row, and the state may take 4 GiB.
        q: The confidence level is 1 - q/m.
        ties: `"random"` gives an exact level. `"accept"` gives at least that level, and an
            interval that is never empty, which suits a loop that acts on it from the first row.
        dtype: float32 or float64; by default the widest that JAX's x64 flag allows. Data are
            converted to it, so that the state keeps its type in a loop.

    Returns:
        A state for `update` and `interval`.
    """
    m, q = checks.level(m, q)
    check_ties(ties)
    dtype = state_type(dtype)
    if (size := 9 * m * dtype.itemsize) > checks.MAX_BYTES:
        raise ValueError(
            f"A state with m = {m:,} would take {checks.bytes_text(size)}, and the limit is "
            f"{checks.bytes_text(checks.MAX_BYTES)}. Use a smaller m."
        )
    return _init(streams.typed_key(key), m=m, q=q, ties=ties, dtype=dtype)


@program
def _init(key: Array, *, m: int, q: int, ties: Ties, dtype: DTypeLike) -> State:
    seed = streams.seed_of(key)
    state = State(
        n=jnp.int32(0),
        m=m,
        q=q,
        seed=seed,
        wins=wins_ties(draw_priority(seed, m)) if ties == "random" else jnp.ones(1, bool),
        signs=sign_buffer.filled(seed, row=jnp.int32(-1), sign_vectors=m - 1),
        sums=GrowingSums.zeros(m - 1, dtype),
    )
    return varying(state, seed)  # Inside `shard_map`, a loop's state must keep its type.


def update(state: State, y: Data, phi: Data | None = 1.0, where: Data = True) -> State:
    """Take in one row of y = φθ + noise, or a batch of rows. This goes beyond the paper.

    Args:
        state: The state so far, from `init` or `update`.
        y: One output, or a vector of them.
        phi: The regressor: a scalar, or one for each output. `None` is 1, as in `sps.interval`.
        where: Whether to take the rows in: a boolean, or one for each output. A row that is left
            out may hold NaN, and uses up no signs. The choice must not depend on the noise of any
            row, earlier ones included. One that looks at an earlier y or interval voids the level.

    Returns:
        The new state. After NaN or inf in a row, or 2³¹ rows, its interval is NaN.

    Raises:
        ValueError: If rounding these rows to a float32 state would matter.

    Example:
        >>> import jax
        >>> import sps_jax as sps
        >>> state = sps.online.init(jax.random.key(0), m=20, q=1)
        >>> state = sps.online.update(state, 2.1)
        >>> sps.online.update(state, float("nan"), where=False)
        State(n=1, m=20, q=1)
    """
    check_state(state, State, "online")
    rows = Rows.checked(y, phi, where)
    if (size := 4 * word_count(np.size(rows.y)) * state.m) > checks.MAX_BYTES:
        raise ValueError(
            f"The signs for {np.size(rows.y):,} rows would take {checks.bytes_text(size)}. "
            "Pass the rows in smaller batches."
        )
    seen = with_checked_digits(state.seen, rows, state.dtype)
    return remembering(_update(state, rows.arrays(state.dtype)), seen)


@program
def _update(state: State, rows: Rows) -> State:
    n, (y, phi, where) = rows.masked(state.n)
    last_row = n - 1
    if y.ndim == 0:
        signs = sign_buffer.advanced(state.signs, state.seed, last_row)
        sums = state.sums.with_row(y, phi, signs.ravel(), last_row, counts=where)
    else:
        signs = sign_buffer.filled(state.seed, last_row, state.m - 1)
        sums = _sums_with_batch(state, y, phi, where)
    return dataclasses.replace(state, n=n, signs=signs, sums=sums)


def _sums_with_batch(state: State, y: Array, phi: Array, where: Array) -> GrowingSums:
    """The rows that are taken in move to their places in whole words, with zeros around them."""
    first_word, first_place = jnp.divmod(state.n, WORD)
    words = first_word + jnp.arange(word_count(len(y)) + 1, dtype=jnp.int32)
    signs = draw_signs(state.seed, words[:, None], jnp.arange(state.sums.width)[None])

    rows_before = jnp.cumsum(where, dtype=jnp.int32) - where.astype(jnp.int32)
    places = first_place + rows_before
    y, phi = (jax.ops.segment_sum(x, places, WORD * len(words)) for x in (y, phi))
    return state.sums.with_words(y, phi, signs, counts=where.any())


def interval(state: State, side: Side = "both") -> Interval:
    """The confidence interval from the rows so far.

    To rounding, it is `sps.interval(sps.initialize(key, n, ...), y, phi, side=side)`. Its level
    holds at a sample size that is fixed in advance, and not at one that is chosen by looking.
    For that, use `sps.anytime`.

    Args:
        state: The state so far.
        side: `"both"`; or `"lower"` for (lower, inf); or `"upper"` for (-inf, upper).

    Returns:
        The endpoints and the least-squares estimate. With few rows the interval may be unbounded
        or, unless ties are accepted, empty.

    Example:
        >>> import jax
        >>> import sps_jax as sps
        >>> state = sps.online.init(jax.random.key(0), m=20, q=1)
        >>> state = sps.online.update(state, sps.datasets.darwin())
        >>> [round(float(x), 1) for x in sps.online.interval(state, side="lower")]
        [-2.2, inf, 20.9]
    """
    check_state(state, State, "online")
    check_side(side)
    return _interval(state, side=side)


@program
def _interval(state: State, *, side: Side) -> Interval:
    plus, minus = (half.sums[:, : state.m - 1] for half in (state.sums.plus, state.sums.minus))
    # They are not stacked, so a loop that reads only one side need not keep the plus halves.
    sums = Sums(*zip(plus, minus, strict=True))
    lower, upper = interval_of(sums, tie_marks(state.wins, plus.dtype), state.q, side)
    return Interval(*state.sums.to_theta(lower, upper, holds_estimate=side == "both"))

"""The scalar interval, one row at a time, from a state of fixed size.

The interval needs only U = Σφy and A = Σφ² over the two halves of each sign vector, and a row's
signs depend only on the key and on its number. So the state is those sums, and an update adds to
them.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..kernels import streams
from ..kernels.packed_signs import WORD, word_count
from ..kernels.sharding import program, varying
from ..kernels.sums.centring import in_theta_units
from ..kernels.sums.far import careful_sums
from ..kernels.sums.growing import GrowingSums
from ..kernels.sums.scalar import Sums, Terms
from ..support import checks
from ..support.checks import Data
from ..support.labels import check_aligned
from ..support.precision import warn_of_lost_digits
from .perturbations import Ties, check_ties, draw_row, draw_word, priority_for, wins_ties
from .scalar import Interval
from .sides import Side, check_side, one_sided, two_sided


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """All that the interval needs of the rows so far: a pytree of about 8m numbers.

    Make one with `init`. Fields other than these are not part of the public API.

    Attributes:
        n: The number of rows so far, as an int32 array.
        m: The number of sums. It is static.
        q: The confidence level is 1 - q/m. It is static.
    """

    n: Array
    m: int = dataclasses.field(metadata={"static": True})
    q: int = dataclasses.field(metadata={"static": True})
    seed: Array
    wins: Array  # Whether each sign vector wins a tie.
    sums: GrowingSums

    def __repr__(self) -> str:
        return f"State(n={self.n}, m={self.m}, q={self.q})"


def init(
    key: Array, *, m: int = 100, q: int = 5, ties: Ties = "random", dtype: DTypeLike = float
) -> State:
    """The state before any row. It draws what `initialize` would (the paper's Table 1).

    Args:
        key: A JAX key. Choose it before you see the result.
        m: The number of sums. An update costs O(m) for each row.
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
    dtype = jnp.zeros((), dtype).dtype  # JAX warns if it cannot give the type.
    if dtype not in (jnp.float32, jnp.float64):
        raise TypeError(f"dtype is {dtype}, which cannot hold the sums. Use float32 or float64.")
    return _init(streams.typed_key(key), m=m, q=q, ties=ties, dtype=dtype)


@program
def _init(key: Array, *, m: int, q: int, ties: Ties, dtype: DTypeLike) -> State:
    seed = streams.seed_of(key)
    wins = wins_ties(priority_for(ties, seed, m))
    state = State(jnp.int32(0), m, q, seed, wins, GrowingSums.zeros(m - 1, dtype))
    return varying(state, seed)  # Inside `shard_map`, a loop's state must keep its type.


def update(state: State, y: Data, phi: Data = 1.0, where: Data = True) -> State:
    """Take in one row of y = φθ + noise, or a batch of rows. This goes beyond the paper.

    Args:
        state: The state so far, from `init` or `update`.
        y: One output, or a vector of them.
        phi: The regressor: a scalar, or one for each output.
        where: Whether to take the rows in: a boolean, or one for each output. A row that is left
            out may hold NaN, and uses up no signs. The choice must not depend on the row's noise.

    Returns:
        The new state. After NaN or inf in a row, or 2³¹ rows, its interval is NaN.

    Example:
        >>> import jax
        >>> import sps_jax as sps
        >>> state = sps.online.init(jax.random.key(0), m=20, q=1)
        >>> state = sps.online.update(state, 2.1)
        >>> sps.online.update(state, float("nan"), where=False)
        State(n=1, m=20, q=1)
    """
    _check_state(state)
    return _update(state, *_checked_rows(state, y, phi, where))


@program
def _update(state: State, y: Array, phi: Array, where: Array) -> State:
    split = functools.partial(_split_batch, where=where) if y.ndim else _split_row
    y, phi = jnp.where(where, y, 0), jnp.where(where, phi, 0)
    sums = state.sums.extended(y, phi, functools.partial(split, state))
    sums = jax.tree.map(lambda new, old: jnp.where(where.any(), new, old), sums, state.sums)

    n = state.n + where.sum(dtype=jnp.int32)
    has_overflowed = n < state.n
    whole = sums.whole._replace(moment=jnp.where(has_overflowed, jnp.nan, sums.whole.moment))
    return dataclasses.replace(state, n=n, sums=sums._replace(whole=whole))


def _split_row(state: State, terms: Terms, _far: Array) -> tuple[Terms, Terms]:
    """What one row adds to the plus half and to the minus half of each sign vector."""
    is_plus = draw_row(state.seed, state.n, state.m)
    plus = Terms(*(jnp.where(is_plus, x, 0) for x in terms))
    minus = Terms(*(jnp.where(is_plus, 0, x) for x in terms))
    return plus, minus


def _split_batch(state: State, terms: Terms, far: Array, where: Array) -> tuple[Terms, Terms]:
    """Likewise for a batch, whose rows are first moved to their places in whole words of signs."""
    first, bit = jnp.divmod(state.n, WORD)
    indices = first + jnp.arange(word_count(len(where)) + 1, dtype=jnp.int32)
    words = jax.vmap(lambda index: draw_word(state.seed, index, state.m, pinned=False))(indices)

    places = bit + jnp.cumsum(where, dtype=jnp.int32) - where.astype(jnp.int32)
    placed = Terms(*(jax.ops.segment_sum(x, places, WORD * len(words)) for x in terms))
    sums = careful_sums(words, placed, far)
    return Terms(sums.moment[0], sums.energy[0]), Terms(sums.moment[1], sums.energy[1])


def interval(state: State, side: Side = "both") -> Interval:
    """The confidence interval from the rows so far.

    To rounding, it is `sps.interval(sps.initialize(key, n, ...), y, phi, side=side)`. Its level
    holds at a sample size that is fixed in advance, and not at one that is chosen by looking.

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
    _check_state(state)
    check_side(side)
    return _interval(state, side=side)


@program
def _interval(state: State, *, side: Side) -> Interval:
    whole, plus, minus = state.sums.whole, state.sums.plus, state.sums.minus
    # The halves have different centres, so each stands as one row with φ = 1, or with φ = 0.
    if side == "both":
        estimates = jnp.stack([plus.estimate, minus.estimate])
        energies = jnp.sign(jnp.stack([plus.energy, minus.energy]))
        lower, upper = two_sided(Sums(estimates, energies), state.wins, state.q)
    else:  # A loop that reads only one side then need not keep the plus halves.
        lower, upper = one_sided(minus.estimate, jnp.sign(minus.energy), state.wins, state.q, side)

    ends = in_theta_units(
        lower,
        upper,
        whole.estimate,
        power=state.sums.power,
        far=jnp.array(True),
        holds_estimate=side == "both",
    )
    return Interval(*jnp.where(jnp.isfinite(whole.estimate), ends, jnp.nan))


def _check_state(state: State) -> None:
    if not isinstance(state, State):
        raise TypeError(f"state must be a State, not {type(state).__name__}. Call online.init.")
    if jnp.ndim(state.n) != 0:
        raise ValueError(f"state is a batch of shape {state.n.shape}. Use jax.vmap for many.")


def _checked_rows(state: State, y: Data, phi: Data, where: Data) -> list[Array]:
    """(y, phi, where) in the shape of y, with the first two in the state's type."""
    check_aligned(y=y, phi=phi, where=where)
    dtype = state.sums.y_peak.dtype
    *data, _ = checks.floats(y=y, phi=phi, at_least_as_wide=np.zeros((), dtype))
    outputs, regressors = (x.astype(dtype) for x in data)
    mask = jnp.asarray(where if checks.is_traced(where) else np.asarray(where))
    if mask.dtype != bool:
        raise TypeError(f"where must be boolean, not {mask.dtype}. Pass a mask, not indices.")
    if outputs.ndim > 1 or not {regressors.shape, mask.shape} <= {(), outputs.shape}:
        raise ValueError(
            f"y, phi and where have shapes {outputs.shape}, {regressors.shape} and {mask.shape}. "
            "Pass a scalar or a vector as y, and for each of the others a scalar or y's shape. "
            "Use jax.vmap for many series."
        )
    signs_bytes = 4 * word_count(outputs.size) * state.m
    if signs_bytes > checks.MAX_BYTES:
        raise ValueError(
            f"The signs for {outputs.size:,} rows would take {checks.bytes_text(signs_bytes)}. "
            "Pass the rows in smaller batches."
        )
    if outputs.size > 1 and where is True:
        warn_of_lost_digits(y, phi if regressors.ndim else None, dtype)
    return jnp.broadcast_arrays(outputs, regressors, mask)

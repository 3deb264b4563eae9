"""What every sweep ranks and counts, in JAX's arrays or in NumPy's. The runner selects ranks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..support import checks
from .reports import FAILED, HIT, LOST, Ranked


class Wanted(NamedTuple):
    """The order statistics to find, with a row of near ranks for each δ; and the ε to count."""

    ranks: Int[Any, "deltas near"]
    epsilon: Float[Any, " epsilons"]


class Counts(NamedTuple):
    """How many trajectories held θ*, gave NaN, were lost in rounding, and strayed by ε or more."""

    hits: Int[Any, "sizes answers verdicts"]
    failures: Int[Any, "sizes answers verdicts"]
    lost: Int[Any, "sizes answers verdicts"]
    strays: Int[Any, "epsilons sizes answers parameters"]


def events(found: Ranked, epsilon: Any, parameters: int) -> Counts:
    """For each of the `Counts`, whether each series adds to it."""
    deviations = found.values[..., :parameters, :]
    strays = deviations[None] >= epsilon.reshape(len(epsilon), *[1] * deviations.ndim)
    return Counts(found.has(HIT), found.has(FAILED), found.has(LOST), strays)


def no_counts(xp: Any, sizes: int, method: Any, wanted: Wanted) -> Counts:
    """Those of no trajectories."""
    cells = (sizes, len(method.answers))
    hits, failures, lost = xp.zeros((3, *cells, method.verdicts), np.int32)
    strays = xp.zeros((len(wanted.epsilon), *cells, method.parameters), np.int32)
    return Counts(hits, failures, lost, strays)


class Summary(NamedTuple):
    """A job's result at its distinct sizes. `totals` has each answer's, if any were asked for."""

    quantiles: Float[Any, "deltas near sizes answers quantities"]
    counts: Counts
    totals: Any = None


def quantile_rank(delta: Any, count: int) -> Any:
    """⌈(1-δ) count⌉, where a δ·count within rounding of an integer is that integer."""
    checks.probability("delta", delta)
    xp: Any = jnp if checks.is_traced(delta) else np
    delta = xp.asarray(delta)
    if delta.ndim:
        raise ValueError(f"delta has shape {delta.shape}. Pass a scalar, or use jax.vmap.")
    rounding = max(float(jnp.finfo(delta.dtype).eps), 1e-13)
    above = delta.astype(float) * count
    nearest = xp.round(above)
    above = xp.where(abs(above - nearest) <= rounding * above, nearest, xp.floor(above))
    rank = xp.maximum(count - above.astype(xp.int32), 1)
    return xp.where((delta > 0) & (delta < 1), rank, 0).astype(xp.int32)  # 0 is reported as NaN.

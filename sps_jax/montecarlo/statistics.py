"""From endpoints to what is ranked and what is counted. The runner ranks and counts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..core.endpoints import Endpoints
from ..support import checks

# The bits of an outcome: the region held θ*; it is NaN; its data are lost in rounding.
HIT, FAULT, LOST = 1, 2, 4


class Kept(NamedTuple):
    """What `simulate` keeps of the `Endpoints`."""

    lower: Any
    upper: Any
    estimate: Any
    radius: Any
    outcome: Int[Any, "... series"]


def keep(endpoints: Endpoints) -> Kept:
    """The report of `simulate`."""
    *values, covered = endpoints
    return Kept(*values, outcome=covered.astype(jnp.int8))  # type: ignore[misc]


class Measured(NamedTuple):
    """The deviations, widths and any outer widths; and the outcome of each series."""

    values: Float[Any, "... quantities series"]
    outcome: Int[Any, "... series"]


def measure(endpoints: Endpoints) -> Measured:
    """An empty interval's sizes count as 0, and so do NaN ones, which the outcome marks."""
    lower, upper = endpoints.lower, endpoints.upper
    sizes = [jnp.maximum(upper, -lower), upper - lower]
    if endpoints.radius is not None:
        sizes.append(2 * endpoints.radius)
    sizes, faulty = [jnp.where(x > 0, x, 0) for x in sizes], jnp.isnan(lower)
    if lower.ndim == endpoints.covered.ndim:
        values = jnp.stack(sizes, -2)
    else:
        values, faulty = jnp.concatenate(sizes, -2), faulty.any(-2)
    return Measured(values, jnp.where(faulty, FAULT, endpoints.covered.astype(jnp.int8)))


def marked(report: Any, is_lost: Any) -> Any:
    """What `keep` or `measure` gave, with a mark on the series that are lost in rounding."""
    return report._replace(outcome=report.outcome | is_lost.astype(jnp.int8) * LOST)


def unknown(report: Any) -> Any:
    """What `keep` or `measure` would give in place of `report` for endpoints that are NaN."""
    blank = 0 if isinstance(report, Measured) else jnp.nan
    values = jax.tree.map(lambda x: jnp.full_like(x, blank), report._replace(outcome=None))
    return values._replace(outcome=jnp.full_like(report.outcome, FAULT))


class Wanted(NamedTuple):
    """The order statistics to find, with a row of near ranks for each δ; and the ε to count."""

    ranks: Int[Any, "deltas near"]
    epsilon: Float[Any, " epsilons"]


class Counts(NamedTuple):
    """How many trajectories held θ*, gave NaN, were lost in rounding, and strayed by ε or more."""

    hits: Int[Any, "sizes answers"]
    faults: Int[Any, "sizes answers"]
    lost: Int[Any, "sizes answers"]
    strays: Int[Any, "epsilons sizes answers parameters"]


def events(measured: Measured, epsilon: Any, parameters: int) -> Counts:
    """For each of the `Counts`, whether each series adds to it. It takes NumPy's arrays too."""
    values, outcome = measured
    deviations = values[None, ..., :parameters, :]
    return Counts(
        hits=outcome & HIT != 0,
        faults=outcome & FAULT != 0,
        lost=outcome & LOST != 0,
        strays=deviations >= epsilon.reshape(len(epsilon), *[1] * values.ndim),
    )


def no_counts(xp: Any, sizes: int, answers: int, parameters: int, wanted: Wanted) -> Counts:
    """Those of no trajectories."""
    hits, faults, lost = xp.zeros((3, sizes, answers), np.int32)
    strays = xp.zeros((len(wanted.epsilon), sizes, answers, parameters), np.int32)
    return Counts(hits, faults, lost, strays)


class Summary(NamedTuple):
    """A job's result at its distinct sizes."""

    quantiles: Float[Any, "deltas near sizes answers quantities"]
    counts: Counts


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

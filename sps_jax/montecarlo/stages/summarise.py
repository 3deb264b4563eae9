"""The third stage: endpoints give quantiles and counts, for any number of δ and ε.

This file says what is measured. The drivers select and count, on the device or on the host.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from ...core.reaches import Endpoints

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


def marked(report: Any, is_lost: Any) -> Any:
    """What `keep` or `measure` gave, with a mark on the series that are lost in rounding."""
    return report._replace(outcome=report.outcome | is_lost.astype(jnp.int8) * LOST)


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


class Wanted(NamedTuple):
    """The order statistics to find, with a row of near ranks for each δ; and the ε to count."""

    ranks: Int[Any, "deltas near"]
    epsilon: Float[Any, " epsilons"]


class Counts(NamedTuple):
    """How many trajectories held θ*, gave NaN, were lost in rounding, and strayed by ε or more."""

    hits: Int[Any, "sizes groups"]
    faults: Int[Any, "sizes groups"]
    lost: Int[Any, "sizes groups"]
    strays: Int[Any, "epsilons sizes groups parameters"]


class Summary(NamedTuple):
    """A job's result at its distinct sizes. A group is a level, or a rival's parameter."""

    quantiles: Float[Any, "deltas near sizes groups quantities"]
    counts: Counts

"""What is kept of each trajectory's endpoints. All statistics, and saved work, come from this."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ..core.endpoints import Endpoints
from ..core.linear.ellipsoids import diameter_and_mean_radius

# The bits of an outcome: the region held θ*; it is NaN; its data are lost in rounding; its outer
# approximation held θ*.
HIT, FAILED, LOST, OUTER_HIT = 1, 2, 4, 8


class Kept(NamedTuple):
    """Endpoints that are measured from θ*. What a method or a caller has no use for is None.

    Attributes:
        radius: The outer approximation's half-width along each parameter.
        ellipsoid: For several parameters, its diameter and the radius of a ball of its volume.
        outcome: One verdict for a region, or one for each of a rival's separate intervals.
    """

    lower: Float[Any, "... parameters series"]
    upper: Float[Any, "... parameters series"]
    radius: Any
    ellipsoid: Any
    estimate: Any
    outcome: Int[Any, "... verdicts series"]

    def has(self, bits: int) -> Bool[Any, "... verdicts series"]:
        """Whether each outcome has any of these `bits`."""
        return self.outcome & bits != 0


class Ranked(NamedTuple):
    """What `measures` gives, with 0 for an empty interval and for one that failed."""

    values: Float[Any, "... quantities series"]
    outcome: Int[Any, "... verdicts series"]

    def has(self, bits: int) -> Bool[Any, "... verdicts series"]:
        """As for `Kept`."""
        return self.outcome & bits != 0


Reported = TypeVar("Reported", Kept, Ranked)


def for_simulate(endpoints: Endpoints) -> Kept:
    """The report with the estimate."""
    has_failed = jnp.isnan(endpoints.lower)
    if endpoints.covered.shape[-2] == 1:
        has_failed = has_failed.any(-2, keepdims=True)
    hits = endpoints.covered.astype(jnp.int8) * HIT
    if endpoints.outer_covered is not None:
        hits |= (endpoints.covered | endpoints.outer_covered).astype(jnp.int8) * OUTER_HIT
    outcome = jnp.where(has_failed, FAILED, hits)
    lower, upper, estimate, radius, *_ = endpoints
    return Kept(lower, upper, radius, ellipsoid=None, estimate=estimate, outcome=outcome)


def for_statistics(endpoints: Endpoints) -> Kept:
    """The report with the size of any outer ellipsoid."""
    kept = for_simulate(endpoints)._replace(estimate=None)
    if endpoints.radius is None or endpoints.radius.shape[-2] == 1:
        return kept
    directions = jnp.moveaxis(endpoints.directions, -1, -3)
    sizes = diameter_and_mean_radius(directions, endpoints.radius.swapaxes(-1, -2))
    return kept._replace(ellipsoid=jnp.where(kept.has(FAILED), jnp.nan, jnp.stack(sizes, -2)))


def measures(xp: Any, kept: Kept) -> list[Any]:
    """The deviations and the widths; then any outer widths, and the size of any ellipsoid."""
    outer_widths = None if kept.radius is None else 2 * kept.radius
    found = [xp.maximum(kept.upper, -kept.lower), kept.upper - kept.lower, outer_widths]
    return [x for x in (*found, kept.ellipsoid) if x is not None]


def for_quantiles(endpoints: Endpoints) -> Ranked:
    """The report for a caller who has no use for the endpoints themselves."""
    kept = for_statistics(endpoints)
    values = [jnp.where(x > 0, x, 0) for x in measures(jnp, kept)]
    return Ranked(jnp.concatenate(values, -2), kept.outcome)


def part_of(report: Reported, sizes: slice, series: slice) -> Reported:
    """Some of a report in (sizes, ..., series) arrays."""
    return type(report)(*(None if x is None else x[sizes, :, series] for x in report))


def marked(report: Reported, is_lost: Bool[Any, "... #verdicts series"]) -> Reported:
    """With a mark on the series that are lost in rounding."""
    return report._replace(outcome=report.outcome | is_lost.astype(jnp.int8) * LOST)


def unknown(like: Reported) -> Reported:
    """The report, in the shapes of `like`, on endpoints that are NaN."""
    values = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), like._replace(outcome=None))
    return values._replace(outcome=jnp.full_like(like.outcome, FAILED))

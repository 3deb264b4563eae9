"""From a job's summary to the statistics of its cells, each with its Monte Carlo band."""

import bisect
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its modules load when they are first used.

from ..regions.linear.ellipsoids import log_unit_ball
from ..simulation.job import Job
from ..simulation.statistics import Summary, quantile_rank
from .study import QUANTILES, SPS, STATISTICS, Cell, Results, Study, by_digits

# The trajectories that a share leaves out, unless they are those that `failed`.
_LEFT_OUT = {"ever_missed": "ever_failed", "joint_coverage": "jointly_failed"}


class Answer(NamedTuple):
    """One cell's summary, whose quantiles have the value and the two sides of its band."""

    job: Job
    summary: Summary

    @property
    def failures(self) -> np.ndarray:
        """How many trajectories gave NaN, as (sizes, verdicts)."""
        return self.summary.totals["failed"][0]

    def is_void(self, study: Study) -> np.ndarray:
        """Where nothing can be said."""
        most = self.job.trajectories - 1 if study.on_failure == "drop" else 0
        return self.summary.is_lost() | (self.failures > most)


def ranks_among(counts: Any, deltas: Sequence[Any], band: float) -> np.ndarray:
    """The order statistics that are each quantile and its band, as (deltas, 3, *counts.shape).

    The number of trajectories below the true 1 - δ quantile is binomial, whatever their law. With
    too few to close the band, its lower rank is 0 or its upper one is past the last.
    """

    def ranks(delta: Any, count: int) -> list[int]:
        def at_most(k: int) -> float:
            return float(scipy.special.betainc(count - k, k + 1, by_digits(delta)))

        sides = ((1 - band) / 2, (1 + band) / 2)
        lower, upper = (bisect.bisect_left(range(count), x, key=at_most) for x in sides)
        return [int(quantile_rank(delta, count)), lower, upper + 1]

    distinct, places = np.unique(np.maximum(counts, 1), return_inverse=True)
    found = np.array([[ranks(delta, int(count)) for count in distinct] for delta in deltas])
    return found.swapaxes(1, 2)[..., places.reshape(np.shape(counts))]


def _share(hits: np.ndarray, count: Any, band: float, dtype: Any) -> np.ndarray:
    """hits / count, and Clopper and Pearson's lower and upper limits, on a new first axis."""
    # Few pairs of counts are distinct, and each inverse takes microseconds.
    pairs = hits.astype(np.int64) << 32 | count
    distinct, places = np.unique(pairs, return_inverse=True)
    hits, count = np.divmod(distinct, 2**32)
    misses, outside = count - hits, (1 - band) / 2
    lower = np.where(hits, scipy.special.betaincinv(hits, misses + 1, outside), 0)
    upper = np.where(misses, scipy.special.betaincinv(hits + 1, misses, 1 - outside), 1)
    shares = hits.astype(dtype) / np.maximum(count, 1).astype(dtype)
    return np.where(count > 0, [shares, lower, upper], np.nan).astype(dtype)[
        :, places.reshape(pairs.shape)
    ]


def _paired_share(gains: Any, losses: Any, pairs: Any, band: float) -> np.ndarray:
    """(gains - losses) / pairs, and Bonett and Price's (2012) approximate limits.

    Those are the normal ones after a gain and a loss are added, which keeps them apart if all the
    pairs agree.
    """
    value = (gains - losses) / np.maximum(pairs, 1)
    gained, lost = (gains + 1) / (pairs + 2), (losses + 1) / (pairs + 2)
    error = np.sqrt((gained + lost - (gained - lost) ** 2) / (pairs + 2))
    reach = scipy.special.ndtri((1 + band) / 2) * error
    lower, upper = gained - lost - reach, gained - lost + reach
    return np.where(pairs > 0, [value, lower.clip(-1, value), upper.clip(value, 1)], np.nan)


@np.errstate(invalid="ignore", divide="ignore")
def _mean(total: Any, norm: Any, count: Any, band: float) -> np.ndarray:
    """The mean and Student's approximate limits, from Σx and √Σx². An infinite mean is certain."""
    mean, count = total / count, np.broadcast_to(count, total.shape)
    share_of_mean = np.where(norm > 0, (total / norm) ** 2 / count, 1)
    error = norm * np.sqrt(np.maximum(1 - share_of_mean, 0) / count / (count - 1))
    distinct, places = np.unique(count, return_inverse=True)
    quantile = scipy.special.stdtrit(distinct - 1, (1 + band) / 2)[places.reshape(count.shape)]
    reach = np.where(np.isinf(mean), 0, np.where(count > 1, quantile * error, np.inf))
    return np.array([mean, mean - reach, mean + reach])


def _quantiles(answer: Answer, count: np.ndarray, deltas: list[Any], study: Study) -> Results:
    found = {name: x.swapaxes(0, 1) for name, x in answer.summary.quantiles.items()}
    if "outer_mean_radius" in found:  # The volume is in float64, for its range.
        d = answer.job.method.parameters
        with np.errstate(divide="ignore", over="ignore"):
            logs = np.log(found["outer_mean_radius"], dtype=np.float64)
            found["outer_volume"] = np.exp(log_unit_ball(d) + d * logs)
    elif "outer_width" in found:
        found["outer_diameter"] = found["outer_volume"] = found["outer_width"]
    _, lowest, highest = ranks_among(count, deltas, study.band).swapaxes(0, 1)
    return {  # Too few trajectories leave a band open.
        name: np.array([x, np.where(lowest < 1, 0, low), np.where(highest > count, np.inf, high)])
        for name, (x, low, high) in found.items()
        if name in QUANTILES + study.statistics
    }


def results_of(answer: Answer, baseline: Answer | None, deltas: list[Any], study: Study) -> Results:
    """A cell's statistics. `deltas` are the study's, each in the type that it was given in."""
    (job, summary), band, dtype = answer, study.band, answer.job.method.dtype
    totals, count = summary.totals, job.trajectories - answer.failures
    found = _quantiles(answer, count, deltas, study)
    for name in totals.keys() & STATISTICS.keys() - {"failed"}:
        among = job.trajectories - totals[_LEFT_OUT.get(name, "failed")]
        found[name] = _share(totals[name], among, band, dtype)
    if "mean_width" in study.statistics:
        mean = _mean(totals["width sum"], totals["width norm"], count, band)
        found["mean_width"] = np.maximum(mean, 0).astype(dtype)
    if baseline is not None:
        for name in (x for x in ("coverage", "joint_coverage", "power") if f"{x} pairs" in totals):
            gains, losses, pairs = (totals[f"{name} {x}"] for x in ("gains", "losses", "pairs"))
            found[f"{name}_difference"] = _paired_share(gains, losses, pairs, band).astype(dtype)
        sums = totals["width difference sum"], totals["width difference norm"]
        found["mean_width_difference"] = _mean(*sums, totals["width pairs"], band).astype(dtype)

    for name, values in found.items():
        is_void = answer.is_void(study)
        if baseline is not None and name.endswith("_difference"):
            is_void = is_void | baseline.is_void(study)
        if name.startswith("joint_"):
            is_void = np.asarray(is_void.any(-1, keepdims=True))
        if name == "ever_missed":
            is_void = np.logical_or.accumulate(is_void)
        found[name] = np.where(is_void, np.nan, values)
    if "failed" in study.statistics:
        failed = np.where(summary.is_lost(), job.trajectories, answer.failures)[None]
        found["failed"] = _share(failed, job.trajectories, band, dtype)
    every_parameter = np.ones(job.method.parameters, dtype)
    return {name: found[name] * every_parameter for name in STATISTICS if name in found}


def warn_of_failures(answers: dict[Cell, Answer]) -> None:
    """Tell the caller of `study`, once, why cells are NaN. What is lost has its own warning."""
    failures = {
        cell: np.where(x.summary.is_lost(), 0, x.failures).max(-1) for cell, x in answers.items()
    }
    if not (cells := [cell for cell, x in failures.items() if x.any()]):
        return
    (scenario, method, m, q), counts, job = cells[0], failures[cells[0]], answers[cells[0]].job
    who = f"SPS at m = {m}, q = {q}" if method == SPS else f"The rival {method!r}"
    sizes, others = int(np.count_nonzero(counts)), len(cells) - 1
    warnings.warn(
        f"{who} gave NaN for {counts.max()} of {job.trajectories} trajectories of {scenario!r} at "
        f"n = {job.sizes[counts.argmax()]}, so its results there are NaN"
        + f", as at {sizes - 1} more of the sizes" * (sizes > 1)
        + f". So are some in {others} more of the cells" * (others > 0)
        + '. In study, on_failure="drop" summarises the other trajectories, and counts these.',
        stacklevel=3,
    )

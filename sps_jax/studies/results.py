"""From a job's summary to the statistics of its cells, each with its Monte Carlo band."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from ..regions.linear.ellipsoids import log_unit_ball
from ..simulation.job import Job, Task
from ..simulation.statistics import Summary
from .bands import mean_with_band, paired_share_with_band, ranks_among, share_with_band
from .study import QUANTILES, SPS, STATISTICS, Cell, Results, Study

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


def answers_of(tasks: list[Task], summaries: list[list[Summary]]) -> dict[Cell, Answer]:
    """The cells: one for each level of a task, or one for a rival."""
    answers = {}
    for task, by_level in zip(tasks, jax.device_get(summaries), strict=True):
        m, qs, *_ = task.job.method.levels
        for q, summary in zip(qs, by_level, strict=True):
            answers[Cell(*task.names, m, q)] = Answer(task.job, summary)
    return answers


@np.errstate(divide="ignore", over="ignore")
def _volume(radius: np.ndarray, d: int) -> np.ndarray:
    """That of a ball in d dimensions, in float64 for its range."""
    return np.exp(log_unit_ball(d) + d * np.log(radius, dtype=np.float64))


def _quantiles(answer: Answer, count: np.ndarray, deltas: list[Any], study: Study) -> Results:
    found = {name: x.swapaxes(0, 1) for name, x in answer.summary.quantiles.items()}
    _, lowest, highest = ranks_among(count, deltas, study.band).swapaxes(0, 1)
    if "outer_mean_radius" in found:
        found["outer_volume"] = _volume(found["outer_mean_radius"], answer.job.method.parameters)
    elif "outer_width" in found:
        found["outer_diameter"] = found["outer_volume"] = found["outer_width"]

    def opened(value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Too few trajectories leave a band open."""
        lower, upper = np.where(lowest < 1, 0, lower), np.where(highest > count, np.inf, upper)
        return np.array([value, lower, upper])

    return {name: opened(*x) for name, x in found.items() if name in QUANTILES + study.statistics}


def _shares_and_means(answer: Answer, count: np.ndarray, study: Study) -> Results:
    totals, dtype, found = answer.summary.totals, answer.job.method.dtype, {}
    for name in totals.keys() & STATISTICS.keys() - {"failed"}:
        among = answer.job.trajectories - totals[_LEFT_OUT.get(name, "failed")]
        share = share_with_band(totals[name], among, study.band, dtype)
        found[name] = np.where(among > 0, share, np.nan)
    if "mean_width" in study.statistics:
        sums = totals["width sum"], totals["width norm"]
        found["mean_width"] = np.maximum(mean_with_band(*sums, count, study.band), 0).astype(dtype)
    return found


def _differences(answer: Answer, band: float) -> Results:
    totals, found = answer.summary.totals, {}
    for name in ("coverage", "joint_coverage", "power"):
        if f"{name} pairs" in totals:
            gains, losses, pairs = (totals[f"{name} {x}"] for x in ("gains", "losses", "pairs"))
            difference = paired_share_with_band(gains, losses, pairs, band)
            found[f"{name}_difference"] = np.where(pairs > 0, difference, np.nan)
    sums = totals["width difference sum"], totals["width difference norm"]
    found["mean_width_difference"] = mean_with_band(*sums, totals["width pairs"], band)
    return {name: x.astype(answer.job.method.dtype) for name, x in found.items()}


def _unless_void(found: Results, is_void: np.ndarray) -> Results:
    def void(name: str) -> np.ndarray:
        if name.startswith("joint_"):
            return np.asarray(is_void.any(-1, keepdims=True))
        return np.logical_or.accumulate(is_void) if name == "ever_missed" else is_void

    return {name: np.where(void(name), np.nan, x) for name, x in found.items()}


def _results(answer: Answer, baseline: Answer | None, deltas: list[Any], study: Study) -> Results:
    job, is_void = answer.job, answer.is_void(study)
    count = job.trajectories - answer.failures
    found = _quantiles(answer, count, deltas, study) | _shares_and_means(answer, count, study)
    found = _unless_void(found, is_void)
    if baseline is not None:
        found |= _unless_void(_differences(answer, study.band), is_void | baseline.is_void(study))
    if "failed" in study.statistics:
        failed = np.where(answer.summary.is_lost(), job.trajectories, answer.failures)[None]
        found["failed"] = share_with_band(failed, job.trajectories, study.band, job.method.dtype)
    return {
        name: np.broadcast_to(found[name], (*found[name].shape[:-1], job.method.parameters)).copy()
        for name in STATISTICS
        if name in found
    }


def with_results(study: Study, answers: dict[Cell, Answer], deltas: list[Any]) -> Study:
    """The finished study. `deltas` are its own, each in the type that it was given in."""
    results = {}
    for cell, answer in answers.items():
        baseline = None
        if study.baseline is not None and cell.method != study.baseline:
            baseline = answers[Cell(cell.scenario, study.baseline, 0, 0)]
        results[cell] = _results(answer, baseline, deltas, study)
    return dataclasses.replace(study, _results=results)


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

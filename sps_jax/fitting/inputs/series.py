"""The sample of a dynamic system: unbroken series of its output and inputs, in time order."""

from typing import Any, NamedTuple

import numpy as np

from ...support.labels import row_index
from . import columns, times
from .rows import kept_rows, read_tables, usable_rows
from .sample import Sample

_AS_THEY_STAND = "If each row is one step after the last, pass .to_numpy()."


class SeriesSample(NamedTuple):
    """The rows of `sample` are those of one unbroken piece after another, of these `lengths`.

    Attributes:
        skipped: How many steps are missing before each piece; inf if it begins an experiment.
        is_cut: Whether some piece starts after missing rows.
        has_whole_gaps: Whether the index leaves no doubt of how many steps are skipped.
        notes: Sentences on the order and on gaps.
        violations: The sentence under "uneven_times", if the index has no regular step.
    """

    sample: Sample
    lengths: list[int]
    skipped: np.ndarray
    is_cut: bool
    has_whole_gaps: bool
    notes: list[str]
    violations: dict[str, str]


def _in_time_order(moments: Any, experiments: np.ndarray, notes: list[str]) -> np.ndarray:
    """The rows by experiment, and by time within each."""
    as_given = np.argsort(experiments, kind="stable")
    if moments is None:
        return as_given
    order = np.lexsort([moments.asi8, experiments])
    if (order == as_given).all():
        return order
    repeated = (np.diff(moments.asi8[order]) == 0) & (np.diff(experiments[order]) == 0)
    if repeated.any():
        raise ValueError(
            f"The rows are not in time order, and {moments[order[repeated.argmax()]]} comes twice. "
            "If these are several experiments, label each row's with experiments=."
        )
    notes.append("The rows were put in the order of their time index.")
    return order


def _numeric_times(y: Any, u: Any, order: np.ndarray, continues: np.ndarray) -> Any:
    """An index of rising numbers, such as years or what `dropna` leaves. Others are only labels."""
    index = next((x for x in times.indexes_of(y, u) if x.dtype.kind in "iuf"), None)
    if index is None or not continues.any():
        return None
    steps = times.steps(index[order])[continues]
    if (steps < 0).all():
        raise ValueError(
            "The index falls from row to row. If the newest row is first, call sort_index(). "
            + _AS_THEY_STAND
        )
    return index[order] if (steps > 0).all() else None


def _steps(moments: Any, continues: np.ndarray) -> np.ndarray | None:
    """The time from each row to one that `continues` it, in regular steps; None if it has none."""
    if moments is None or continues.sum() < 2:
        return np.ones(len(continues))
    elapsed = times.steps(moments)
    within = elapsed[continues]
    usual = np.quantile(within, 0.5, method="lower")
    if within.min() <= 0.25 * usual or np.mean(within < 0.75 * usual) > 0.1:
        return None
    is_regular = elapsed <= 1.5 * usual
    mean_step = elapsed[continues & is_regular].mean()  # Long gaps in months or jitter need this.
    return np.where(continues & ~is_regular, np.maximum(elapsed / mean_step, 1.5), 1)


def _on_gaps(moments: Any, steps: np.ndarray) -> list[str]:
    if not len(gaps := np.flatnonzero(steps > 1)):
        return []
    return [
        f"The index has {len(gaps)} gap(s), the first from {moments[gaps[0]]} to "
        f"{moments[gaps[0] + 1]}. The series is cut there. {_AS_THEY_STAND}"
    ]


def _pieces(ticks: np.ndarray, labels: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The lengths of the unbroken pieces, and the steps skipped before each, from rows' `ticks`."""
    skipped = np.diff(ticks, prepend=-np.inf) - 1
    skipped[np.diff(labels, prepend=np.inf) != 0] = np.inf
    starts = np.flatnonzero(skipped)
    return np.diff(starts, append=len(ticks)).tolist(), skipped[starts]


def series_sample(y: Any, u: Any, *, experiments: Any, blocks: Any, missing: str) -> SeriesSample:
    """A series is cut at each gap in its index and, with `missing="drop"`, at missing values."""
    if times.time_index(y) is not None:
        u, experiments, blocks = (
            times.in_order_of(row_index(y), x) for x in (u, experiments, blocks)
        )
    if experiments is not None and np.ndim(experiments) == 0:
        raise ValueError(f"experiments is {experiments!r}. Pass a label for each row.")
    sources = {"y": y, "u": u, "blocks": blocks, "experiments": experiments}
    tables = read_tables(sources)
    usable = usable_rows(tables, sources, missing)
    if u is not None:
        tables["phi"] = tables["u"]
    labels = np.zeros(len(usable)) if experiments is None else tables["experiments"].values[:, 0]
    if np.isnan(labels).any():
        where = columns.row_name(y, int(np.isnan(labels).argmax()))
        raise ValueError(f"experiments has no label in {where}. Give every row one.")

    notes: list[str] = []
    moments = times.time_index(y, u)
    order = _in_time_order(moments, labels, notes)
    labels, usable = labels[order], usable[order]
    continues = np.diff(labels) == 0
    moments = _numeric_times(y, u, order, continues) if moments is None else moments[order]
    steps, violations = _steps(moments, continues), {}
    if steps is None:
        steps = np.ones(len(continues))
        violations["uneven_times"] = (
            "The index is not evenly spaced, but the model takes each row as one step. Resample "
            f"the series. {_AS_THEY_STAND}"
        )
    ticks = np.r_[0, steps.round().cumsum()]
    lengths, skipped = _pieces(ticks[usable], labels[usable])
    follows_gap = np.r_[False, continues & ((steps > 1) | ~usable[:-1])]

    sample = Sample.of(kept_rows(tables, order[usable]), total=len(order))
    if blocks is not None and np.ndim(blocks) == 0:  # A length counts rows in time order.
        sample = sample._replace(blocks=np.arange(sample.n) // blocks)
    return SeriesSample(
        sample=sample,
        lengths=lengths,
        skipped=skipped,
        is_cut=bool(follows_gap[usable].any()),
        has_whole_gaps=bool((np.abs(steps - steps.round()) <= 0.25).all()),
        notes=notes + _on_gaps(moments, steps),
        violations=violations,
    )

"""The sample of a dynamic system: unbroken series of its output and inputs, in time order."""

from typing import Any, NamedTuple

import numpy as np

from ..support.labels import row_index
from . import columns, times
from .rows import kept_rows, read_tables, usable_rows
from .sample import Sample


class SeriesSample(NamedTuple):
    """The rows of `sample` are those of one experiment after another, of these `lengths`.

    `is_cut` says if some experiment starts after a gap. `notes` are on the order and on gaps.
    """

    sample: Sample
    lengths: list[int]
    is_cut: bool
    notes: list[str]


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


def _gaps(moments: Any, continues: np.ndarray, cut: bool, notes: list[str]) -> np.ndarray:
    """Whether rows are missing between each row and the next, where the next `continues` it."""
    none = np.zeros_like(continues)
    if moments is None or continues.sum() < 2:
        return none
    steps = times.steps(moments)
    usual = np.quantile(steps[continues], 0.5, method="lower")
    if usual == 0 or np.mean(steps[continues] < 0.75 * usual) > 0.1:
        notes.append(
            "The time index is not evenly spaced, but the model takes each row as one step. "
            "Resample the series."
        )
        return none
    gaps = continues & (steps > 1.5 * usual)
    if gaps.any():
        first = gaps.argmax()
        where = f"{gaps.sum()} gap(s), the first from {moments[first]} to {moments[first + 1]}"
        remedy = (
            'The rows on both sides are taken as neighbours. To cut there, pass missing="drop".'
        )
        notes.append(f"The time index has {where}. {'The series is cut there.' if cut else remedy}")
    return gaps if cut else none


def _on_falling_index(y: Any) -> list[str]:
    index = row_index(y)
    if index is None or len(index) < 2 or index.dtype.kind not in "iuf":
        return []
    if not index.is_monotonic_decreasing or not index.is_unique:
        return []
    return ["The index of y falls from row to row. If the newest row is first, call sort_index()."]


def series_sample(y: Any, u: Any, *, experiments: Any, blocks: Any, missing: str) -> SeriesSample:
    """With `missing="drop"`, a series is cut wherever a value or a row is missing."""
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

    moments, notes = times.time_index(y, u), _on_falling_index(y)
    order = _in_time_order(moments, labels, notes)
    continues = np.diff(labels[order]) == 0
    gaps = _gaps(None if moments is None else moments[order], continues, missing == "drop", notes)
    usable = usable[order]
    after_gap = np.r_[False, continues & (gaps | ~usable[:-1])]
    experiment = np.cumsum(np.r_[False, ~continues] | after_gap)[usable]

    sample = Sample.of(kept_rows(tables, order[usable]), total=len(order))
    if blocks is not None and np.ndim(blocks) == 0:  # A length counts rows in time order.
        sample = sample._replace(blocks=np.arange(sample.n) // blocks)
    lengths = np.unique(experiment, return_counts=True)[1].tolist()
    return SeriesSample(sample, lengths, bool(after_gap[usable].any()), notes)

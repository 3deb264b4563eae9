"""The sample of a dynamic system: unbroken series of its output and inputs, in time order."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...optional import library
from ...support.labels import row_index
from .columns import row_name
from .rows import read_tables, usable_rows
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


def _as_times(index: Any) -> Any:
    """A pandas DatetimeIndex, if any level of `index` holds dates or times."""
    pandas = library("pandas", "A time index")
    for level in map(index.get_level_values, range(index.nlevels)):
        kind = level.inferred_type
        if kind == "period":
            return level.to_timestamp()
        if kind.startswith("timedelta"):
            return pandas.Timestamp(0) + pandas.to_timedelta(level)
        if kind.startswith("date"):
            return pandas.DatetimeIndex(level)
        if kind == "string" and re.match(r"\d{4}-\d\d", level[0]):
            with contextlib.suppress(ValueError):
                return pandas.to_datetime(level, format="ISO8601")
    return None


def _in_order_of(index: Any, source: Any) -> Any:
    """A pandas `source` with the same labels as `index`, put in that order."""
    if isinstance(source, Mapping):
        return {name: _in_order_of(index, part) for name, part in source.items()}
    if not hasattr(type(source), "iloc") or (own := source.index).equals(index):
        return source
    same_labels = own.is_unique and len(own) == len(index) and own.isin(index).all()
    return source.reindex(index) if same_labels else source


def _in_time_order(indexes: list[Any], experiments: np.ndarray) -> tuple[np.ndarray, Any]:
    """The rows by experiment and by time, with their times if an index tells those.

    Rising numbers, such as years or what `dropna` leaves, are times too. Others are only labels.
    """
    order = as_given = np.argsort(experiments, kind="stable")
    continues = np.diff(experiments[order]) == 0
    if (times := next((x for x in map(_as_times, indexes) if x is not None), None)) is not None:
        if times.hasnans:
            row = times.isna().argmax()
            raise ValueError(f"The time index has no value in row {row}. {_AS_THEY_STAND}")
        order = np.lexsort([times.asi8, experiments])
        repeated = continues & (np.diff(times.asi8[order]) == 0)
        if repeated.any() and (order != as_given).any():
            raise ValueError(
                f"The rows are not in time order, and {times[order[repeated.argmax()]]} comes "
                "twice. If these are several experiments, label each row's with experiments=."
            )
        return order, times[order]
    numbers = next((x[order] for x in indexes if x.dtype.kind in "iuf"), None)
    if numbers is None or not continues.any():
        return order, None
    if ((steps := _elapsed(numbers)[continues]) < 0).all():
        raise ValueError(
            "The index falls from row to row. If the newest row is first, call sort_index(). "
            + _AS_THEY_STAND
        )
    return order, numbers if (steps > 0).all() else None


def _uneven(steps: np.ndarray) -> int:
    """How many steps are far from the usual one."""
    usual = np.median(steps)
    return int(np.count_nonzero(np.abs(steps - usual) > 0.25 * np.abs(usual)))


def _elapsed(times: Any) -> np.ndarray:
    """The time from each row to the next; in business days, if that makes the steps more even."""
    if times.dtype.kind in "iuf":
        return np.diff(times.to_numpy(float, na_value=np.nan))
    elapsed = np.diff(times.asi8).astype(float)
    days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
    business_days = np.busday_count(days[:-1], days[1:]).astype(float)
    may_serve = np.is_busday(days).all() and np.median(business_days) >= 1
    return business_days if may_serve and _uneven(business_days) < _uneven(elapsed) else elapsed


def _steps(times: Any, continues: np.ndarray) -> np.ndarray | None:
    """The time from each row to one that `continues` it, in regular steps; None if it has none.

    Months, years and days with a clock change differ too little in length to be taken for gaps.
    """
    if times is None or continues.sum() < 2:
        return np.ones(len(continues))
    elapsed = _elapsed(times)
    within = elapsed[continues]
    usual = np.quantile(within, 0.5, method="lower")
    if within.min() <= 0.25 * usual or np.mean(within < 0.75 * usual) > 0.1:
        return None
    is_regular = elapsed <= 1.5 * usual
    mean_step = elapsed[continues & is_regular].mean()  # Long gaps in months or jitter need this.
    return np.where(continues & ~is_regular, np.maximum(elapsed / mean_step, 1.5), 1)


def _indexes(*sources: Any) -> list[Any]:
    """The row labels of each column that has any."""
    parts = (x for s in sources for x in (s.values() if isinstance(s, Mapping) else [s]))
    return [index for index in map(row_index, parts) if index is not None and len(index)]


def series_sample(y: Any, u: Any, *, experiments: Any, blocks: Any, missing: str) -> SeriesSample:
    """A series is cut at each gap in its index and, with `missing="drop"`, at missing values."""
    if experiments is not None and np.ndim(experiments) == 0:
        raise ValueError(f"experiments is {experiments!r}. Pass a label for each row.")
    sources = {"y": y, "u": u, "blocks": blocks, "experiments": experiments}
    if (own := _indexes(y)) and _as_times(own[0]) is not None:
        sources = _in_order_of(own[0], sources)
    tables = read_tables(sources)
    usable = usable_rows(tables, sources, missing)
    labels = np.zeros(len(usable)) if experiments is None else tables["experiments"].values[:, 0]
    if np.isnan(labels).any():
        where = row_name(y, int(np.isnan(labels).argmax()))
        raise ValueError(f"experiments has no label in {where}. Give every row one.")

    order, times = _in_time_order(_indexes(y, sources["u"]), labels)
    labels, usable = labels[order], usable[order]
    continues, notes, violations = np.diff(labels) == 0, [], {}
    if (np.diff(order)[continues] < 0).any():
        notes.append("The rows were put in the order of their time index.")
    if (steps := _steps(times, continues)) is None:
        steps = np.ones(len(continues))
        violations["uneven_times"] = (
            "The index is not evenly spaced, but the model takes each row as one step. Resample "
            f"the series. {_AS_THEY_STAND}"
        )
    if len(gaps := np.flatnonzero(steps > 1)):
        notes.append(
            f"The index has {len(gaps)} gap(s), the first from {times[gaps[0]]} to "
            f"{times[gaps[0] + 1]}. The series is cut there. {_AS_THEY_STAND}"
        )
    ticks = np.r_[0, steps.round().cumsum()][usable]
    skipped = np.diff(ticks, prepend=-np.inf) - 1
    skipped[np.diff(labels[usable], prepend=np.inf) != 0] = np.inf
    starts = np.flatnonzero(skipped)
    follows_gap = np.r_[False, continues & ((steps > 1) | ~usable[:-1])]

    sample = Sample.of({"phi" if x == "u" else x: tables[x] for x in tables}, order[usable])
    if blocks is not None and np.ndim(blocks) == 0:  # A length counts rows in time order.
        sample = sample._replace(blocks=np.arange(sample.n) // blocks)
    return SeriesSample(
        sample=sample,
        lengths=np.diff(starts, append=sample.n).tolist(),
        skipped=skipped[starts],
        is_cut=bool(follows_gap[usable].any()),
        has_whole_gaps=bool((np.abs(steps - steps.round()) <= 0.25).all()),
        notes=notes,
        violations=violations,
    )

"""A date or time index: the order of its rows, and where rows are missing from it."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...optional import library
from ...support.labels import row_index

_TIME_TYPES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")


def _as_times(index: Any) -> Any:
    pandas = library("pandas", "A time index")
    if index.nlevels > 1:
        levels = (_as_times(index.get_level_values(i)) for i in range(index.nlevels))
        return next((x for x in levels if x is not None), None)
    kind = index.inferred_type
    if kind == "period":
        return index.to_timestamp()
    if kind.startswith("timedelta"):
        return pandas.Timestamp(0) + pandas.to_timedelta(index)
    if kind in _TIME_TYPES:
        return pandas.DatetimeIndex(index)
    if kind == "string" and re.match(r"\d{4}-\d\d", index[0]):
        with contextlib.suppress(ValueError):
            return pandas.to_datetime(index, format="ISO8601")
    return None


def indexes_of(*sources: Any) -> list[Any]:
    """The row labels of each column that has any."""
    parts = (x for s in sources for x in (s.values() if isinstance(s, Mapping) else [s]))
    return [index for index in map(row_index, parts) if index is not None and len(index)]


def time_index(*sources: Any) -> Any:
    """The first index that holds dates or times, as a pandas DatetimeIndex; None if none does."""
    times = next((x for x in map(_as_times, indexes_of(*sources)) if x is not None), None)
    if times is not None and times.hasnans:
        raise ValueError(
            f"The time index has no value in row {times.isna().argmax()}. Fill it in, or pass "
            ".to_numpy() to take the rows as they stand."
        )
    return times


def in_order_of(index: Any, source: Any) -> Any:
    """A pandas `source` with the same time labels as `index`, put in that order."""
    if isinstance(source, Mapping):
        return {name: in_order_of(index, part) for name, part in source.items()}
    own = row_index(source)
    if own is None or not hasattr(source, "iloc") or own.equals(index):
        return source
    same_labels = own.is_unique and len(own) == len(index) and own.isin(index).all()
    return source.reindex(index) if same_labels else source


def _uneven(steps: np.ndarray) -> int:
    """How many steps are far from the usual one."""
    usual = np.median(steps)
    return int(np.count_nonzero(np.abs(steps - usual) > 0.25 * np.abs(usual)))


def steps(times: Any) -> np.ndarray:
    """The time from each row to the next; in business days, if that makes the steps more even.

    Months, years and days with a clock change differ too little in length to be taken for gaps.
    """
    if times.dtype.kind in "iuf":
        return np.diff(times.to_numpy(float, na_value=np.nan))
    elapsed = np.diff(times.asi8).astype(float)
    days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
    if not np.is_busday(days).all():
        return elapsed
    business_days = np.busday_count(days[:-1], days[1:]).astype(float)
    is_better = np.median(business_days) >= 1 and _uneven(business_days) < _uneven(elapsed)
    return business_days if is_better else elapsed

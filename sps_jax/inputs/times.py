"""A date or time index: the order of its rows, and where rows are missing from it."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..optional import library
from ..support.labels import row_index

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


def steps(times: Any) -> np.ndarray:
    """The time from each row to the next, in the calendar's unit that makes them most even."""
    clock = times.tz_localize(None).to_numpy()  # On the wall clock, a day is always 24 hours.
    elapsed = np.diff(clock) / np.timedelta64(1, "D")
    usual = np.median(np.abs(elapsed))
    if usual >= 28 and np.median(np.abs(np.abs(elapsed) - 28 * round(usual / 28))) > 0:
        return np.diff(clock.astype("datetime64[M]")).astype(float)
    days = clock.astype("datetime64[D]")
    if usual == 1 and np.is_busday(days).all():
        return np.busday_count(days[:-1], days[1:]).astype(float)
    return np.diff(times.asi8).astype(float)

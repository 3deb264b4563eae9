"""Rows of means or totals under a table, which must not be fitted as observations.

Labels vary with the language and the author, so a summary is known by its numbers: they are
statistics of the rows above, to more digits than chance would give.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .numerals import is_value

TAIL = 12  # The most rows that a summary is taken to have.

_SURE_LABEL = re.compile(r"((grand |sub)?totals?|sum|average|mean|summe|gesamt):?", re.I)
_LIKELY_LABEL = re.compile(
    r"(avg|median|min(imum)?|max(imum)?|s\.?d|st\.? ?dev|std|sem?|var(iance)?|n|count|all)\W*", re.I
)
# How unlikely a coincidence must be: with nothing else amiss, and in a row that stands apart.
_BY_NUMBERS_ALONE, _WITH_SUPPORT = 1e-6, 0.02


class Row(NamedTuple):
    """A row's line in the file, and all of its cells."""

    line: int
    cells: list[str]


def _statistics(values: np.ndarray) -> list[float]:
    n, deviation = len(values), values.std(ddof=1)
    spreads = [deviation, values.std(), deviation / n**0.5, deviation**2]
    return [values.sum(), values.mean(), np.median(values), values.min(), values.max(), n, *spreads]


def _coincidence(cell: str, value: float, above: np.ndarray, statistics: list[float]) -> float:
    """The rough chance that an observation equals a statistic as `value` does; inf if none."""
    decimals = re.search(r"[.,](\d+)\s*$", cell)
    unit = max(10.0 ** -len(decimals[1]) if decimals else 1.0, 1e-12 * abs(value))
    if not any(abs(value - x) <= 0.51 * unit for x in statistics):
        return np.inf
    spread = float(np.ptp(above))
    if spread == 0:
        return 1.0 if value == above[0] else 0.01
    if abs(value - statistics[0]) <= 0.51 * unit and abs(value) > 2 * np.abs(above).max():
        return min(1e-3 * unit / spread, _BY_NUMBERS_ALONE / 2)  # A total, far outside the data.
    return min(1.0, max(2 * unit / spread, np.mean(above == value)))


def _shape(cell: str) -> str:
    if not cell.strip():
        return "empty"
    return "with digits" if any(x.isdigit() for x in cell) else "words"


def _stands_apart(row: Row, earlier: Sequence[Row]) -> bool:
    """Whether a gap comes before the row, or one of its cells is unlike all those above it."""
    steps = {below.line - above.line for above, below in itertools.pairwise(earlier)}
    if steps == {1} and row.line > earlier[-1].line + 1:
        return True
    columns = zip(row.cells, *(x.cells for x in earlier), strict=False)
    return any(_shape(cell) not in map(_shape, above) for cell, *above in columns)


def _by_numbers(
    rows: Sequence[Row], columns: Sequence[tuple[int, np.ndarray]], length: int
) -> bool:
    """Whether the last `length` of the `rows` start with statistics of all that comes before."""
    chances = np.ones(length)
    for place, values in columns:
        above, tail = values[:-length], values[-length:]
        above = above[~np.isnan(above)]
        if len(above) < 4:
            return False
        statistics = _statistics(above)
        for i in np.flatnonzero(~np.isnan(tail)).tolist():
            chances[i] *= _coincidence(rows[i - length].cells[place], tail[i], above, statistics)
    first = rows[-length]
    if chances[0] >= 1:
        return False
    if any(_LIKELY_LABEL.fullmatch(x.strip()) for x in first.cells):
        return not any(set(first.cells) & set(x.cells) - _numerals(first) for x in rows[:-length])
    matching = chances[np.isfinite(chances)]
    if 2 * len(matching) <= length:
        return False
    supported = _stands_apart(first, rows[:-length])
    return bool(matching.prod() < (_WITH_SUPPORT if supported else _BY_NUMBERS_ALONE))


def _numerals(row: Row) -> set[str]:
    return set(filter(is_value, row.cells))


def _by_label(rows: Sequence[Row], body: Sequence[str]) -> Row | None:
    """The first of the last three rows with a label such as Total that no line of `body` has."""
    for row in rows[-3:]:
        for word in filter(_SURE_LABEL.fullmatch, map(str.strip, row.cells)):
            if not any(word in line for line in body):
                return row
    return None


def check_no_summary(
    rows: Sequence[Row], columns: Sequence[tuple[int, np.ndarray]], lines: list[str], start: int
) -> None:
    """Refuse a table whose last `rows` hold a summary. `columns` are (place, all its values)."""
    lengths = range(min(TAIL, len(rows) - 4), 0, -1) if columns else ()
    with np.errstate(all="ignore"):
        found = [rows[-length] for length in lengths if _by_numbers(rows, columns, length)]
    if labelled := _by_label(rows, lines[start : rows[-3:][0].line - 1]):
        found.append(labelled)
    if found:
        line = min(found).line
        raise ValueError(
            f"Line {line} looks like a summary of the rows above it: {lines[line - 1][:60]!r}. If "
            f"it is an observation, give --last-line {rows[-1].line}. To end the table before it, "
            f"pass --last-line {line - 1}."
        )

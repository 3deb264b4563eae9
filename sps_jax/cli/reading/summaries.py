"""Rows of means or totals under or above a table, which must not be fitted as observations.

Labels vary with the language and the author, so a summary is known by its numbers: they are
statistics of the other rows, to more digits than chance would give. Numbers may be out of date,
so it is known by its labels too. The steps speak of a summary under the table; one above it is
found by the same steps, with the rows in reverse.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from ...support.cells import is_value
from .rows import Row

TAIL = 12  # The most rows that a summary is taken to have.

_SURE_LABEL = re.compile(r"((grand |sub)?totals?|sum|average|mean|summe|gesamt):?", re.I)
_LIKELY_LABEL = re.compile(
    r"(avg|ave|average|mean|median|sum|total|min(imum)?|max(imum)?|range|n|count|all|var(iance)?"
    r"|s\.?[de]|sem|std|(st|std|standard)[. _]*(dev(iation)?|err(or)?))\W*(\(.*\))?",
    re.I,
)
# How unlikely a coincidence must be: with nothing else amiss, and in a row that stands apart.
_BY_NUMBERS_ALONE, _WITH_SUPPORT = 1e-6, 0.02

Measured = Sequence[tuple[int, np.ndarray]]  # Each column of numbers, with its place in a row.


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
    # Of a few distinct values, such as ratings, most equal some statistic.
    alike = np.any([abs(above - x) <= 0.51 * unit for x in statistics], axis=0)
    share = alike.mean() if (above == value).sum() > 1 else np.mean(above == value)
    return min(1.0, max(unit / np.ptp(np.quantile(above, [0.25, 0.75])), share))


def _shape(cell: str) -> str:
    if not cell.strip():
        return "empty"
    return "with digits" if any(x.isdigit() for x in cell) else "words"


def _follows_gap(row: Row, earlier: Sequence[Row]) -> bool:
    steps = {abs(below.line - above.line) for above, below in itertools.pairwise(earlier)}
    return steps == {1} and abs(row.line - earlier[-1].line) > 1


def _stands_apart(row: Row, earlier: Sequence[Row]) -> bool:
    """Whether a gap comes before the row, or one of its cells is unlike all those above it."""
    # The table's first observation often lacks a lag or a difference, so only its label counts.
    cells = row.cells[:1] if row.line < earlier[-1].line else row.cells
    columns = zip(cells, *(x.cells for x in earlier), strict=False)
    unlike = any(_shape(cell) not in map(_shape, above) for cell, *above in columns)
    return unlike or _follows_gap(row, earlier)


def _by_numbers(rows: Sequence[Row], columns: Measured, length: int) -> bool:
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
    if 2 * len(matching) <= length or 3 * length > len(rows):
        return False
    supported = _stands_apart(first, rows[:-length])
    # Each further row has had many statistics to choose from.
    chance = matching[0] * np.minimum(1, 4 * matching[1:]).prod()
    return bool(chance < (_WITH_SUPPORT if supported else _BY_NUMBERS_ALONE))


def _numerals(row: Row) -> set[str]:
    return set(filter(is_value, row.cells))


def _label(row: Row) -> tuple[int, str]:
    """The place and the text of a row's first filled cell."""
    return next(((i, x.strip()) for i, x in enumerate(row.cells) if x.strip()), (0, ""))


def _is_labelled_block(block: Sequence[Row], earlier: Sequence[Row]) -> bool:
    """Whether the last rows, whatever their numbers, have two signs of being a summary.

    The signs are a gap above them, words where the table has none, and each name of a statistic.
    """
    places, labels = zip(*map(_label, block), strict=True)
    above = [row.cells[places[0]].strip() for row in earlier]
    if any(map(is_value, labels)) or len(set(labels) - set(above)) < len(block):
        return False
    names = len(list(itertools.takewhile(_LIKELY_LABEL.fullmatch, labels)))
    new_words = _shape(labels[0]) == "words" and "words" not in map(_shape, above)
    return _follows_gap(block[0], earlier) + new_words + names >= 2


def _summary_length(rows: Sequence[Row], columns: Measured, lines: Sequence[str]) -> int:
    """How many of the last `rows` are a summary. `lines` are the table's, less its last three."""
    for length in range(min(TAIL, len(rows) - 1), 0, -1):
        block, earlier = rows[-length:], rows[:-length]
        labels = filter(_SURE_LABEL.fullmatch, map(str.strip, block[0].cells))
        if length <= 3 and any(all(label not in line for line in lines) for label in labels):
            return length
        with np.errstate(all="ignore"):
            by_numbers = _by_numbers(rows, columns, length)
        if len(earlier) >= 4 and (by_numbers or _is_labelled_block(block, earlier)):
            return length
    return 0


def check_under(rows: Sequence[Row], columns: Measured, lines: list[str], start: int) -> None:
    """Refuse a table, from `lines[start]` on, whose last `rows` end with a summary."""
    if length := _summary_length(rows, columns, lines[start : rows[-3:][0].line - 1]):
        line = rows[-length].line
        raise ValueError(
            f"Line {line} looks like a summary of the rows above it: {lines[line - 1][:60]!r}. If "
            f"it is an observation, give --last-line {rows[-1].line}. To end the table before it, "
            f"pass --last-line {line - 1}."
        )


def check_above(rows: Sequence[Row], columns: Measured, lines: list[str]) -> None:
    """Refuse a table whose first `rows` start with a summary."""
    upwards = [(place, values[::-1]) for place, values in columns]
    if length := _summary_length(rows[::-1], upwards, lines[rows[:3][-1].line :]):
        line = rows[length - 1].line
        raise ValueError(
            f"Line {line} looks like a summary of the rows below it: {lines[line - 1][:60]!r}. If "
            f"it is an observation, give --first-line {rows[0].line}. To start the table after it, "
            f"pass --first-line {line + 1}."
        )

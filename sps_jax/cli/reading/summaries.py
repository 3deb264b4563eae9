"""Rows of means or totals under or above a table, which must not be fitted as observations.

Labels vary with the language and the author, so a summary is known by its numbers: they are
statistics of the other rows, to more digits than chance would give. Numbers may be out of date,
so it is known by its labels too. One above the table is found with the rows in reverse.
"""

import itertools
import re
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from ...support.cells import is_value
from .columns import Column
from .layout import Layout, split

_LONGEST = 12  # The most rows that a summary is taken to have.
_SURE_LABEL = re.compile(r"((grand |sub)?totals?|sum|average|mean|summe|gesamt):?", re.I)
_LIKELY_LABEL = re.compile(
    r"(avg|ave|average|mean|median|sum|total|min(imum)?|max(imum)?|range|n|count|all|var(iance)?"
    r"|s\.?[de]|sem|std|(st|std|standard)[. _]*(dev(iation)?|err(or)?))\W*(\(.*\))?",
    re.I,
)
# How unlikely a coincidence must be: with nothing else amiss, and in a row that stands apart.
_BY_NUMBERS_ALONE, _WITH_SUPPORT = 1e-6, 0.02


def _coincidence(cell: str, value: float, above: np.ndarray, statistics: np.ndarray) -> float:
    """The rough chance that an observation equals a statistic as `value` does; inf if none."""
    decimals = re.search(r"[.,](\d+)\s*$", cell)
    unit = max(10.0 ** -len(decimals[1]) if decimals else 1.0, 1e-12 * abs(value))
    equals = abs(value - statistics) <= 0.51 * unit
    if not equals.any():
        return np.inf
    if (spread := np.ptp(above)) == 0:
        return 1.0 if value == above[0] else 0.01
    if equals[0] and abs(value) > 2 * np.abs(above).max():  # A total, far outside the data.
        return min(1e-3 * unit / spread, _BY_NUMBERS_ALONE / 2)
    # Of a few distinct values, such as ratings, most equal some statistic.
    alike = np.any([abs(above - x) <= 0.51 * unit for x in statistics], axis=0)
    share = alike.mean() if (above == value).sum() > 1 else np.mean(above == value)
    return min(1.0, max(unit / np.ptp(np.quantile(above, [0.25, 0.75])), share))


@np.errstate(all="ignore")
def _chances(columns: Sequence[Column], step: int, length: int) -> np.ndarray:
    """For each of the last rows, the `_coincidence` in all columns with those before them."""
    chances = np.ones(length)
    for column in (x for x in columns if x.numbers is not None):
        above, tail = np.split(column.numbers[::step], [-length])
        cells = column.cells[-length:] if step == 1 else column.cells[length - 1 :: -1]
        if (n := len(above := above[np.isfinite(above)])) < 4:
            return np.ones(length)
        deviation = above.std(ddof=1)
        places = [above.sum(), above.mean(), np.median(above), above.min(), above.max()]
        statistics = np.r_[places, n, deviation, above.std(), deviation / n**0.5, deviation**2]
        for i in np.flatnonzero(np.isfinite(tail)):
            chances[i] *= _coincidence(cells[i], tail[i], above, statistics)
    return chances


def _shape(cell: str) -> str:
    return "empty" if not cell else "with digits" if re.search(r"\d", cell) else "words"


def _is_summary(lines: list[int], rows: list[list[str]], chances: np.ndarray) -> bool:
    """Whether the last `rows`, one for each of the `chances`, sum up the earlier ones."""
    block, earlier = rows[-len(chances) :], rows[: -len(chances)]
    *steps, last_step = np.abs(np.diff(lines[: len(earlier) + 1])).tolist()
    first, follows_gap = block[0], set(steps) == {1} and last_step > 1
    above = [set(cells) for cells in zip(*earlier, strict=False)]
    is_unlike = [_shape(x) not in map(_shape, y) for x, y in zip(first, above, strict=False)]

    # Whatever the numbers, two signs suffice: a gap, words among none, or a statistic's name.
    labels = [next(filter(None, cells), "") for cells in block]
    place = first.index(labels[0])
    if not any(map(is_value, labels)) and len(set(labels) - above[place]) == len(block):
        names = len(list(itertools.takewhile(_LIKELY_LABEL.fullmatch, labels)))
        if follows_gap + (_shape(labels[0]) == "words" and is_unlike[place]) + names >= 2:
            return True
    if chances[0] >= 1:
        return False
    if any(map(_LIKELY_LABEL.fullmatch, first)):
        return all(map(is_value, set(first) & set().union(*above)))
    matching = chances[np.isfinite(chances)]
    if 2 * len(matching) <= len(block) or 3 * len(block) > len(rows):
        return False
    # The table's first observation often lacks a lag or a difference, so only its label counts.
    stands_apart = follows_gap or any(is_unlike if lines[0] < lines[1] else is_unlike[:1])
    # Each further row has had many statistics to choose from.
    chance = matching[0] * np.minimum(1, 4 * matching[1:]).prod()
    return bool(chance < (_WITH_SUPPORT if stands_apart else _BY_NUMBERS_ALONE))


def check_no_summary(
    texts: list[str], layout: Layout, columns: Sequence[Column], flags: Namespace
) -> None:
    """Refuse a table that ends or starts with a summary, unless a flag has set that end."""
    for step, side, flag in [(1, "above", "--last-line"), (-1, "below", "--first-line")]:
        if (flags.last_line if step == 1 else flags.first_line) is not None:
            continue
        every = columns[0].lines[::step]
        lines, width = every[-4 * _LONGEST :], len(layout.names)
        rows = [(split(texts[x], layout.delimiter) + [""] * width)[:width] for x in lines]
        for length in range(min(_LONGEST, len(rows) - 1), 0, -1):
            labels = filter(_SURE_LABEL.fullmatch, rows[-length] if length <= 3 else [])
            is_summary = any(all(label not in texts[x] for x in every[:-3]) for label in labels)
            if len(rows) - length >= 4:
                is_summary |= _is_summary(lines, rows, _chances(columns, step, length))
            if is_summary:
                line = lines[-length]
                raise ValueError(
                    f"Line {line} looks like a summary of the rows {side} it: "
                    f"{texts[line][:60]!r}. If it is an observation, give {flag} {lines[-1]}. To "
                    f"leave it out, pass {flag} {line - step}."
                )

"""Numbers such as -99.99 or -200 that stand for a missing value."""

import re
from collections.abc import Sequence

import numpy as np

from ...support.cells import parse
from .numerals import Column

_USUAL = re.compile(
    r"-?(9[9.]*90?|9\.9+e\+\d+|1e\+[23]\d|9\.96921e\+36|8888*|7777*|3276[78]|65535)|-9|-1"
)
# A gap, in units of the span of the nearest quarter of the column's distinct values. The last step
# of the doses 1, 10, 100, 1000 is 9.1.
_FAR, _VERY_FAR = 2, 10
_LEVELS = 12  # So few distinct values may be the levels of a design.


def _numbers(codes: Sequence[str]) -> set[float]:
    """The codes that are numbers, under a decimal point or else a decimal comma."""
    numbers = (parse(code, ".") or parse(code, ",") for code in codes)
    return {number for number in numbers if number is not None}


def blank_out(column: Column, codes: Sequence[str], mark: str | None) -> None:
    """Empty the cells that equal a code: as text or, given the decimal mark, as a number."""
    texts, numbers = {code.strip().casefold() for code in codes}, _numbers(codes)
    for i, cell in enumerate(column.cells if codes else ()):
        if cell.strip().casefold() in texts or (mark and parse(cell, mark) in numbers):
            column.cells[i] = ""


def _is_usual(value: float) -> bool:
    return bool(_USUAL.fullmatch(f"{value:.8g}"))


def _is_code(distinct: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the first of a column's distinct values, sorted from one end, looks like a code."""
    value, others = distinct[0], distinct[1:]
    is_long_code = _is_usual(value) and len(f"{value:g}") > 2
    if value == 0 or len(others) < 2 or (counts[0] == 1 and not is_long_code):
        return False
    nearest = others[: max(4, len(others) // 4)]
    gap = abs(value - nearest[0]) / np.ptp(nearest)
    if _is_usual(value) or value < 0 <= others.min():
        return bool(gap > _FAR)
    is_detection_limit = others[0] / 3 < value < others[0]  # Half of the limit often stands in.
    if len(others) < 3 or is_detection_limit:
        return False
    # The end of a long tail is about as frequent as its neighbours. A pile need be less far.
    piles_up = len(distinct) > _LEVELS and counts[0] >= 2 * counts[1:4].max()
    return bool(gap > (max(_FAR, _VERY_FAR / counts[0]) if piles_up else _VERY_FAR))


def check_no_codes(
    name: str, values: np.ndarray, lines: Sequence[int], keep: Sequence[str]
) -> None:
    """Refuse a usual code, or any repeated value but zero, far out at one end of the column."""
    is_checked = np.isfinite(values) & ~np.isin(values, list(_numbers(keep)))
    ascending = np.unique(values[is_checked], return_counts=True)
    descending = [x[::-1] for x in ascending]
    for distinct, counts in (ascending, descending) if is_checked.any() else ():
        # Codes such as 97, 98 and 99 hide one another.
        depth = 3 if _is_usual(distinct[0]) or len(distinct) > _LEVELS else 1
        for i in range(min(depth, len(distinct))):
            if _is_code(distinct[i:], counts[i:]):
                code = repr(float(distinct[i])).removesuffix(".0")
                line = lines[int(np.argmax(values == distinct[i]))]
                raise ValueError(
                    f"Column {name!r} has {code} in {counts[i]} row(s), from line {line}, far from "
                    f"its other values. If that is a measurement, pass --keep {code}. If it is a "
                    f"code for a missing value, pass --na {code} --missing drop."
                )

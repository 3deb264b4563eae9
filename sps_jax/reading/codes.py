"""Numbers such as -99.99 that stand for a missing value."""

import re
from collections.abc import Sequence

import numpy as np

from .numerals import Column, parse

_USUAL = re.compile(
    r"-?(9[9.]*90?|9\.9+e\+\d+|1e\+[23]\d|9\.96921e\+36|8888*|7777*|3276[78]|65535)|-9|-1"
)


def blank_out(column: Column, codes: Sequence[str], mark: str | None) -> None:
    """Empty the cells that equal a code: as text or, given the decimal mark, as a number."""
    texts = {code.strip().casefold() for code in codes}
    numbers = {parse(code, ".") or parse(code, ",") for code in codes} - {None}
    for i, cell in enumerate(column.cells if codes else ()):
        if cell.strip().casefold() in texts or (mark and parse(cell, mark) in numbers):
            column.cells[i] = ""


def suspect_codes(name: str, values: np.ndarray) -> list[str]:
    """A note on each usual code that is far from the other values. A short one must repeat."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    ends = {*range(min(2, len(distinct))), *range(max(len(distinct) - 2, 0), len(distinct))}
    texts = {i: f"{distinct[i]:.8g}" for i in sorted(ends)}
    usual = [i for i, x in texts.items() if _USUAL.fullmatch(x) and (counts[i] > 1 or len(x) > 3)]
    others, notes = np.delete(distinct, usual), []
    for i in usual if len(others) > 2 else ():
        spread = np.ptp(np.quantile(others, [0.25, 0.75]))
        if np.abs(others - distinct[i]).min() > 2 * spread:
            code = (
                np.format_float_positional(distinct[i], trim="-")
                if abs(distinct[i]) < 1e15
                else distinct[i]
            )
            notes.append(
                f"Column {name!r} has {code} in {counts[i]} row(s), far from its other values. If "
                f"that is a code for a missing value, pass --na {code} --missing drop."
            )
    return notes

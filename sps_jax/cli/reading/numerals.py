"""Cells as numbers, under one decimal mark for the whole file."""

import re
import shlex
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...support.cells import clean, date_remedy, is_date, is_missing, is_number, parse

_PLAIN = {mark: re.compile(rf"[0-9eE+\- {mark}]*") for mark in ".,"}
_DEBIT = re.compile(r"\((\d.*)\)|(\d.*)-")  # As accounts write a negative number.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Column(NamedTuple):
    """A column's name and its cells."""

    name: str
    cells: list[str]


def _shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if parse(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def decimal_mark(columns: Sequence[Column], lines: Sequence[int], delimiter: str) -> str:
    """The file's decimal mark, or an error if nothing in the columns settles it."""
    for column in columns:
        if mark := _shown_mark(column.cells):
            return mark
    for name, cells in columns:
        marked = [i for i, cell in enumerate(cells) if _GROUPED.fullmatch(clean(cell))]
        # 1.234 is a decimal, unless the file looks continental or whole numbers stand beside it.
        doubtful = delimiter == ";" or (
            delimiter != "," and len(marked) < sum(map(is_number, cells))
        )
        for i in marked:
            if doubtful or "," in cells[i]:
                raise ValueError(
                    f"Line {lines[i]}, column {name!r}: {cells[i].strip()!r} is ambiguous, since "
                    "its mark may be a decimal mark or may separate thousands. Give the decimal "
                    "mark with --decimal , or --decimal ."
                )
    return "."


def _plain(cells: list[str], mark: str) -> np.ndarray | None:
    """The usual case, at NumPy's speed."""
    if not _PLAIN[mark].fullmatch("".join(cells)):
        return None
    try:
        return np.array(cells if mark == "." else [x.replace(",", ".") for x in cells], float)
    except ValueError:
        return None


def to_numbers(column: Column, lines: Sequence[int], mark: str, allow_missing: bool) -> np.ndarray:
    """A column's values, or an error that names the first bad cell."""
    values = _plain(column.cells, mark)
    if values is None:
        values = np.array([parse(cell, mark) for cell in column.cells], float)
    for i in np.flatnonzero(~np.isfinite(values)).tolist():
        cell = column.cells[i].strip()
        if is_missing(cell):
            if allow_missing:
                continue
            fault = "is a missing value. Fill it in, or pass --missing drop"
        elif np.isinf(values[i]):
            fault = "is infinite. Correct or remove that line"
        elif is_date(cell):
            remedy = date_remedy(column.name, cell).replace("a formula", "a --formula", 1)
            fault = f"is a date, not a number. {remedy}"
        elif is_number(cell):
            fault = f"does not use the file's decimal mark, {mark!r}. Correct it, or set --decimal"
        elif (debit := _DEBIT.fullmatch(cell)) and is_number(amount := debit[1] or debit[2]):
            fault = f"is not a number. If it is a negative one, write it as -{amount}"
        else:
            fault = "is not a number. Correct it or, if it stands for a missing value, pass "
            fault += f"--na {shlex.quote(cell[:40])} --missing drop"
        shown = repr(cell[:40]) if cell else "the cell"
        raise ValueError(f"Line {lines[i]}, column {column.name!r}: {shown} {fault}.")
    return values

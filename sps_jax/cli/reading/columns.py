"""A column: which one a user means, and its cells as numbers or as labels."""

import collections
import dataclasses
import re
import shlex
import unicodedata
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...support.cells import clean, date_remedy, is_date, is_missing, is_number, parse
from . import note

_PLAIN = {mark: re.compile(rf"[0-9eE+\- {mark}]*") for mark in ".,"}
_DEBIT = re.compile(r"\((\d.*)\)|(\d.*)-")  # As accounts write a negative number.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_USUAL_CODE = re.compile(
    r"-?(9[9.]*90?|9\.9+e\+\d+|1e\+[23]\d|9\.96921e\+36|8888*|7777*|3276[78]|65535)|-9|-1"
)
# A gap, in units of the span of the nearest quarter of the column's distinct values. The last step
# of the doses 1, 10, 100, 1000 is 9.1.
_FAR, _VERY_FAR = 2, 10
_LEVELS = 12  # So few distinct values may be the levels of a design.


@dataclasses.dataclass
class Column:
    """The cells at one `place` of the rows on these `lines`.

    `numbers` has NaN for a missing value, and is None for text. A file may declare an `order`.
    """

    name: str
    place: int
    lines: list[int]
    cells: list[str]
    order: Sequence[str] = ()
    numbers: Any = None

    def refusal(self, row: int, fault: str) -> ValueError:
        return ValueError(f"Line {self.lines[row]}, column {self.name!r}: {fault}.")


def fold(name: str) -> str:
    """A name without what varies in how it is typed."""
    name = name.encode(errors="surrogateescape").decode(errors="replace")  # From an ASCII locale.
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def position(wanted: str) -> int | None:
    """The index meant by a column number, written 3 or @3."""
    return int(wanted.lstrip("@")) - 1 if re.fullmatch(r"@?[0-9]{1,9}", wanted) else None


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The places of a name, in any letter case if it is not there as written."""
    exact = [i for i, name in enumerate(names) if name == wanted.strip()]
    return exact or [i for i, name in enumerate(names) if fold(name) == fold(wanted)]


def find_column(wanted: str, names: Sequence[str]) -> int:
    """The index of the column that the user named or numbered. Without a header no name is set."""
    found, number = matches(wanted, names), position(wanted)
    if number is not None and 0 <= number < len(names):
        found = sorted({*found, number})
    if len(found) == 1:
        return found[0]
    if found:
        choices = " or ".join(f"@{i + 1}" for i in found)
        raise ValueError(f"{wanted!r} could be more than one column. Choose with {choices}.")
    if not any(names):
        raise ValueError(
            f"There is no column {wanted!r}: no header was found. Give a column's number, from 1 "
            f"to {len(names)}, or the header's line with --header-line."
        )
    listed = ", ".join(map(repr, names[:30]))
    raise ValueError(f"There is no column {wanted!r}. The columns are {listed}.")


def decimal_mark(columns: Sequence[Column], delimiter: str) -> str:
    """That of the first cell that can be read in only one way."""
    for cell in (x for column in columns for x in column.cells if "." in x or "," in x):
        if len(marks := [mark for mark in ".," if parse(cell, mark) is not None]) == 1:
            return marks[0]
    for column in columns:
        marked = {i: x for i, x in enumerate(column.cells) if _GROUPED.fullmatch(clean(x))}
        # 1.234 is a decimal, unless the file looks continental or whole numbers stand beside it.
        has_whole = bool(marked) and len(marked) < sum(map(is_number, column.cells))
        for row, cell in marked.items():
            if "," in cell or delimiter == ";" or (delimiter != "," and has_whole):
                fault = "is ambiguous, since its mark may be a decimal mark or separate thousands"
                remedy = "Give the decimal mark with --decimal , or --decimal "
                raise column.refusal(row, f"{cell.strip()!r} {fault}. {remedy}")
    return "."


def _numbers_among(codes: Sequence[str]) -> list[float]:
    numbers = (parse(code, ".") or parse(code, ",") for code in codes)
    return [number for number in numbers if number is not None]


def parse_numbers(column: Column, mark: str, codes: Sequence[str]) -> None:
    """Set the column's `numbers`, with NaN for any bad cell. One that equals a code is emptied."""
    cells = column.cells
    try:
        if not _PLAIN[mark].fullmatch("".join(cells)):  # The usual case goes at NumPy's speed.
            raise ValueError
        numbers = np.array(cells if mark == "." else [x.replace(",", ".") for x in cells], float)
    except ValueError:
        numbers = np.array([parse(cell, mark) for cell in cells], float)
    for row in np.flatnonzero(np.isin(numbers, _numbers_among(codes))):
        cells[row], numbers[row] = "", np.nan
    column.numbers = numbers


def check_numbers(column: Column, mark: str, allow_missing: bool) -> None:
    for row in np.flatnonzero(~np.isfinite(column.numbers)).tolist():
        cell = column.cells[row].strip()
        if is_missing(cell):
            if allow_missing:
                continue
            fault = "is a missing value. Fill it in, or pass --missing drop"
        elif np.isinf(column.numbers[row]):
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
        raise column.refusal(row, f"{repr(cell[:40]) if cell else 'the cell'} {fault}")


def _is_usual(value: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(f"{value:.8g}"))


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


def check_no_codes(column: Column, keep: Sequence[str]) -> None:
    """Refuse a usual code for a missing value, or any repeated value but 0, far out at one end."""
    values = column.numbers
    is_checked = np.isfinite(values) & ~np.isin(values, _numbers_among(keep))
    ascending = np.unique(values[is_checked], return_counts=True)
    descending = [x[::-1] for x in ascending]
    for distinct, counts in (ascending, descending) if is_checked.any() else ():
        # Codes such as 97, 98 and 99 hide one another.
        depth = 3 if _is_usual(distinct[0]) or len(distinct) > _LEVELS else 1
        for i in range(min(depth, len(distinct))):
            if _is_code(distinct[i:], counts[i:]):
                code = repr(float(distinct[i])).removesuffix(".0")
                line = column.lines[np.argmax(values == distinct[i])]
                raise ValueError(
                    f"Column {column.name!r} has {code} in {counts[i]} row(s), from line {line}, "
                    f"far from its other values. If that is a measurement, pass --keep {code}. If "
                    f"it is a code for a missing value, pass --na {code} --missing drop."
                )


def _keeping(labels: Iterable[str]) -> str:
    return " ".join(f"--keep {shlex.quote(label)}" for label in labels)


def labels_of(column: Column, flags: Namespace, *, of_blocks: bool = False) -> list[str | None]:
    """A column as text, with None for a missing value.

    Blocks whose labels differ only as `north.` and `North` do are joined: splitting a block voids
    the level, and joining two does not. For a category either guess changes the model, so only a
    slip of the hand is joined: a rare spelling of a word, and not of a symbol such as Aa.
    """
    cells = [unicodedata.normalize("NFC", x.strip()) for x in column.cells]
    kept = {unicodedata.normalize("NFC", x) for x in flags.keep}
    counts = collections.Counter(x for x in cells if x not in kept)
    respelt: dict[str, str | None] = dict.fromkeys(filter(is_missing, counts))
    for word in respelt:
        remedy = f"If it is a label, pass {_keeping([word])}" if word else "Or fill it in"
        if flags.missing != "drop":
            fault = f"the label {word!r} is missing. To leave such rows out, use --missing drop"
            raise column.refusal(cells.index(word), f"{fault}. {remedy}")
        if word.isalpha():
            note(f"{word!r} is missing in {counts[word]} row(s) of {column.name!r}. {remedy}.")
    commonest: dict[str, str] = {}
    for label, _ in counts.most_common():
        if label not in respelt:
            respelt[label] = commonest.setdefault(fold(label).rstrip("."), label)
    if rare := [label for label, spelling in respelt.items() if spelling not in (None, label)]:
        line, apart = column.lines[cells.index(rare[0])], _keeping(rare[:10])
        both = f"Column {column.name!r} has {respelt[rare[0]]!r} and, on line {line}, {rare[0]!r}"
        are_slips = all(len(x) > 3 and 3 * counts[x] <= counts[respelt[x] or x] for x in rare)
        if not (of_blocks or are_slips):
            raise ValueError(f"{both}. Spell them alike or, if they are two levels, pass {apart}.")
        note(f"{both}, which are read as one label. If they are two, pass {apart}.")
    return [respelt.get(x, x) for x in cells]

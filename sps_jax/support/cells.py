"""What a cell of text holds: a number, a date or a missing value."""

import re

import numpy as np

_ERRORS = {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}
_MISSING = {"", "na", "n/a", "nan", "null", "none"} | _ERRORS
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(_MISSING, np.nan)
_WORDS |= {sign + word: np.inf for sign in ("", "+", "-") for word in ("inf", "infinity")}
_SPACES = " \u00a0\u202f\u2009'’"
_TO_ASCII = str.maketrans("−–－＋．，０１２３４５６７８９", "---+.,0123456789")


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{groups}])\d{{3}}(?:\1\d{{3}})*)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", "," + _SPACES), ",": _pattern(",", "." + _SPACES)}
_DATE = re.compile(
    r"(\d{4}-\d\d(-\d\d)?|\d{1,4}([/.-])\w{1,3}\3\d{2,4}|\d\d?:\d\d(:[\d.]+)?)([T ]|$)"
)
WRITE_DATES = "Write dates year first, as 2024-03-10 or 2024-03-10 14:30"


def clean(cell: str) -> str:
    """A cell with ASCII's digits and signs, and without padding."""
    return (cell if cell.isascii() else cell.translate(_TO_ASCII)).strip()


def parse(cell: str, mark: str) -> float | None:
    """The number in a cell: NaN if it is missing, and None if it is something else."""
    text = clean(cell)
    match = _PATTERNS[mark].fullmatch(text)
    if not match:
        return _WORDS.get(text.lower())
    if match[1]:
        text = text.replace(match[1], "")
    return float(text.replace(mark, ".").lower().replace("d", "e"))


def is_number(cell: str) -> bool:
    """Whether a cell is a numeral under either decimal mark."""
    return any(pattern.fullmatch(clean(cell)) for pattern in _PATTERNS.values())


def is_value(cell: str) -> bool:
    """Whether a cell can stand in a column of numbers."""
    return is_number(cell) or clean(cell).lower() in _WORDS


def is_date(cell: str) -> bool:
    """Whether a cell starts like a date or a time of day, in any usual order."""
    return bool(_DATE.match(cell.strip()))


def date_remedy(name: str, cell: str = "2024-03-10") -> str:
    """How to get numbers from the column `name`, whose dates are written as this `cell` is."""
    use = f"a formula, write days({name if name.isidentifier() else f'`{name}`'})"
    is_iso = re.match(r"\d{4}-\d\d", cell.strip())
    return f"In {use}" if is_iso else f"{WRITE_DATES}. Then, in {use}"


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says that it is."""
    return cell.strip().lower() in _MISSING

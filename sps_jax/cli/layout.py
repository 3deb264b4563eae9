"""Where the table is in a file: its delimiter, its header and its first row."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from .numerals import is_number, is_value

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE = 2000


class Layout(NamedTuple):
    """`start` indexes the first line that may hold data. `names` is None without a header."""

    delimiter: str
    start: int
    names: list[str] | None
    width: int


def reader(lines: Iterable[str], delimiter: str) -> Any:
    """A CSV reader. With a space as the delimiter, any run of blanks is one."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(reader([line[:100_000]], delimiter), [])]


def _filled(cells: Sequence[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    return max((i for i, cell in enumerate(cells, 1) if cell), default=0)


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def position(wanted: str) -> int | None:
    """The index meant by a column number, written 3 or @3."""
    return int(wanted.lstrip("@")) - 1 if re.fullmatch(r"@?[0-9]{1,9}", wanted) else None


def _matches(wanted: str, names: Sequence[str]) -> list[int]:
    exact = [i for i, name in enumerate(names) if name == wanted.strip()]
    return exact or [i for i, name in enumerate(names) if _fold(name) == _fold(wanted)]


def find_column(wanted: str, layout: Layout) -> int:
    """The index of the column that the user named or numbered."""
    found, number = _matches(wanted, layout.names or []), position(wanted)
    if number is not None and 0 <= number < layout.width:
        found = sorted({*found, number})
    if len(found) == 1:
        return found[0]
    if found:
        choices = " or ".join(f"@{i + 1}" for i in found)
        raise ValueError(f"{wanted!r} could be more than one column. Choose with {choices}.")
    if layout.names is None:
        raise ValueError(
            f"There is no column {wanted!r}: no header was found. Give a column's number, from 1 "
            f"to {layout.width}, or the header's line with --header-line."
        )
    names = ", ".join(map(repr, layout.names[:30]))
    raise ValueError(f"There is no column {wanted!r}. The columns are {names}.")


def _is_data(cells: Sequence[str]) -> bool:
    return any(map(is_number, cells))


def _by_names(rows: dict[int, list[str]], named: Sequence[str]) -> int | None:
    """The header is the last line with all the names before the numbers under it begin."""
    header = None
    for index, cells in rows.items():
        if all(_matches(name, cells) for name in named):
            header = index
        elif header is not None and _is_data(cells):
            break
    return header


def _by_shape(rows: dict[int, list[str]]) -> int | None:
    """The header is a line without numbers, just above the first with some, and as wide."""
    first = next((index for index, cells in rows.items() if _is_data(cells)), None)
    above = [index for index in rows if first is None or index < first]
    while above and all(map(is_value, rows[above[-1]])):
        above.pop()  # A first row of missing values.
    if above and (first is None or _filled(rows[above[-1]]) >= _filled(rows[first])):
        return above[-1]
    return None


def _candidate(
    sample: dict[int, str],
    delimiter: str,
    named: Sequence[str],
    header_line: int | None,
    comment: str,
) -> tuple[tuple[Any, ...], Layout]:
    """The layout under one delimiter, and how well it explains the sample."""
    commented = {i for i, line in sample.items() if comment and line.lstrip().startswith(comment)}
    # A comment can be the header, as numpy.savetxt writes it.
    rows = {
        i: _cells(line.lstrip().lstrip(comment) if i in commented else line, delimiter)
        for i, line in sample.items()
    }
    rows = {i: cells for i, cells in rows.items() if any(cells)}
    plain = {i: cells for i, cells in rows.items() if i not in commented}
    header, found = None, False
    if header_line is not None:
        header = header_line - 1 if header_line else None
    else:
        if named:
            as_written = {i: _cells(sample[i], delimiter) for i in rows}
            for version in (plain, rows, as_written):
                if (header := _by_names(version, named)) is not None:
                    rows, found = rows | version, True
                    break
        if not found:
            header = _by_shape(plain)
    names = None if header is None else rows.get(header, [])
    if header in commented and names and header is not None:
        literal, below = (
            _cells(sample[header], delimiter),
            [x for i, x in plain.items() if i > header],
        )
        if literal[0] == comment and below and len(below[0]) == len(literal) != len(names):
            names = literal  # A first column that is called #.
    if header is not None:
        start = header + 1
    elif header_line == 0:
        start = 0
    else:
        starts = (i for i, cells in plain.items() if _is_data(cells) or all(map(is_value, cells)))
        start = next(starts, max(sample) + 1)
    body = [cells for i, cells in plain.items() if i >= start][:200]
    width = len(names) if names is not None else len(body[0]) if body else 0
    least = _filled(names) if names is not None else _filled(body[0]) if body else 0
    fitting = [cells for cells in body if len(cells) >= least and _filled(cells) <= width]
    consistent = sum(map(_is_data, fitting)) / max(len(body), 1)
    values = [is_value(cell) for cells in body for cell in cells]
    clean = names is not None or all(values)
    score = (found, round(consistent, 1), clean, width > 1)
    return score, Layout(delimiter, start, names, width)


def _sample(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    return itertools.islice(((i, x) for i, x in enumerate(lines) if x.strip()), _SAMPLE)


def find_layout(
    lines: Sequence[str],
    wanted: Sequence[str],
    delimiter: str | None,
    decimal: str | None,
    header_line: int | None,
    comment: str,
) -> Layout:
    """The layout that best explains the top of the file."""
    sample = dict(_sample(lines))
    if sample and (hint := re.fullmatch(r'"?sep=(.)"?', sample[first := min(sample)], re.I)):
        delimiter = delimiter or hint[1]  # Excel's own marker.
        del sample[first]
    if not sample:
        raise ValueError("The file is empty. Give a table with one row for each observation.")
    if header_line and header_line - 1 not in sample:
        raise ValueError(f"--header-line {header_line} is empty or not near the top of the file.")
    named = [name for name in wanted if position(name) is None or int(name.lstrip("@")) > 999]
    options = [delimiter] if delimiter else _DELIMITERS
    scored = [_candidate(sample, x, named, header_line, comment) for x in options]
    layout = max(scored, key=lambda pair: pair[0])[1]

    data = [line.strip() for i, line in sample.items() if i >= layout.start]
    splits_numbers = layout.delimiter == "," and layout.names is None and all(map(is_number, data))
    if delimiter is None and splits_numbers and all(position(x) == 0 for x in wanted):
        if decimal is None:
            raise ValueError(
                f"Line {layout.start + 1}: {data[0]!r} is ambiguous, as one number or as two "
                "columns. Settle it with --delimiter , for columns or --decimal for numbers."
            )
        return _candidate(sample, "\t", named, header_line, comment)[1]
    if header_line is None:
        for i, line in sample.items():
            cells = _cells(line, layout.delimiter)
            if (
                i < layout.start - 1
                and _filled(cells) == layout.width > 1
                and all(map(is_number, cells[: layout.width]))
            ):
                raise ValueError(
                    f"Line {i + 1} looks like data, but is above the header. "
                    f"Move it, or skip it with --header-line {layout.start}."
                )
    return layout

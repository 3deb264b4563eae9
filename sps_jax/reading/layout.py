"""Where the table is in a file: its delimiter, its header and its first row."""

import csv
import itertools
import re
import statistics
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from . import headers
from .numerals import is_number, is_value

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE = 1000

Rows = dict[int, list[str]]


class Layout(NamedTuple):
    """`start` indexes the first line that may hold data. `names` is None without a header.

    A row needs only the first `needed` cells. `remarks` say what was inferred about the header.
    """

    delimiter: str
    start: int
    names: list[str] | None
    width: int
    header: int | None = None
    needed: int | None = None
    remarks: tuple[str, ...] = ()


def reader(lines: Iterable[str], delimiter: str) -> Any:
    """A CSV reader. With a space as the delimiter, any run of blanks is one."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    ended = (line + "\n" for line in lines)  # Or a quoted cell's two lines would run together.
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(reader([line[:100_000]], delimiter), [])]


def _filled(cells: Sequence[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    return max((i for i, cell in enumerate(cells, 1) if cell), default=0)


def _fold(name: str) -> str:
    name = name.encode(errors="surrogateescape").decode(errors="replace")  # From an ASCII locale.
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def position(wanted: str) -> int | None:
    """The index meant by a column number, written 3 or @3."""
    return int(wanted.lstrip("@")) - 1 if re.fullmatch(r"@?[0-9]{1,9}", wanted) else None


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The places of a name, in any letter case if it is not there as written."""
    exact = [i for i, name in enumerate(names) if name == wanted.strip()]
    return exact or [i for i, name in enumerate(names) if _fold(name) == _fold(wanted)]


def find_column(wanted: str, layout: Layout) -> int:
    """The index of the column that the user named or numbered."""
    found, number = matches(wanted, layout.names or []), position(wanted)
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


def _by_names(rows: Rows, named: Sequence[str]) -> int | None:
    """The header is the last line with all the names before the numbers under it begin.

    If those numbers are far from as wide, the names were in a preamble, and the search goes on.
    """
    header = fallback = None
    for index, cells in rows.items():
        if all(matches(name, cells) for name in named):
            header = index
        elif header is not None and _is_data(cells):
            if abs(_filled(cells) - _filled(rows[header])) <= 1:
                return header
            header, fallback = None, header if fallback is None else fallback
    return header if fallback is None else fallback


def _after_preamble(rows: Rows) -> Rows:
    """The rows less any settings, like `Version 2`, above a longer table that has a header."""
    items = list(rows.items())
    for place, ((_, cells), (_, below)) in enumerate(itertools.pairwise(items)):
        if is_number(cells[0]):
            break
        settings = [x for _, x in items[:place] if _is_data(x)]
        words = not any(map(is_value, cells[: _filled(cells)])) and _filled(cells) == _filled(below)
        differs = is_number(below[0]) or all(_filled(x) != _filled(below) for x in settings)
        if (
            settings
            and words
            and _is_data(below)
            and differs
            and len(items) - place > len(settings)
        ):
            return dict(items[place:])
    return rows


def _by_shape(rows: Rows) -> int | None:
    """The header is a line without numbers, just above the first with some, and as wide."""
    rows = _after_preamble(rows)
    first = next((index for index, cells in rows.items() if _is_data(cells)), None)
    above = [index for index in rows if first is None or index < first]
    while above and all(map(is_value, rows[above[-1]])):
        above.pop()  # A first row of missing values.
    if not above or first is None:
        return above[-1] if above else None
    names = headers.without_label(rows[above[-1]], {len(rows[first])})
    return above[-1] if _filled(rows[first]) <= _filled(names) <= len(rows[first]) else None


def _fitted(layout: Layout, sample: dict[int, str], rows: Rows) -> Layout:
    """The layout, with its header squared with the rows below it."""
    body = {i: cells for i, cells in rows.items() if i >= layout.start}
    first = next((i for i, cells in body.items() if _is_data(cells)), None)
    if layout.names is None or layout.header is None or first is None:
        return layout
    names, remarks, start, needed = layout.names, [], layout.start, None
    units = [i for i in body if i < first]
    if 0 < len(units) <= 2 and all(headers.is_units(body[i], body[first]) for i in units):
        remarks += [
            f"Skipped line {i + 1}, which looks like units: {sample[i].strip()[:60]!r}."
            for i in units
        ]
        start, body = units[-1] + 1, {i: cells for i, cells in body.items() if i >= first}
    cells, widths = list(body.values()), {len(x) for x in body.values()}
    if (bare := headers.without_label(names, {len(body[first])})) != names:
        remarks.append(f"The header's first word, {names[0]!r}, is taken as a label.")
        names = bare
    elif headers.has_row_names(sample[layout.header], [sample[i] for i in body], cells, len(names)):
        remarks.append("The first column, which the header has no cell for, is taken as row names.")
        names = ["", *names]
    elif layout.delimiter != " " and 1 < (least := _filled(names) - 1) in widths:
        needed = None if any(_is_data(x[least:]) for x in cells) else least
        if needed:
            remarks.append(f"Rows may end before the last column, {names[least]!r}.")
    return Layout(layout.delimiter, start, names, len(names), layout.header, needed, tuple(remarks))


def _find_header(
    sample: dict[int, str], plain: Rows, delimiter: str, named: Sequence[str], comment: str
) -> tuple[int, list[str]] | None:
    """The line with the named columns, and its cells. It may be a comment, as NumPy writes it."""
    written = {i: _cells(line, delimiter) for i, line in sample.items()}
    bare = {i: _cells(line.lstrip().lstrip(comment), delimiter) for i, line in sample.items()}
    found = [
        (i, rows[i]) for rows in (plain, bare, written) if (i := _by_names(rows, named)) is not None
    ]
    for header, names in found:
        if len(names) == len(next((cells for i, cells in plain.items() if i > header), [])):
            return header, names
    return found[0] if found else None


def _candidate(
    sample: dict[int, str],
    delimiter: str,
    named: Sequence[str],
    header_line: int | None,
    comment: str,
) -> tuple[tuple[Any, ...], Layout]:
    """How well one delimiter explains the sample, and the layout under it."""
    lines = {i: x for i, x in sample.items() if not (comment and x.lstrip().startswith(comment))}
    rows = {i: cells for i, line in lines.items() if any(cells := _cells(line, delimiter))}
    search = named and header_line is None
    found = _find_header(sample, rows, delimiter, named, comment) if search else None
    names: list[str] | None = None
    if found:
        start, names = found[0] + 1, found[1]
    elif header_line is not None:
        start = header_line
        names = _cells(sample[start - 1].lstrip(comment), delimiter) if start else None
    elif (header := _by_shape(rows)) is not None:
        start, names = header + 1, rows[header]
    else:
        starts = (i for i, cells in rows.items() if _is_data(cells) or all(map(is_value, cells)))
        start = next(starts, max(sample) + 1)

    header = None if names is None else start - 1
    layout = _fitted(Layout(delimiter, start, names, len(names or ()), header), sample, rows)
    body = [cells for i, cells in rows.items() if i >= layout.start][:200] or [[]]
    top = body[0] if layout.names is None else layout.names
    least = layout.needed or _filled(top)
    fitting = [x for x in body if len(x) >= least and _filled(x) <= len(top) and _is_data(x)]
    numeric = statistics.fmean([is_value(cell) for cells in body for cell in cells] or [0])
    score = (bool(found), round(len(fitting) / len(body), 1), len(top) > 1, numeric)
    return score, layout._replace(width=len(top))


def _check_top(sample: dict[int, str], layout: Layout) -> None:
    """Refuse to guess where data may be taken for a title, or a title for data."""
    rows = {i: _cells(line, layout.delimiter) for i, line in sample.items()}
    for i, cells in rows.items():
        numbers = sum(map(is_number, cells))
        if i < (layout.header or 0) and numbers == _filled(cells) == layout.width > 1:
            raise ValueError(
                f"Line {i + 1} looks like data, but is above the header. "
                f"Move it, or skip it with --skip {layout.header}."
            )
    if layout.names is None and (
        second := next((x for i, x in rows.items() if i > layout.start), None)
    ):
        for column, (cell, below) in enumerate(zip(rows[layout.start], second, strict=False), 1):
            if is_number(below) and not is_value(cell):
                raise ValueError(
                    f"Line {layout.start + 1}, column {column}: {cell!r} is not a number. Correct "
                    "it, or skip every line above the table: if this is the last of them, pass "
                    f"--skip {layout.start + 1}."
                )


def _vetted(sample: dict[int, str], layout: Layout, comment: str, trusted: bool) -> Layout:
    """Accept a header inside a comment only on good evidence, and say so."""
    if layout.header is None or not (
        comment and sample[layout.header].lstrip().startswith(comment)
    ):
        return layout
    below = [line for i, line in sample.items() if i > layout.header]
    later = list(itertools.takewhile(lambda line: line.lstrip().startswith(comment), below))
    row = next(iter(below[len(later) :]), None)
    if row and layout.delimiter == " " and not trusted:
        cells = _cells(row, " ")
        mark = "" if layout.names and layout.names[0].startswith(comment) else comment
        line = sample[layout.header]
        if len(cells) != layout.width or not headers.comment_names_columns(line, mark, row, later):
            numbered = ", ".join(f"{i}: {cell}" for i, cell in enumerate(cells[:30], 1))
            raise ValueError(
                f"Line {layout.header + 1} is a comment that has those names, but its words do not "
                "line up with the columns. Give the columns by number instead, as in --y 2 --x 1. "
                f"The first row is {numbered}."
            )
    remark = f"The header is taken from the comment on line {layout.header + 1}."
    return layout._replace(remarks=(remark, *layout.remarks))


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
    splits_numbers = layout.names is None and layout.width > 1 and all(map(is_number, data))
    if delimiter is None and splits_numbers and all(position(x) == 0 for x in wanted):
        if decimal is None:
            raise ValueError(
                f"Line {layout.start + 1}: {data[0]!r} is ambiguous, as one number or as two "
                "columns. Settle it with --delimiter for columns or --decimal for numbers."
            )
        layout = _candidate(sample, "\t", named, header_line, comment)[1]
    if header_line is None:
        _check_top(sample, layout)
    return _vetted(sample, layout, comment, trusted=header_line is not None)

"""Where the table is in a file: its header and its first row. Only the file's top is searched."""

import csv
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ...support.cells import is_number, is_value
from . import headers
from .columns import matches, position
from .delimiters import find_delimiter
from .options import Options

_TOP = 1000  # Lines that are not empty. An instrument may write hundreds above its table.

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


def _is_comment(line: str, mark: str) -> bool:
    return bool(mark) and line.lstrip().startswith(mark)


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
    settings: list[int] = []  # The width of each.
    for place, (cells, below) in enumerate(itertools.pairwise(rows.values())):
        if is_number(cells[0]) or len(settings) >= len(rows) - place:
            break
        width = _filled(cells)
        if _is_data(cells):
            settings.append(width)
        elif settings and not any(map(is_value, cells[:width])):
            heads_rows = _is_data(below) and _filled(below) == width
            if heads_rows and (is_number(below[0]) or width not in settings):
                return dict(itertools.islice(rows.items(), place, None))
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
    written = {i: _cells(line, delimiter) for i, line in sample.items() if i not in plain}
    bare = {i: _cells(sample[i].lstrip().lstrip(comment), delimiter) for i in written}
    readings = (dict(sorted((plain | comments).items())) for comments in ({}, bare, written))
    found = [(i, rows[i]) for rows in readings if (i := _by_names(rows, named)) is not None]
    for header, names in found:
        if len(names) == len(next((cells for i, cells in plain.items() if i > header), [])):
            return header, names
    return found[0] if found else None


def _layout(
    sample: dict[int, str], delimiter: str, named: Sequence[str], options: Options
) -> Layout:
    comment = options.comment_mark
    lines = {i: x for i, x in sample.items() if not _is_comment(x, comment)}
    rows = {i: cells for i, line in lines.items() if any(cells := _cells(line, delimiter))}
    if options.header_line:
        header: int | None = options.header_line - 1
        names = _cells(sample[options.header_line - 1].lstrip(comment), delimiter)
    elif options.header_line == 0:
        return Layout(delimiter, 0, None, len(next(iter(rows.values()), [])))
    elif named and (found := _find_header(sample, rows, delimiter, named, comment)):
        header, names = found
    elif (header := _by_shape(rows)) is not None:
        names = rows[header]
    if header is not None:
        return _fitted(Layout(delimiter, header + 1, names, len(names), header), sample, rows)
    starts = (i for i, cells in rows.items() if _is_data(cells) or all(map(is_value, cells)))
    start = next(starts, max(sample) + 1)
    return Layout(delimiter, start, None, len(rows.get(start, [])))


def _check_top(sample: dict[int, str], layout: Layout) -> None:
    """Refuse to guess where data may be taken for a title, or a title for data."""
    rows = {i: _cells(line, layout.delimiter) for i, line in sample.items()}
    for i, cells in rows.items():
        is_row = sum(map(is_number, cells)) == _filled(cells) == layout.width > 1
        if is_row and i < (layout.header or 0):
            raise ValueError(
                f"Line {i + 1} looks like data, but is above the header. "
                f"Move it, or skip it with --skip {layout.header}."
            )
    second = next((x for i, x in rows.items() if i > layout.start), None)
    if layout.names is None and second:
        for column, (cell, below) in enumerate(zip(rows[layout.start], second, strict=False), 1):
            if is_number(below) and not is_value(cell):
                raise ValueError(
                    f"Line {layout.start + 1}, column {column}: {cell!r} is not a number. Correct "
                    "it, or skip every line above the table: if this is the last of them, pass "
                    f"--skip {layout.start + 1}."
                )


def _vetted(sample: dict[int, str], layout: Layout, comment: str, trusted: bool) -> Layout:
    """Accept a header inside a comment only on good evidence, and say so."""
    if layout.header is None or not _is_comment(sample[layout.header], comment):
        return layout
    below = [line for i, line in sample.items() if i > layout.header]
    later = list(itertools.takewhile(lambda line: _is_comment(line, comment), below))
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


def _may_split_numbers(layout: Layout, data: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether, without a header to tell, the delimiter may be a mark inside numbers."""
    if layout.names is not None or layout.width < 2:
        return False
    if all(map(is_number, data)):
        return all(position(name) == 0 for name in wanted)
    words = [word for line in data for word in line.split() if "," in word]
    return layout.delimiter == "," and all(is_number(x) and x[-1] != "," for x in words)


def find_layout(lines: Sequence[str], wanted: Sequence[str], options: Options) -> Layout:
    """The layout of the table that has the `wanted` columns."""
    sample = dict(itertools.islice(((i, x) for i, x in enumerate(lines) if x.strip()), _TOP))
    delimiter, header_line, comment = options.delimiter, options.header_line, options.comment_mark
    if sample and (hint := re.fullmatch(r'"?sep=(.)"?', sample[first := min(sample)], re.I)):
        delimiter = delimiter or hint[1]  # Excel's own marker.
        del sample[first]
    if not sample:
        raise ValueError("The file is empty. Give a table with one row for each observation.")
    if header_line and header_line - 1 not in sample:
        raise ValueError(f"--header-line {header_line} is empty or not near the top of the file.")
    named = [name for name in wanted if position(name) is None or int(name.lstrip("@")) > 999]
    top = [line for i, line in sample.items() if i + 1 >= (header_line or 0)]
    layout = _layout(sample, delimiter or find_delimiter(top, named, comment), named, options)

    data = [line.strip() for i, line in sample.items() if i >= layout.start]
    if delimiter is None and _may_split_numbers(layout, data, wanted):
        if options.decimal is None:
            raise ValueError(
                f"Line {layout.start + 1}: {data[0]!r} is ambiguous: its {layout.delimiter!r} may "
                "be inside a number. Give --delimiter for columns, or --decimal for numbers."
            )
        if all(map(is_number, data)):
            layout = _layout(sample, "\t", named, options)
        elif options.decimal == ",":
            layout = _layout(sample, " ", named, options)
    if header_line is None:
        _check_top(sample, layout)
    return _vetted(sample, layout, comment, trusted=header_line is not None)

"""The wanted columns of a table in a file. No row is dropped without a word."""

import collections
import csv
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from . import codes, numerals, summaries
from .labels import read_labels
from .layout import Layout, find_column, find_layout, position, reader
from .numerals import Column
from .opening import Options, open_lines
from .summaries import Row

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


class Table(NamedTuple):
    """The wanted columns of a file.

    Attributes:
        columns: The values by the file's name for each column, in the order asked for. Numbers are
            float64, with NaN for a missing one; text is an array of objects.
        labels: The label column's cells, with None for a missing one; or None if none was wanted.
        notes: Sentences for the user, on whatever was inferred or skipped.
        lines: Each row's line in the file, counted from 1.
        levels: The cells as written, of each column that may be categorical.
        orders: The order of a column's levels, where the file declares one.
    """

    columns: dict[str, np.ndarray]
    labels: list[str | None] | None
    notes: list[str]
    lines: list[int]
    levels: dict[str, list[str | None]]
    orders: dict[str, list[str]]


def _without_comments(
    lines: list[str], layout: Layout, comment: str | None, notes: list[str]
) -> None:
    """Blank out the comments among the data."""
    mark, skipped = "#" if comment is None else comment, []
    for i in range(layout.start, len(lines) if mark else 0):
        if mark not in lines[i] or not (line := lines[i].lstrip()).startswith(mark):
            continue
        if comment is None:
            if _SPREADSHEET_ERROR.match(line):
                continue
            cells = next(reader([line], layout.delimiter))
            if (
                line[1:2] not in " #"
                and len(cells) == layout.width
                and any(map(numerals.is_number, cells))
            ):
                raise ValueError(
                    f"Line {i + 1} starts with # but looks like data. Pass --comment '#' to skip "
                    "such lines, or --comment '' to read them."
                )
        lines[i] = ""
        skipped.append(i + 1)
    if skipped:
        notes.append(
            f"Skipped {len(skipped)} comment line(s) among the data, from line {skipped[0]}."
        )


def _rows(lines: list[str], layout: Layout, least: int) -> Iterator[Row]:
    """Each row that is not empty, with the number of its line."""
    rows, done = reader(itertools.islice(lines, layout.start, None), layout.delimiter), layout.start
    try:
        for cells in rows:
            line, done = done + 1, layout.start + rows.line_num
            if done > line:
                _check_quotes(lines, layout, line, done)
            if not (cells and cells[0].strip()) and not "".join(cells).strip():
                continue
            if len(cells) != layout.width and (
                len(cells) < least or "".join(cells[layout.width :]).strip()
            ):
                raise ValueError(
                    f"Line {line} has {len(cells)} cell(s), but the table has {least} column(s): "
                    f"{lines[line - 1][:60]!r}. Correct it, or start it with '# ' to skip it."
                    + (
                        " A number with a comma needs quotes here."
                        if layout.delimiter == ","
                        else ""
                    )
                )
            yield Row(line, cells + [""] * (layout.width - len(cells)))
    except csv.Error as error:
        raise ValueError(f"Line {done + 1} cannot be read ({error}). Check its quotes.") from None


def _check_quotes(lines: list[str], layout: Layout, first: int, last: int) -> None:
    """A cell may span lines, but a stray quote must not swallow rows."""
    for line in lines[first:last]:
        cells = line.replace('"', "").split(layout.delimiter)
        opening = lines[first - 1].split(layout.delimiter)
        if min(len(cells), len(opening)) >= layout.width and any(map(numerals.is_number, cells)):
            raise ValueError(
                f"Line {first} opens a quote that runs on to line {last}, over what looks like "
                "data. Close or remove the quote."
            )


def _locate(wanted: Sequence[str], layout: Layout, notes: list[str]) -> tuple[list[int], list[str]]:
    """The place of each wanted column, and its name."""
    try:
        places = [find_column(name, layout) for name in wanted]
    except ValueError as error:  # A note on the sheet or the encoding may be the reason.
        raise ValueError(" ".join([str(error), *notes])) from None
    header = layout.names or [""] * layout.width
    return places, [
        header[i] if header[i] and header.count(header[i]) == 1 else f"column {i + 1}"
        for i in places
    ]


def _collect(
    lines: list[str], layout: Layout, places: list[int]
) -> tuple[list[list[str]], list[int], list[Row], list[Row]]:
    """The cells at each of the `places`, each row's line, and the first and last few rows."""
    named = [i for i in range(layout.width) if not layout.names or layout.names[i]]
    least = layout.needed or 1 + max(places + named)
    columns: list[list[str]] = [[] for _ in places]
    numbers: list[int] = []
    last_rows: collections.deque[Row] = collections.deque(maxlen=4 * summaries.TAIL)
    appends = [(place, column.append) for place, column in zip(places, columns, strict=True)]
    for row in _rows(lines, layout, least):
        numbers.append(row.line)
        last_rows.append(row)
        for place, append in appends:
            append(row.cells[place])
    if not numbers:
        raise ValueError("The file has no rows of data. Give one row for each observation.")
    first_rows = itertools.islice(_rows(lines, layout, least), last_rows.maxlen)
    return columns, numbers, list(first_rows), list(last_rows)


def _holds_text(column: Column, categorical: bool, keep: Sequence[str]) -> bool:
    """Unless it is declared `categorical`, it must have no number: a slip makes no category."""
    cells = {x.strip() for x in set(column.cells)}
    if all(map(numerals.is_value, cells)) and not any(map(numerals.is_missing, cells & set(keep))):
        return False
    return categorical or not any(map(numerals.is_number, cells))


def read_table(
    path: str,
    numeric: Sequence[str],
    label: str | None,
    options: Options,
    words: Mapping[str, bool] = {},
) -> Table:
    """Read some columns of a text file, a workbook or a Parquet file.

    Args:
        path: The file, which may be compressed, or `-` for standard input.
        numeric: The columns to read as numbers, each by its name or by its position from 1.
        label: A column to read as text, if any.
        options: What the user has settled. The rest is detected.
        words: Those of `numeric` that may hold text instead, each with whether it is declared
            categorical. One that is not may hold either text or numbers, but not both.

    Returns:
        The columns, with notes on how they were read.

    Raises:
        ValueError: The file is ambiguous or damaged. The message gives the line and the remedy.
    """
    wanted: Sequence[str] = [*numeric, *([] if label is None else [label])]
    lines, notes, options, orders, wanted = open_lines(path, wanted, options)
    comment = "#" if options.comment is None else options.comment
    layout = find_layout(
        lines, wanted, options.delimiter, options.decimal, options.header_line, comment
    )
    places, names = _locate(wanted, layout, notes)
    for i, place in enumerate(places[: len(numeric)]):
        if place in places[:i]:
            raise ValueError(f"Column {names[i]!r} is given twice. Use each column once.")
    if layout.names is None and options.header_line is None:
        notes.append(f"No header found, so the data start on line {layout.start + 1}.")
    elif options.header_line is None and all(position(name) is not None for name in wanted):
        notes.append(f"Line {(layout.header or 0) + 1} is taken as the header.")

    layout = layout._replace(start=max(layout.start, (options.first_line or 1) - 1))
    _without_comments(lines, layout, options.comment, notes)
    cells, numbers, first_rows, last_rows = _collect(lines, layout, places)
    columns = [Column(name, x) for name, x in zip(names, cells, strict=True)]

    def check_no_summary(measured: summaries.Measured) -> None:
        if options.last_line is None:
            summaries.check_under(last_rows, measured, lines, layout.start)
        if options.first_line is None:
            summaries.check_above(first_rows, measured, lines)

    check_no_summary([])  # By its labels, before its cells are refused for being no numbers.
    if layout.remarks:
        firsts = (
            f"{x.name!r} is column {i + 1} (first value {x.cells[0].strip()!r})"
            for i, x in zip(places, columns, strict=True)
        )
        notes.append(f"{' '.join(layout.remarks)} So {', '.join(firsts)}.")

    for column in columns:
        codes.blank_out(column, options.na, None)
    labels = None
    if label is not None:
        labels = read_labels(columns.pop(), numbers, options, notes, may_merge=True)
    texts = {
        x.name
        for name, x in zip(numeric, columns, strict=True)
        if name in words and _holds_text(x, words[name], options.keep)
    }
    figures = [x for x in columns if x.name not in texts]
    mark = options.decimal or numerals.decimal_mark(figures, numbers, layout.delimiter)
    found, levels = {}, {}
    for name, column in zip(numeric, columns, strict=True):
        if column.name not in texts:
            codes.blank_out(column, options.na, mark)
        if column.name in texts or words.get(name):
            levels[column.name] = read_labels(column, numbers, options, notes)
        if column.name in texts:
            found[column.name] = np.array(levels[column.name], object)
        else:
            values = numerals.to_numbers(column, numbers, mark, options.missing == "drop")
            found[column.name] = values

    check_no_summary(
        [(i, x) for i, x in zip(places, found.values(), strict=False) if x.dtype == float]
    )
    for name, values in found.items():
        if name not in levels:
            codes.check_no_codes(name, values, numbers, options.keep)
    return Table(found, labels, notes, numbers, levels, orders)

"""The wanted columns of a table in a file. No row is dropped without a word."""

import collections
import csv
import itertools
import re
import shlex
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from . import codes, numerals
from .layout import Layout, find_column, find_layout, position, reader
from .numerals import Column
from .opening import Options, open_lines
from .summaries import TAIL, Row, check_no_summary, notes_on_first_row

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


def _look_alikes(name: str, labels: set[str]) -> list[str]:
    """A note if two labels may be one, typed in two ways. That would split a block or a level."""
    spellings: dict[str, str] = {}
    for label in sorted(labels):
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if (other := spellings.setdefault(plain, label)) != label:
            return [
                f"Column {name!r} has both {other!r} and {label!r}, which are read as two labels. "
                "If they are one, spell them alike."
            ]
    return []


def _labels(
    column: Column, lines: Sequence[int], options: Options, notes: list[str]
) -> list[str | None]:
    """A column of text, with None for a missing value."""
    cells = [x.strip() for x in column.cells]
    absent = {x for x in set(cells) if numerals.is_missing(x)} - set(options.keep)
    if absent and options.missing != "drop":
        row = next(i for i, x in enumerate(cells) if x in absent)
        where, word = f"Line {lines[row]}, column {column.name!r}", cells[row]
        if not word:
            raise ValueError(f"{where}: the label is missing. Fill it in, or pass --missing drop.")
        raise ValueError(
            f"{where}: {word!r} is read as missing. To leave such rows out, use --missing drop. If "
            f"it is a label, pass --keep {shlex.quote(word)}."
        )
    notes += [
        f"Column {column.name!r} has {word!r} in {cells.count(word)} row(s), which is read as "
        f"missing. If it is a label, pass --keep {shlex.quote(word)}."
        for word in sorted(filter(str.isalpha, absent))
    ]
    notes += _look_alikes(column.name, set(cells) - absent)
    return [None if x in absent else x for x in cells]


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
) -> tuple[list[list[str]], list[int], list[Row]]:
    """The cells at each of the `places`, each row's line, and the last few rows whole."""
    named = [i for i in range(layout.width) if not layout.names or layout.names[i]]
    least = layout.needed or 1 + max(places + named)
    columns: list[list[str]] = [[] for _ in places]
    numbers: list[int] = []
    last_rows: collections.deque[Row] = collections.deque(maxlen=4 * TAIL)
    appends = [(place, column.append) for place, column in zip(places, columns, strict=True)]
    for row in _rows(lines, layout, least):
        numbers.append(row.line)
        last_rows.append(row)
        for place, append in appends:
            append(row.cells[place])
    if not numbers:
        raise ValueError("The file has no rows of data. Give one row for each observation.")
    return columns, numbers, list(last_rows)


def _holds_text(column: Column, categorical: bool, keep: Sequence[str]) -> bool:
    """Unless it is declared `categorical`, it must have no number: a slip makes no category."""
    cells = {x.strip() for x in set(column.cells)}
    if all(map(numerals.is_value, cells)) and not cells & set(keep):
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

    _without_comments(lines, layout, options.comment, notes)
    cells, numbers, last_rows = _collect(lines, layout, places)
    columns = [Column(name, x) for name, x in zip(names, cells, strict=True)]
    if options.last_line is None:
        check_no_summary(last_rows, [], lines, layout.start)
    if layout.remarks:
        firsts = (
            f"{x.name!r} is column {i + 1} (first value {x.cells[0].strip()!r})"
            for i, x in zip(places, columns, strict=True)
        )
        notes.append(f"{' '.join(layout.remarks)} So {', '.join(firsts)}.")

    for column in columns:
        codes.blank_out(column, options.na, None)
    labels = None if label is None else _labels(columns.pop(), numbers, options, notes)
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
            levels[column.name] = _labels(column, numbers, options, notes)
        if column.name in texts:
            found[column.name] = np.array(levels[column.name], object)
        else:
            values = numerals.to_numbers(column, numbers, mark, options.missing == "drop")
            found[column.name] = values
            notes += codes.suspect_codes(column.name, values)

    if options.last_line is None:
        measured = [
            (i, x) for i, x in zip(places, found.values(), strict=False) if x.dtype == float
        ]
        check_no_summary(last_rows, measured, lines, layout.start)
    first_row = [(x.cells[0], found[x.name]) for x in columns if found[x.name].dtype == float]
    notes += notes_on_first_row(first_row, int(numbers[0]))
    return Table(found, labels, notes, numbers, levels, orders)

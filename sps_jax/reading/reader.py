"""The wanted columns of a table in a file. No row is dropped without a word."""

import collections
import csv
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from . import codes, containers, numerals
from .layout import Layout, find_column, find_layout, position, reader
from .numerals import Column
from .text import decode_lines, read_bytes

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|average|mean|summe|gesamt):?", re.I)


class Options(NamedTuple):
    """What the user has settled; None is left to be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    comment: str | None = None
    missing: str = "raise"
    na: Sequence[str] = ()
    skip: int = 0
    sheet: str | None = None


class Table(NamedTuple):
    """The columns in the order asked for, the labels, each row's line, and notes for the user."""

    columns: dict[str, np.ndarray]
    labels: list[str | None] | None
    notes: list[str]
    lines: list[int]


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


def _rows(lines: list[str], layout: Layout, least: int) -> Iterator[tuple[int, list[str]]]:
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
            yield line, cells + [""] * (layout.width - len(cells))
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


def _check_summary(
    last_rows: Sequence[tuple[int, list[str]]], lines: list[str], start: int
) -> None:
    for line, cells in last_rows:
        for word in filter(_SUMMARY.fullmatch, map(str.strip, cells)):
            if not any(word in other for other in lines[start : last_rows[0][0] - 1]):
                raise ValueError(
                    f"Line {line} looks like a summary ({word!r}), not an observation. Remove it, "
                    "or start it with '# '. If it is an observation, give it another label."
                )


def _open(
    path: str, wanted: Sequence[str], options: Options
) -> tuple[list[str], list[str], Options]:
    """A file's lines, notes on them, and the options that its format settles."""
    delimiter = _DELIMITER_NAMES.get(options.delimiter or "", options.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter is {delimiter!r}. Give one character, 'tab' or 'space'.")
    if options.skip < 0:
        raise ValueError(f"--skip is {options.skip}. Give the number of lines to pass over.")
    data = read_bytes(path)
    if containers.is_workbook(data):
        (lines, notes), delimiter = containers.workbook_lines(data, options.sheet), "\t"
    elif options.sheet is not None:
        raise ValueError("--sheet is for a workbook, and this file is not one. Leave it out.")
    elif containers.is_parquet(data):
        lines, notes, delimiter = containers.parquet_lines(data, wanted), [], "\t"
        options = options._replace(header_line=1, comment="", decimal=options.decimal or ".")
    else:
        lines, notes = decode_lines(data, options.encoding)
    lines[: options.skip] = [""] * min(options.skip, len(lines))
    return lines, notes, options._replace(delimiter=delimiter)


def _labels(column: Column, lines: Sequence[int], allow_missing: bool) -> list[str | None]:
    labels = [None if numerals.is_missing(x) else x.strip() for x in column.cells]
    if not allow_missing and None in labels:
        raise ValueError(
            f"Line {lines[labels.index(None)]}, column {column.name!r}: the label is missing. "
            "Fill it in, or pass --missing drop."
        )
    return labels


def read_table(
    path: str,
    numeric: Sequence[str],
    label: str | None,
    options: Options,
    words: Mapping[str, bool] = {},
) -> Table:
    """Read the `numeric` columns and, as text, the `label` column.

    One that is in `words` may hold text instead: in any cell if its value there is true, and
    otherwise if it has no number at all, so that a slip of the hand makes no category.
    """
    wanted = [*numeric, *([] if label is None else [label])]
    lines, notes, options = _open(path, wanted, options)
    comment = "#" if options.comment is None else options.comment
    layout = find_layout(
        lines, wanted, options.delimiter, options.decimal, options.header_line, comment
    )
    try:
        places = [find_column(name, layout) for name in wanted]
    except ValueError as error:  # A note on the sheet or the encoding may be the reason.
        raise ValueError(" ".join([str(error), *notes])) from None
    header = layout.names or [""] * layout.width
    names = [
        header[i] if header[i] and header.count(header[i]) == 1 else f"column {i + 1}"
        for i in places
    ]
    for i, place in enumerate(places[: len(numeric)]):
        if place in places[:i]:
            raise ValueError(f"Column {names[i]!r} is given twice. Use each column once.")
    if layout.names is None and options.header_line is None:
        notes.append(f"No header found, so the data start on line {layout.start + 1}.")
    elif options.header_line is None and all(position(name) is not None for name in wanted):
        notes.append(f"Line {(layout.header or 0) + 1} is taken as the header.")

    _without_comments(lines, layout, options.comment, notes)
    least = layout.needed or 1 + max(
        places + [i for i, name in enumerate(header) if name or not layout.names]
    )
    numbers: list[int] = []
    columns = [Column(name, []) for name in names]
    appends = [(place, column.cells.append) for place, column in zip(places, columns, strict=True)]
    last_rows: collections.deque[tuple[int, list[str]]] = collections.deque(maxlen=3)
    for row in _rows(lines, layout, least):
        numbers.append(row[0])
        last_rows.append(row)
        for place, append in appends:
            append(row[1][place])
    if not numbers:
        raise ValueError("The file has no rows of data. Give one row for each observation.")
    _check_summary(last_rows, lines, layout.start)

    if layout.remarks:
        firsts = (
            f"{x.name!r} is column {i + 1} (first value {x.cells[0].strip()!r})"
            for i, x in zip(places, columns, strict=True)
        )
        notes.append(f"{' '.join(layout.remarks)} So {', '.join(firsts)}.")

    for column in columns:
        codes.blank_out(column, options.na, None)
    drop = options.missing == "drop"
    labels = None if label is None else _labels(columns.pop(), numbers, drop)
    texts = {
        x.name
        for name, x in zip(numeric, columns, strict=True)
        if name in words and not all(map(numerals.is_value, set(x.cells)))
        if words[name] or not any(map(numerals.is_number, set(x.cells)))
    }
    figures = [x for x in columns if x.name not in texts]
    mark = options.decimal or numerals.decimal_mark(figures, numbers, layout.delimiter)
    found = {}
    for column in columns:
        if column.name in texts:
            found[column.name] = np.array(_labels(column, numbers, drop), object)
        else:
            codes.blank_out(column, options.na, mark)
            found[column.name] = numerals.to_numbers(column, numbers, mark, drop)
            notes += codes.suspect_codes(column.name, found[column.name])
    return Table(found, labels, notes, numbers)

"""The wanted columns of the table in a file. No row is passed over without a word."""

import csv
import itertools
import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Literal

from ...support.cells import is_missing, is_number, is_value
from . import note, sources
from .columns import Column, check_no_codes, check_numbers, decimal_mark, find_column, parse_numbers
from .layout import Layout, find_layout, reader, split
from .summaries import check_no_summary

# A "variable" of a formula holds either numbers or text. A "category" may hold both.
Role = Literal["numbers", "variable", "category", "labels"]
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


def _blank_out_comments(lines: list[str], layout: Layout, comment: str | None) -> None:
    mark, skipped = "#" if comment is None else comment, []
    for line in range(layout.start, len(lines) if mark else 0):
        if mark not in lines[line] or not (text := lines[line].lstrip()).startswith(mark):
            continue
        if comment is None:
            if _SPREADSHEET_ERROR.match(text):
                continue
            cells = split(text, layout.delimiter)
            is_row = len(cells) == len(layout.names) and any(map(is_number, cells))
            if is_row and text[1:2] not in " #":
                raise ValueError(
                    f"Line {line} starts with # but looks like data. Pass --comment '#' to skip "
                    "such lines, or --comment '' to read them."
                )
        lines[line] = ""
        skipped.append(line)
    if skipped:
        note(f"Skipped {len(skipped)} comment line(s) among the data, from line {skipped[0]}.")


def _rows(lines: list[str], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with its line."""
    delimiter, names, start, least, _ = layout
    rows = reader(itertools.islice(lines, start, None), delimiter)
    done, width = start - 1, len(names)

    def is_row(text: str) -> bool:
        cells = text.replace('"', "").split(delimiter)
        return len(cells) >= width and any(map(is_number, cells))

    try:
        for cells in rows:
            line, done = done + 1, start - 1 + rows.line_num
            # A cell may span lines, but a stray quote must not swallow rows.
            swallows = done > line and any(map(is_row, lines[line + 1 : done + 1]))
            if swallows and lines[line].count(delimiter) >= width - 1:
                raise ValueError(
                    f"Line {line} opens a quote that runs on to line {done}, over what looks like "
                    "data. Close or remove the quote."
                )
            if not (cells and cells[0].strip()) and not "".join(cells).strip():
                continue
            if len(cells) < least or "".join(cells[width:]).strip():
                quotes = " A number with a comma needs quotes here." * (delimiter == ",")
                raise ValueError(
                    f"Line {line} has {len(cells)} cell(s), but the table has {least} column(s): "
                    f"{lines[line][:60]!r}. Correct it, start it with '# ' to skip it, or set "
                    f"--delimiter, now {delimiter!r}.{quotes}"
                )
            yield line, cells + [""] * (width - len(cells))
    except csv.Error as error:
        raise ValueError(f"Line {done + 1} cannot be read ({error}). Check its quotes.") from None


def _columns(lines: list[str], layout: Layout, wanted: Sequence[str]) -> list[Column]:
    columns: list[Column] = []
    numbers: list[int] = []
    for place in (find_column(name, layout.names) for name in wanted):
        name = layout.names[place]
        is_named = name and layout.names.count(name) == 1
        columns.append(Column(name if is_named else f"column {place + 1}", place, numbers, []))
    for line, cells in _rows(lines, layout):
        numbers.append(line)
        for column in columns:
            column.cells.append(cells[column.place])
    if not numbers:
        raise ValueError("The file has no rows of data. Give one row for each observation.")
    if layout.remarks:
        firsts = (
            f"{x.name!r} is column {x.place + 1} (first value {x.cells[0].strip()!r})"
            for x in columns
        )
        note(f"{' '.join(layout.remarks)} So {', '.join(firsts)}.")
    return columns


def _holds_text(column: Column, role: Role, keep: Sequence[str]) -> bool:
    """A variable must have no number at all: a slip of the hand makes no category."""
    if role in ("numbers", "labels"):
        return role == "labels"
    cells = {x.strip() for x in set(column.cells)}
    if all(map(is_value, cells)) and not any(map(is_missing, cells & set(keep))):
        return False
    return role == "category" or not any(map(is_number, cells))


def read_table(flags: Namespace, wanted: Sequence[str], roles: Sequence[Role]) -> list[Column]:
    """The `wanted` columns of `flags.file`, each by its name or its number, in these `roles`."""
    data = sources.read_bytes(flags.file)
    orders: dict[str, list[str]] = {}
    if data.startswith(sources.WORKBOOK):
        lines, flags.delimiter = sources.workbook_lines(data, flags.sheet), "\t"
    elif flags.sheet is not None:
        raise ValueError("--sheet is for a workbook, and this file is not one. Leave it out.")
    elif data.startswith(b"PAR1") and b"\0" in data:
        lines, wanted, orders = sources.parquet_lines(data, wanted)
        vars(flags).update(delimiter="\t", header_line=1, comment="", decimal=flags.decimal or ".")
    else:
        lines = sources.text_lines(data, flags.encoding)
    del data
    if flags.skip < 0 or (flags.last_line is not None and flags.last_line <= flags.skip):
        raise ValueError("--skip or --last-line leaves no line to read. Count the lines from 1.")
    lines = [""] * (1 + min(flags.skip, len(lines))) + lines[flags.skip : flags.last_line]

    layout = find_layout(lines, wanted, flags)
    layout = layout._replace(start=max(layout.start, flags.first_line or 0))
    _blank_out_comments(lines, layout, flags.comment)
    columns = _columns(lines, layout, wanted)
    codes = {x.strip().casefold() for x in flags.na}
    used, figures = set(), []
    for column, role in zip(columns, roles, strict=True):
        if role != "labels" and column.name in used:
            raise ValueError(f"Column {column.name!r} is given twice. Use each column once.")
        used.add(column.name)
        column.order = orders.get(column.name, ())
        if codes:
            column.cells = ["" if x.strip().casefold() in codes else x for x in column.cells]
        if not _holds_text(column, role, flags.keep):
            figures.append(column)
    mark = flags.decimal or decimal_mark(figures, layout.delimiter)
    for column in figures:
        parse_numbers(column, mark, flags.na)
    check_no_summary(lines, layout, columns, flags)  # Before its words are refused as numbers.
    for column in figures:
        check_numbers(column, mark, allow_missing=flags.missing == "drop")
    for column, role in zip(columns, roles, strict=True):
        if column.numbers is not None and role != "category":
            check_no_codes(column, flags.keep)
    return columns

"""The wanted columns of a table in a file."""

import collections
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...support.cells import is_missing, is_number, is_value
from . import codes, numerals, parquet, summaries, workbooks
from .columns import find_column, position
from .labels import read_labels
from .layout import Layout, find_layout
from .lines import read_bytes, text_lines
from .numerals import Column
from .options import Options
from .rows import Row, blank_out_comments, read_rows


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


class _Cells(NamedTuple):
    """The wanted columns as text, their places in a row, and the rows at each end of the table."""

    columns: list[Column]
    places: list[int]
    lines: list[int]
    first_rows: list[Row]
    last_rows: list[Row]


def _collect(lines: list[str], layout: Layout, wanted: Sequence[str]) -> _Cells:
    places = [find_column(name, layout.names, layout.width) for name in wanted]
    header = layout.names or [""] * layout.width
    is_named = [bool(name) and header.count(name) == 1 for name in (header[i] for i in places)]
    columns = [
        Column(header[i] if named else f"column {i + 1}", [])
        for i, named in zip(places, is_named, strict=True)
    ]
    filled = [i for i in range(layout.width) if not layout.names or layout.names[i]]
    rows = read_rows(lines, layout, least=layout.needed or 1 + max(places + filled))
    first_rows = list(itertools.islice(rows, 4 * summaries.TAIL))
    if not first_rows:
        raise ValueError("The file has no rows of data. Give one row for each observation.")
    last_rows: collections.deque[Row] = collections.deque(maxlen=len(first_rows))
    numbers = []
    appends = [(i, column.cells.append) for i, column in zip(places, columns, strict=True)]
    for row in itertools.chain(first_rows, rows):
        numbers.append(row.line)
        last_rows.append(row)
        for place, append in appends:
            append(row.cells[place])
    return _Cells(columns, places, numbers, first_rows, list(last_rows))


def _notes_on_header(
    layout: Layout, cells: _Cells, wanted: Sequence[str], options: Options
) -> list[str]:
    notes = []
    if options.header_line is None:
        if layout.header is None:
            notes.append(f"No header found, so the data start on line {layout.start + 1}.")
        elif all(position(name) is not None for name in wanted):
            notes.append(f"Line {layout.header + 1} is taken as the header.")
    if layout.remarks:
        firsts = (
            f"{x.name!r} is column {i + 1} (first value {x.cells[0].strip()!r})"
            for i, x in zip(cells.places, cells.columns, strict=True)
        )
        notes.append(f"{' '.join(layout.remarks)} So {', '.join(firsts)}.")
    return notes


def _holds_text(column: Column, categorical: bool, keep: Sequence[str]) -> bool:
    """Unless it is declared `categorical`, it must have no number: a slip makes no category."""
    cells = {x.strip() for x in set(column.cells)}
    if all(map(is_value, cells)) and not any(map(is_missing, cells & set(keep))):
        return False
    return categorical or not any(map(is_number, cells))


def _values(
    columns: Sequence[Column],
    lines: list[int],
    delimiter: str,
    may_be_text: Mapping[str, bool],
    options: Options,
    notes: list[str],
) -> tuple[dict[str, np.ndarray], dict[str, list[str | None]]]:
    """The `columns` and the `levels` of a `Table`."""
    texts = {
        x.name
        for x in columns
        if x.name in may_be_text and _holds_text(x, may_be_text[x.name], options.keep)
    }
    figures = [x for x in columns if x.name not in texts]
    mark = options.decimal or numerals.decimal_mark(figures, lines, delimiter)
    for column in figures:
        codes.blank_out(column, options.na, mark)
    values, levels = {}, {}
    for column in columns:
        if column.name in texts or may_be_text.get(column.name):
            levels[column.name] = read_labels(column, lines, options, notes)
        if column.name in texts:
            values[column.name] = np.array(levels[column.name], object)
        else:
            values[column.name] = numerals.to_numbers(
                column, lines, mark, options.missing == "drop"
            )
    return values, levels


def _table(
    lines: list[str],
    wanted: Sequence[str],
    words: Sequence[bool | None],
    options: Options,
    notes: list[str],
) -> Table:
    """`words` has an entry for each of the `wanted` columns but a last one of labels."""
    layout = find_layout(lines, wanted, options)
    layout = layout._replace(start=max(layout.start, (options.first_line or 1) - 1))
    notes += blank_out_comments(lines, layout, options)
    cells = _collect(lines, layout, wanted)
    notes += _notes_on_header(layout, cells, wanted, options)
    columns, places = cells.columns[: len(words)], cells.places[: len(words)]
    for i, place in enumerate(places):
        if place in places[:i]:
            raise ValueError(f"Column {columns[i].name!r} is given twice. Use each column once.")

    def check_no_summary(measured: summaries.Measured) -> None:
        if options.last_line is None:
            summaries.check_under(cells.last_rows, measured, lines, layout.start)
        if options.first_line is None:
            summaries.check_above(cells.first_rows, measured, lines)

    check_no_summary([])  # By its labels, before its cells are refused for being no numbers.
    for column in cells.columns:
        codes.blank_out(column, options.na, None)
    labels = None
    if len(wanted) > len(words):
        labels = read_labels(cells.columns[-1], cells.lines, options, notes, may_merge=True)
    may_be_text = {x.name: y for x, y in zip(columns, words, strict=True) if y is not None}
    values, levels = _values(columns, cells.lines, layout.delimiter, may_be_text, options, notes)
    check_no_summary(
        [(i, x) for i, x in zip(places, values.values(), strict=True) if x.dtype == float]
    )
    for name, numbers in values.items():
        if name not in levels:
            codes.check_no_codes(name, numbers, cells.lines, options.keep)
    return Table(values, labels, notes, cells.lines, levels, {})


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
    wanted = [*numeric, *([] if label is None else [label])]
    data = read_bytes(path)
    orders: dict[str, list[str]] = {}
    if workbooks.is_workbook(data):
        lines, notes = workbooks.workbook_lines(data, options.sheet)
        options = dataclasses.replace(options, delimiter="\t")
    elif options.sheet is not None:
        raise ValueError("--sheet is for a workbook, and this file is not one. Leave it out.")
    elif parquet.is_parquet(data):
        (lines, wanted, orders), notes = parquet.excerpt(data, wanted), []
        decimal = options.decimal or "."
        options = dataclasses.replace(
            options, delimiter="\t", header_line=1, comment="", decimal=decimal
        )
    else:
        lines, notes = text_lines(data, options.encoding)
    del data
    lines = lines[: options.last_line]
    lines[: options.skip] = [""] * min(options.skip, len(lines))  # The others keep their numbers.
    try:
        table = _table(lines, wanted, [words.get(name) for name in numeric], options, [*notes])
    except ValueError as error:  # The choice of the sheet or of the encoding may be the cause.
        raise ValueError(" ".join([str(error), *notes])) from None
    return table._replace(orders=orders)

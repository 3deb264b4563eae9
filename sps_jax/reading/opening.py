"""A file of any format as lines of text."""

from collections.abc import Sequence
from typing import NamedTuple

from . import containers, workbooks
from .text import decode_lines, read_bytes

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class Options(NamedTuple):
    """What the user has settled about a file. None is left to be detected.

    Attributes:
        delimiter: One character, or `tab`, `space`, `comma` or `semicolon`.
        decimal: The decimal mark, a point or a comma.
        encoding: The name of a text encoding.
        header_line: The line that holds the names, counted from 1; or 0 if there is none.
        comment: What starts a comment line; or an empty string if there are none.
        missing: `raise` to refuse a missing value, or `drop` to read it as NaN.
        na: More codes that stand for a missing value.
        skip: The number of lines to pass over at the start.
        sheet: A workbook's sheet, by its name or by its position from 1.
        last_line: The table's last line, counted from 1. With it, no summary is looked for.
        first_line: The line of its first observation. With it, none is looked for above.
        keep: Cells that are data as they stand, such as the label `None` or a far number.
    """

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    comment: str | None = None
    missing: str = "raise"
    na: Sequence[str] = ()
    skip: int = 0
    sheet: str | None = None
    last_line: int | None = None
    first_line: int | None = None
    keep: Sequence[str] = ()


class Opened(NamedTuple):
    """A file's lines, notes on them, the options that its format settles, and ordered levels.

    `wanted` says how to find the wanted columns in the lines, which may hold no others.
    """

    lines: list[str]
    notes: list[str]
    options: Options
    orders: dict[str, list[str]]
    wanted: Sequence[str]


def open_lines(path: str, wanted: Sequence[str], options: Options) -> Opened:
    """Lines that are skipped stay as empty ones, so that the others keep their numbers."""
    delimiter = _DELIMITER_NAMES.get(options.delimiter or "", options.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter is {delimiter!r}. Give one character, 'tab' or 'space'.")
    if options.skip < 0:
        raise ValueError(f"--skip is {options.skip}. Give the number of lines to pass over.")
    if options.last_line is not None and options.last_line <= options.skip:
        raise ValueError(
            f"--last-line is {options.last_line}, which leaves no line to read. Give the number of "
            "the table's last line, counted from 1."
        )
    data = read_bytes(path)
    orders: dict[str, list[str]] = {}
    if workbooks.is_workbook(data):
        (lines, notes), delimiter = workbooks.workbook_lines(data, options.sheet), "\t"
    elif options.sheet is not None:
        raise ValueError("--sheet is for a workbook, and this file is not one. Leave it out.")
    elif containers.is_parquet(data):
        lines, wanted, orders = containers.parquet_excerpt(data, wanted)
        notes, delimiter = [], "\t"
        options = options._replace(header_line=1, comment="", decimal=options.decimal or ".")
    else:
        lines, notes = decode_lines(data, options.encoding)
    lines = lines[: options.last_line]
    lines[: options.skip] = [""] * min(options.skip, len(lines))
    return Opened(lines, notes, options._replace(delimiter=delimiter), orders, wanted)

"""The rows under a table's header. None is passed over without a word."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ...support.cells import is_number
from .layout import Layout, reader
from .options import Options

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


class Row(NamedTuple):
    """A row's line in the file, counted from 1, and all of its cells."""

    line: int
    cells: list[str]


def blank_out_comments(lines: list[str], layout: Layout, options: Options) -> list[str]:
    """Empty the comment lines among the data, and return a note on them."""
    mark, skipped = options.comment_mark, []
    for i in range(layout.start, len(lines) if mark else 0):
        if mark not in lines[i] or not (line := lines[i].lstrip()).startswith(mark):
            continue
        if options.comment is None:
            if _SPREADSHEET_ERROR.match(line):
                continue
            cells = next(reader([line], layout.delimiter))
            if line[1:2] not in " #" and len(cells) == layout.width and any(map(is_number, cells)):
                raise ValueError(
                    f"Line {i + 1} starts with # but looks like data. Pass --comment '#' to skip "
                    "such lines, or --comment '' to read them."
                )
        lines[i] = ""
        skipped.append(i + 1)
    if not skipped:
        return []
    return [f"Skipped {len(skipped)} comment line(s) among the data, from line {skipped[0]}."]


def read_rows(lines: list[str], layout: Layout, least: int) -> Iterator[Row]:
    """Each row that is not empty. It must have at `least` so many cells."""
    rows, done = reader(itertools.islice(lines, layout.start, None), layout.delimiter), layout.start
    try:
        for cells in rows:
            line, done = done + 1, layout.start + rows.line_num
            if done > line:
                _check_quotes(lines, layout, line, done)
            if not (cells and cells[0].strip()) and not "".join(cells).strip():
                continue
            if len(cells) < least or "".join(cells[layout.width :]).strip():
                quotes = " A number with a comma needs quotes here." * (layout.delimiter == ",")
                raise ValueError(
                    f"Line {line} has {len(cells)} cell(s), but the table has {least} column(s): "
                    f"{lines[line - 1][:60]!r}. Correct it, start it with '# ' to skip it, or set "
                    f"--delimiter, now {layout.delimiter!r}.{quotes}"
                )
            yield Row(line, cells + [""] * (layout.width - len(cells)))
    except csv.Error as error:
        raise ValueError(f"Line {done + 1} cannot be read ({error}). Check its quotes.") from None


def _check_quotes(lines: list[str], layout: Layout, first: int, last: int) -> None:
    """A cell may span lines, but a stray quote must not swallow rows."""
    for line in lines[first:last]:
        cells = line.replace('"', "").split(layout.delimiter)
        opening = lines[first - 1].split(layout.delimiter)
        if min(len(cells), len(opening)) >= layout.width and any(map(is_number, cells)):
            raise ValueError(
                f"Line {first} opens a quote that runs on to line {last}, over what looks like "
                "data. Close or remove the quote."
            )

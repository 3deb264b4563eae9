"""Where the table is in a file: its delimiter, its header and its first row.

Only the file's `top` is searched: its first lines that are not empty, by their numbers.
"""

import csv
import itertools
import re
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ...support.cells import is_number, is_value
from .columns import fold, matches, position

_TOP = 1000  # An instrument may write hundreds of lines above its table.
_DELIMITERS = list("\t;,| ")
_UNIT = re.compile(r"(?![#<>])(1/|10\^)?[^\d+.,-].{0,30}|-+|")
_WORD = re.compile(r'"[^"]*"|\S+')
_PROSE = re.compile(
    r"of|the|and|in|on|per|for|vs\.?|versus|against|from|with|is|are|by|[(\[].*|.*[,:]", re.I
)

Lines = dict[int, str]
Rows = dict[int, list[str]]


class Layout(NamedTuple):
    """`names` are empty without a header. Data may be on the lines from `start` on.

    A row has at `least` so many cells. `remarks` say what was inferred.
    """

    delimiter: str
    names: list[str]
    start: int
    least: int
    remarks: list[str]


def reader(lines: Iterable[str], delimiter: str) -> Any:
    """A CSV reader. With a space as the delimiter, any run of blanks is one."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    ended = (line + "\n" for line in lines)  # Or a quoted cell's two lines would run together.
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def split(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(reader([line[:100_000]], delimiter), [])]


def _filled(cells: Sequence[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    return max((i for i, cell in enumerate(cells, 1) if cell), default=0)


def _is_data(cells: Sequence[str]) -> bool:
    return any(map(is_number, cells))


def _first_data(rows: Rows, after: int = 0) -> int:
    """The next line with a number; 0 if there is none."""
    return next((line for line, cells in rows.items() if line > after and _is_data(cells)), 0)


def _with_names(top: Lines, named: Sequence[str], delimiter: str, mark: str) -> Iterator[Any]:
    """Each line that has all the `named` columns, and its cells. NumPy writes them as a comment."""
    for line, text in top.items():
        if named and fold(named[0].replace('"', "")) in fold(text.replace('"', "")):
            for reading in dict.fromkeys([text.lstrip(" ").lstrip(mark), text]):
                cells = split(reading, delimiter)
                if all(matches(name, cells) for name in named):
                    yield line, cells


def _plainly(row: str) -> str:
    """A row without padding, quoted text or, if it is all numbers, decimal commas."""
    row = re.sub(r'"[^"]*"', "0", row[:2000])
    row = re.sub(r" ?([\t;,|]) ?", r"\1", re.sub(" +", " ", row.strip(" ")))
    cells = re.split(r"[\t;| ]", row)
    return row.replace(",", ".") if len(cells) > 1 and all(map(is_number, cells)) else row


def _delimiter(top: Lines, rows: list[str], named: Sequence[str], mark: str) -> str:
    """That of the last `rows`. It must split the header, so under a lone name 1,5 is a number."""
    widths = {x: [len(cells) for _, cells in _with_names(top, named, x, mark)] for x in _DELIMITERS}
    possible = [x for x in _DELIMITERS if max(widths[x], default=0) > 1]
    if len(possible) <= 1 and any(widths.values()):
        return possible[0] if possible else "\t"
    import clevercsv  # It takes as long to load as the rest takes to read 50,000 rows.

    sample = "\n".join(map(_plainly, rows[len(rows) // 2 :][-20:]))
    dialect = clevercsv.Detector().detect(sample, possible or _DELIMITERS, method="consistency")
    if dialect is None:
        raise ValueError("It is not clear what separates the columns. Give it with --delimiter.")
    return dialect.delimiter or "\t"


def _header_by_names(found: Iterable[tuple[int, list[str]]], rows: Rows) -> Any:
    """Of the lines with the names, the last above the first numbers that are about as many."""

    def rank(header: tuple[int, list[str]]) -> tuple[int, ...]:
        line, names = header
        below = rows.get(first := _first_data(rows, line), names)
        is_preamble = not first or abs(_filled(below) - _filled(names)) > 1
        return is_preamble, first or 10**9, len(below) != len(names), line not in rows, -line

    return min(found, key=rank, default=None)


def _header_by_shape(rows: Rows) -> Any:
    """A line without numbers, as wide as the first with some below any settings: `Version 2`."""
    settings: list[int] = []  # The width of each.
    lines, first = list(rows), _first_data(rows)
    for place, (line, below) in enumerate(itertools.pairwise(lines)):
        cells, width = rows[line], _filled(rows[line])
        if is_number(cells[0]) or len(settings) >= len(rows) - place:
            break
        if _is_data(cells):
            settings.append(width)
        elif settings and not any(map(is_value, cells[:width])):
            heads_rows = _is_data(rows[below]) and _filled(rows[below]) == width
            if heads_rows and (is_number(rows[below][0]) or width not in settings):
                return line, cells
    # A first row of missing values is no header.
    above = [x for x in lines if (x < first or not first) and not all(map(is_value, rows[x]))]
    if not above:
        return None
    names = rows[above[-1]]
    cells = rows.get(first, names)
    width = _filled(names) - _has_label(names, cells)
    return (above[-1], names) if _filled(cells) <= width <= len(cells) else None


def _has_label(names: Sequence[str], row: Sequence[str]) -> bool:
    """Whether a word comes before the names, as in `Data: y x`."""
    return len(names) == len(row) + 1 and names[0].endswith(":")


def _is_units(cells: Sequence[str], below: Sequence[str]) -> bool:
    """Whether a row has only words, such as m/s, over the numbers of the row `below`."""
    over = [cell for cell, number in zip(cells, below, strict=False) if is_number(number)]
    return all(map(_UNIT.fullmatch, over)) and not all(map(is_value, over))


def _under_header(top: Lines, rows: Rows, header: int, names: list[str], delimiter: str) -> Layout:
    """The layout, with the header's `names` squared with the rows below it."""
    first, start, least = _first_data(rows, header), header + 1, _filled(names)
    if not first:
        return Layout(delimiter, names, start, least, [])
    units, remarks = [line for line in rows if header < line < first], []
    if 0 < len(units) <= 2 and all(_is_units(rows[line], rows[first]) for line in units):
        remarks = [f"Skipped line {x}, which looks like units: {top[x][:60]!r}." for x in units]
        start = units[-1] + 1
    body = {line: cells for line, cells in rows.items() if line >= start}
    widths, first_cells = set(map(len, body.values())), {cells[0] for cells in body.values()}
    is_quoted = all(top[line].lstrip().startswith('"') for line in (header, *body))
    is_wider = widths == {len(names) + 1} and any(cells[-1] for cells in body.values())
    ends_early = least > 2 and least - 1 in widths
    last_cells = (x[least - 1 :] for x in body.values())
    if _has_label(names, rows[first]):
        remarks.append(f"The header's first word, {names[0]!r}, is taken as a label.")
        names, least = names[1:], least - 1
    elif is_quoted and is_wider and len(first_cells) == len(body):  # As R writes.
        remarks.append("The first column, which the header has no cell for, is taken as row names.")
        names, least = ["", *names], least + 1
    elif delimiter != " " and ends_early and not any(map(_is_data, last_cells)):
        least -= 1
        remarks.append(f"Rows may end before the last column, {names[least]!r}.")
    return Layout(delimiter, names, start, least, remarks)


def _names_columns(comment: str, mark: str, later: Sequence[str], row: str) -> bool:
    """Whether a comment's words are the names of a `row`'s cells, and not just as many.

    They are if each stands over its own cell. Otherwise they must read as a list: spaced evenly
    from the margin, with no repeat and no prose, and with only rules or units in `later` comments.
    """
    comment = comment.replace(mark, " " * len(mark), 1)
    comment = re.sub(r"^( *)\w+: +", r"\1", comment)  # A label, as in `columns: x y`.
    words, cells = ([x.span() for x in _WORD.finditer(y.expandtabs())] for y in (comment, row))
    names, gaps = comment.split(), {right[0] - left[1] for left, right in itertools.pairwise(words)}
    is_prose = any(map(_PROSE.fullmatch, names)) and 1 in gaps
    over = [[i for i, x in enumerate(cells) if x[0] < word[1] and word[0] < x[1]] for word in words]
    if not is_prose and over == [[i] for i in range(len(cells))]:
        return True
    is_even = (gaps == {1} or 1 not in gaps) and words[0][0] <= max(cells[0][1], len(mark) + 2)
    is_list = len(comment.strip().split("\t")) == len(words) or (is_even and not is_prose)
    worded = [x.replace(mark, " ", 1).split() for x in later if re.search(r"[^\W_]", x)]
    return is_list and all(len(x) == len(names) for x in [*worded, set(names), cells])


def _check_comment(top: Lines, rows: Rows, header: int, names: list[str], mark: str) -> None:
    """Among blanks, accept a header inside a comment only on good evidence."""
    first = min(line for line in rows if line > header)
    later = [text for line, text in top.items() if header < line < first]
    mark = "" if names[0].startswith(mark) else mark
    if not _names_columns(top[header], mark, later, top[first]):
        numbered = ", ".join(f"{i}: {cell}" for i, cell in enumerate(rows[first][:30], 1))
        raise ValueError(
            f"Line {header} is a comment that has those names, but its words do not line up with "
            "the columns. Give the columns by number instead, as in --y 2 --x 1. The first row is "
            f"{numbered}."
        )


def _without_header(rows: Rows, delimiter: str, *, is_known: bool) -> Layout:
    starts = (i for i, x in rows.items() if is_known or _is_data(x) or all(map(is_value, x)))
    if not (start := next(starts, 0)):
        raise ValueError("The file has no rows of data. Give one row for each observation.")
    remarks = [] if is_known else [f"No header found, so the data start on line {start}."]
    return Layout(delimiter, [""] * len(rows[start]), start, len(rows[start]), remarks)


def _check_no_title(rows: Rows, start: int) -> None:
    """Refuse to guess whether a first row with a word above a number is a title."""
    second = next((cells for line, cells in rows.items() if line > start), [])
    for column, (cell, below) in enumerate(zip(rows[start], second, strict=False), 1):
        if is_number(below) and not is_value(cell):
            raise ValueError(
                f"Line {start}, column {column}: {cell!r} is not a number. Correct it, or skip "
                f"every line above the table: if this is the last of them, pass --skip {start}."
            )


def _may_split_numbers(data: Sequence[str], delimiter: str, wanted: Sequence[str]) -> bool:
    """Whether, without a header to tell, the delimiter may be a mark inside numbers."""
    if all(map(is_number, data)):
        return all(position(name) == 0 for name in wanted)
    words = [word for line in data for word in line.split() if "," in word]
    return delimiter == "," and all(is_number(x) and x[-1] != "," for x in words)


def _layout(top: Lines, wanted: Sequence[str], flags: Namespace, given: str | None) -> Layout:
    """With the `given` delimiter, or else the one that is found."""
    mark = "#" if flags.comment is None else flags.comment
    named = [name for name in wanted if position(name) is None or int(name.lstrip("@")) > 999]
    plain = {line: x for line, x in top.items() if not (mark and x.lstrip().startswith(mark))}
    delimiter = given or _delimiter(top, list((plain or top).values()), named, mark)
    rows = {line: cells for line, x in plain.items() if any(cells := split(x, delimiter))}
    if header := flags.header_line:
        names = split(top[header].lstrip(mark), delimiter)
        return _under_header(top, rows, header, names, delimiter)

    is_absent = flags.header_line == 0
    header, names, by_names = 0, [], None
    if not is_absent:
        by_names = _header_by_names(_with_names(top, named, delimiter, mark), rows)
        header, names = by_names or _header_by_shape(rows) or (0, [])
    if header:
        layout = _under_header(top, rows, header, names, delimiter)
    else:
        layout = _without_header(rows, delimiter, is_known=is_absent)
    # A line found by its shape alone may be prose, whose comma tells nothing of the rows'.
    is_guess = not (given or by_names) and (not header or ", " in top[header])
    data = [x.strip() for line, x in plain.items() if line >= layout.start]
    if is_guess and data and layout.least > 1 and _may_split_numbers(data, delimiter, wanted):
        if flags.decimal is None:
            raise ValueError(
                f"Line {layout.start}: {data[0]!r} is ambiguous: its {delimiter!r} may be inside a "
                "number. Give --delimiter for columns, or --decimal for numbers."
            )
        if (is_one_column := all(map(is_number, data))) or flags.decimal == ",":
            return _layout(top, wanted, flags, "\t" if is_one_column else " ")
    if not header:
        if not is_absent:
            _check_no_title(rows, layout.start)
        return layout
    for line, cells in rows.items():
        if line < header and sum(map(is_number, cells)) == _filled(cells) == len(layout.names) > 1:
            raise ValueError(
                f"Line {line} looks like data, but is above the header. Move it, or skip it with "
                f"--skip {header - 1}."
            )
    if header not in rows and delimiter == " " and max(rows, default=0) > header:
        _check_comment(top, rows, header, names, mark)
    if header not in rows or not named:
        layout.remarks.insert(0, f"Line {header} is taken as the header.")
    return layout


def find_layout(lines: Sequence[str], wanted: Sequence[str], flags: Namespace) -> Layout:
    """The layout of the table that has the `wanted` columns."""
    top = dict(itertools.islice(((line, x) for line, x in enumerate(lines) if x.strip()), _TOP))
    delimiter, header = flags.delimiter, flags.header_line
    if top and (hint := re.fullmatch(r'"?sep=(.)"?', top[min(top)], re.I)):  # Excel's own marker.
        delimiter = delimiter or hint[1]
        del top[min(top)]
    if not top:
        raise ValueError("The file is empty. Give a table with one row for each observation.")
    if header and header not in top:
        raise ValueError(f"--header-line {header} is empty or not near the top of the file.")
    return _layout({i: x for i, x in top.items() if i >= (header or 0)}, wanted, flags, delimiter)

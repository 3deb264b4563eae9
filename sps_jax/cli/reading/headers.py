"""Which name belongs to which column, where a header is not simply as wide as its rows."""

import itertools
import re
from collections.abc import Sequence

from ...support.cells import is_number, is_value

_PROSE = re.compile(
    r"of|the|and|in|on|per|for|vs\.?|versus|against|from|with|is|are|by|[(\[].*|.*[,:]", re.I
)
_UNIT = re.compile(r"(?![#<>])(1/|10\^)?[^\d+.,-].{0,30}|-+|")


def _spans(line: str) -> list[tuple[int, int]]:
    return [word.span() for word in re.finditer(r'"[^"]*"|\S+', line.expandtabs())]


def comment_names_columns(line: str, mark: str, row: str, later: Sequence[str]) -> bool:
    """Whether a comment's words are the names of blank-separated columns, and not just as many.

    They are if each stands over its own column. Otherwise they must read as a list: spaced evenly
    from the margin, with no repeat and no prose, and with only rules or units below them.
    """
    line = line.replace(mark, " " * len(mark), 1) if mark else line
    line = re.sub(r"^( *)\w+: +", r"\1", line)  # A label, as in `columns: x y`.
    words, cells, names = _spans(line), _spans(row), line.split()
    gaps = [right[0] - left[1] for left, right in itertools.pairwise(words)]
    prose = any(_PROSE.fullmatch(name) for name in names) and 1 in gaps
    over = [[i for i, x in enumerate(cells) if x[0] < word[1] and word[0] < x[1]] for word in words]
    if not prose and over == [[i] for i in range(len(cells))]:
        return True
    tabbed = len(line.strip().split("\t")) == len(words)
    even = tabbed or set(gaps) == {1} or 1 not in gaps
    at_margin = tabbed or words[0][0] <= max(cells[0][1], len(mark) + 2)
    last = all(
        len(x.replace(mark, " ", 1).split()) == len(names) or not re.search(r"[^\W_]", x)
        for x in later
    )
    return even and at_margin and last and (tabbed or not prose) and len(set(names)) == len(names)


def without_label(names: list[str], widths: set[int]) -> list[str]:
    """The names without a label before them, as in `Data: y x`."""
    return names[1:] if names and names[0].endswith(":") and widths == {len(names) - 1} else names


def has_row_names(header: str, lines: Sequence[str], rows: Sequence[list[str]], width: int) -> bool:
    """Whether each row starts with a quoted name that the header has no cell for, as R writes."""
    quoted = all(line.lstrip().startswith('"') for line in (header, *lines))
    wider = all(len(cells) == width + 1 for cells in rows) and any(cells[-1] for cells in rows)
    return quoted and wider and len({cells[0] for cells in rows}) == len(rows)


def is_units(cells: Sequence[str], below: Sequence[str]) -> bool:
    """Whether a row has only words, such as m/s, over the numbers of the row `below`."""
    over = [cell for cell, number in zip(cells, below, strict=False) if is_number(number)]
    return (
        not any(map(is_number, cells))
        and all(map(_UNIT.fullmatch, over))
        and not all(map(is_value, over))
    )

"""What separates the columns of a text file."""

import re
from collections.abc import Sequence

from ...support.cells import is_number
from .columns import fold

_DELIMITERS = "\t;,| "
_ROWS = 20


def _beside_names(lines: Sequence[str], names: Sequence[str]) -> str:
    """What else the lines hold that have all the `names`. The header is one of them."""
    longest_first = sorted(map(fold, names), key=len, reverse=True)
    patterns = [re.compile(rf"(?<!\w){re.escape(name)}(?!\w)") for name in longest_first]
    rest = ""
    for line in lines:
        text = "\t".join(map(fold, line.split("\t")))
        if all(pattern.search(text) for pattern in patterns):
            for pattern in patterns:
                text = pattern.sub("_", text)
            rest += text
    return rest


def _plainly(row: str) -> str:
    """A row without padding, quoted text or, if it is all numbers, decimal commas."""
    row = re.sub(r'"[^"]*"', "0", row)
    row = re.sub(r" ?([\t;,|]) ?", r"\1", re.sub(" +", " ", row.strip(" ")))
    cells = re.split(r"[\t;| ]", row)
    return row.replace(",", ".") if len(cells) > 1 and all(map(is_number, cells)) else row


def find_delimiter(top: Sequence[str], names: Sequence[str], comment: str) -> str:
    """The delimiter of the rows at the end of a file's `top`, below any titles.

    Only what is in the header can be one, so under the lone name `y`, 1,5 is a number.
    """
    import clevercsv  # It is slow to load, and a workbook does not need it.

    header = _beside_names(top, names) if names else ""
    possible = [x for x in _DELIMITERS if not header or x in header or x in header.expandtabs()]
    rows = [x[:2000] for x in top if not (comment and x.lstrip().startswith(comment))] or list(top)
    rows = [x if "\t" in possible else x.expandtabs() for x in rows[len(rows) // 2 :][-_ROWS:]]
    sample = "\n".join(map(_plainly, rows))
    dialect = clevercsv.Detector().detect(sample, possible, method="consistency")
    if dialect is None:
        raise ValueError("It is not clear what separates the columns. Give it with --delimiter.")
    return dialect.delimiter or "\t"

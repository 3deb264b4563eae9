"""Which column a user means by a name or a number."""

import re
import unicodedata
from collections.abc import Sequence


def fold(name: str) -> str:
    """A name without what varies in how it is typed."""
    name = name.encode(errors="surrogateescape").decode(errors="replace")  # From an ASCII locale.
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def position(wanted: str) -> int | None:
    """The index meant by a column number, written 3 or @3."""
    return int(wanted.lstrip("@")) - 1 if re.fullmatch(r"@?[0-9]{1,9}", wanted) else None


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The places of a name, in any letter case if it is not there as written."""
    exact = [i for i, name in enumerate(names) if name == wanted.strip()]
    return exact or [i for i, name in enumerate(names) if fold(name) == fold(wanted)]


def find_column(wanted: str, names: Sequence[str]) -> int:
    """The index of the column that the user named or numbered. Without a header no name is set."""
    found, number = matches(wanted, names), position(wanted)
    if number is not None and 0 <= number < len(names):
        found = sorted({*found, number})
    if len(found) == 1:
        return found[0]
    if found:
        choices = " or ".join(f"@{i + 1}" for i in found)
        raise ValueError(f"{wanted!r} could be more than one column. Choose with {choices}.")
    if not any(names):
        raise ValueError(
            f"There is no column {wanted!r}: no header was found. Give a column's number, from 1 "
            f"to {len(names)}, or the header's line with --header-line."
        )
    listed = ", ".join(map(repr, names[:30]))
    raise ValueError(f"There is no column {wanted!r}. The columns are {listed}.")

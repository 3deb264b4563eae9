"""Cells as the names of blocks or of a category's levels."""

import collections
import shlex
import unicodedata
from collections.abc import Iterable, Sequence

from ...support.cells import is_missing
from .columns import fold
from .numerals import Column
from .options import Options


def _keeping(labels: Iterable[str]) -> str:
    return " ".join(f"--keep {shlex.quote(label)}" for label in labels)


def _other_spellings(labels: Iterable[str]) -> dict[str, str]:
    """The commonest spelling of each label that differs from it only as `north.` and `North` do."""
    commonest: dict[str, str] = {}
    others = {}
    for label, _ in collections.Counter(labels).most_common():
        plain = fold(label).rstrip(".")
        if commonest.setdefault(plain, label) != label:
            others[label] = commonest[plain]
    return others


def read_labels(
    column: Column,
    lines: Sequence[int],
    options: Options,
    notes: list[str],
    may_merge: bool = False,
) -> list[str | None]:
    """A column of text, with None for a missing value.

    Blocks `may_merge` where their labels look alike: splitting a block voids the level, and joining
    two does not. For a category either guess changes the model, so such labels are refused.
    """
    cells = [unicodedata.normalize("NFC", x.strip()) for x in column.cells]
    kept = {unicodedata.normalize("NFC", x) for x in options.keep}
    absent = set(filter(is_missing, set(cells))) - kept
    if absent and options.missing != "drop":
        row = next(i for i, x in enumerate(cells) if x in absent)
        where, word = f"Line {lines[row]}, column {column.name!r}", cells[row]
        if not word:
            raise ValueError(f"{where}: the label is missing. Fill it in, or pass --missing drop.")
        raise ValueError(
            f"{where}: {word!r} is read as missing. To leave such rows out, use --missing drop. If "
            f"it is a label, pass {_keeping([word])}."
        )
    notes += [
        f"Column {column.name!r} has {word!r} in {cells.count(word)} row(s), which is read as "
        f"missing. If it is a label, pass {_keeping([word])}."
        for word in sorted(filter(str.isalpha, absent))
    ]
    respelt = _other_spellings(x for x in cells if x not in absent and x not in kept)
    if respelt:
        rare, common = next(iter(respelt.items()))
        line = lines[cells.index(rare)]
        both = f"Column {column.name!r} has both {common!r} and, on line {line}, {rare!r}"
        apart = f"If they are two, pass {_keeping(list(respelt)[:10])}."
        if not may_merge:
            raise ValueError(f"{both}. If they are one level, spell them alike. {apart}")
        notes.append(f"{both}, which are read as one block. {apart}")
    return [None if x in absent else respelt.get(x, x) for x in cells]

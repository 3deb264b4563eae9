"""Rows that carry labels, as in pandas and xarray, are never paired by position against them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def row_index(source: Any) -> Any:
    """The labels of the first axis, as a pandas index; None if there are none."""
    if hasattr(source, "dims") and hasattr(source, "indexes"):
        return source.indexes.get(next(iter(source.dims), None))
    index = getattr(source, "index", None)
    return index if hasattr(index, "equals") else None


def _labels(source: Any) -> Iterator[tuple[str, Any]]:
    """Each kind of label that the rows of `source` have."""
    for part in source.values() if isinstance(source, Mapping) else [source]:
        if (index := row_index(part)) is not None:
            yield "indexes", index
        if hasattr(part, "coords") and part.dims:
            yield "first dimensions", part.dims[0]
            for name, coordinate in part.coords.items():
                if coordinate.dims == part.dims[:1]:
                    yield f"coordinates {name!r}", coordinate.to_index()


def check_aligned(**sources: Any) -> None:
    """Refuse inputs whose rows have different labels, or the same ones in another order."""
    first: dict[str, tuple[str, Any]] = {}
    for name, source in sources.items():
        for kind, labels in _labels(source):
            other, known = first.setdefault(kind, (name, labels))
            if not (labels.equals(known) if np.ndim(labels) else labels == known):
                raise ValueError(
                    f"The {kind} of {other} and {name} differ, so their rows may not belong "
                    "together. Align them (reindex, join or transpose), or pass .to_numpy() to "
                    "match by position."
                )

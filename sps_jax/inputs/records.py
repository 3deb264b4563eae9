"""The sample of a dynamic system: its output and inputs, in the order of time."""

from typing import Any

from .rows import read_tables, usable_rows
from .sample import Sample


def record_sample(y: Any, u: Any, *, blocks: Any) -> Sample:
    """The record, with the inputs for its regressors."""
    sources = {"y": y, "u": u, "blocks": blocks}
    tables = read_tables(sources)
    total = len(usable_rows(tables, sources, None))
    if u is not None:
        tables["phi"] = tables["u"]
    return Sample.of(tables, total)

"""The arguments of `fit` that come from a file."""

import dataclasses
import re
import sys
from argparse import Namespace
from typing import Any

from ..fitting.inputs import formulas
from ..fitting.inputs.formulas import Formula
from ..optional import library
from .reading.options import Options
from .reading.reader import Table, read_table


def _categories(table: Table, name: str, *, as_written: bool) -> Any:
    """A categorical column. Numerals become numbers only where that loses nothing of them."""
    values, written = table.columns[name], table.levels[name]
    value_of = {text: x for text, x in zip(written, values, strict=True) if text is not None}
    if name in table.orders:
        order = list(dict.fromkeys([*table.orders[name], *value_of]))
    elif values.dtype.kind != "f":
        return values
    else:
        distinct = len(set(value_of.values())) == len(value_of)
        restyled = any(re.search(r"^[+-]?0\d|[.,]\d*[1-9]0+$|\d{16}", text) for text in value_of)
        if distinct and not (as_written and restyled):
            return values.astype(object)  # So that a level is named 3, not 3.0.
        order = sorted(value_of, key=lambda text: (value_of[text], len(text), text))
    pandas = library("pandas", "A formula")
    return pandas.Series(pandas.Categorical(written, order))


def _formula_data(formula: Formula, table: Table, asked: list[str]) -> dict[str, Any]:
    data = {}
    for wanted, (name, values) in zip(asked, table.columns.items(), strict=True):
        uses = {within for each, within in formula.inner if each == wanted}
        only_a_label = uses == {"C"} and wanted not in formula.bare
        if name in table.levels and (only_a_label or values.dtype.kind != "f"):
            # A further argument of C() may name a level by its number.
            alone = re.search(rf"C\(\s*`?{re.escape(wanted)}`?\s*,", formula.text) is None
            data[wanted] = _categories(table, name, as_written=alone)
        else:
            data[wanted] = values.astype(object) if name in table.levels else values
    return data


def _checked_weights(table: Table, name: str) -> Any:
    weights = table.columns[name]
    if weights.dtype.kind != "f":
        raise ValueError(f"Column {name!r} holds text. Give --weights a column of numbers.")
    if (weights < 0).any():
        line = table.lines[(weights < 0).argmax()]
        raise ValueError(f"Line {line}, column {name!r}: the weight is negative. Use 0 or more.")
    return weights


def read_columns_of(
    arguments: Namespace, wanted: list[str], label: str | None = None, words: Any = None
) -> Table:
    """The `wanted` columns of the command's file. Notes on it go to standard error."""
    options = Options(**{x.name: getattr(arguments, x.name) for x in dataclasses.fields(Options)})
    table = read_table(arguments.file, wanted, label, options, words or {})
    for note in table.notes:
        print(f"sps-jax: note: {note}", file=sys.stderr)
    return table


def block_length(blocks: str | None) -> int | None:
    """The value of --blocks, if that is a length and not a column."""
    return int(blocks) if blocks and re.fullmatch(r"-?\d+", blocks) else None


def fit_arguments(arguments: Namespace) -> dict[str, Any]:
    """The data, the blocks and the weights."""
    wanted, words, formula = [arguments.y, *arguments.x], {}, None
    if arguments.formula is not None:
        if arguments.x or arguments.intercept:
            raise ValueError("--formula gives the whole model. Leave out --x and --intercept.")
        formula = formulas.parse(arguments.formula)
        wanted = formula.variables()
        words = {name: (name, "C") in formula.inner for name in wanted}
    blocks, weights = arguments.blocks, arguments.weights
    length = block_length(blocks)
    asked = wanted if weights in (None, *wanted) else [*wanted, weights]
    table = read_columns_of(arguments, asked, blocks if length is None else None, words)

    found: dict[str, Any] = {"blocks": table.labels if length is None else length}
    if weights is not None:
        found["weights"] = _checked_weights(table, list(table.columns)[asked.index(weights)])
    if formula is not None:
        return found | {"y": arguments.formula, "data": _formula_data(formula, table, asked)}
    y, *regressors = list(table.columns.items())[: len(wanted)]
    return found | {
        "y": dict([y]),
        "phi": dict(regressors) or None,
        "intercept": arguments.intercept,
    }

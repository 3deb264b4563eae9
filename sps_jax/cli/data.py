"""The arguments of `fit` that come from a file."""

import re
from argparse import Namespace
from typing import Any

import numpy as np

from ..fitting.inputs import formulas
from ..optional import library
from .reading.columns import Column, labels_of
from .reading.table import Role, read_table


def _variable(formula: formulas.Formula, name: str, column: Column, flags: Namespace) -> Any:
    """A category's numerals become numbers only where that loses nothing of them."""
    uses, numbers = formula.uses(name), column.numbers
    if numbers is not None and "C" not in uses:
        return numbers
    labels = labels_of(column, flags)
    if numbers is not None and (uses != {"C"} or name in formula.bare):
        return numbers.astype(object)  # So that a level is named 3, not 3.0.
    if column.order:
        order = list(dict.fromkeys([*column.order, *filter(None, labels)]))
    elif numbers is None:
        return np.array(labels, object)
    else:
        value_of = {text: x for text, x in zip(labels, numbers, strict=True) if text is not None}
        is_restyled = any(re.search(r"^[+-]?0\d|[.,]\d*[1-9]0+$|\d{16}", x) for x in value_of)
        # A further argument of C() may name a level by its number.
        may_be_named = re.search(rf"C\(\s*`?{re.escape(name)}`?\s*,", formula.text)
        if len(set(value_of.values())) == len(value_of) and (may_be_named or not is_restyled):
            return numbers.astype(object)
        order = sorted(value_of, key=lambda text: (value_of[text], len(text), text))
    pandas = library("pandas", "A formula")
    return pandas.Series(pandas.Categorical(labels, order))


def block_length(blocks: str | None) -> int | None:
    """The value of --blocks, if that is a length and not a column."""
    return int(blocks) if blocks and re.fullmatch(r"-?\d+", blocks) else None


def fit_arguments(flags: Namespace) -> dict[str, Any]:
    """The data, the blocks and the weights."""
    wanted, formula = [flags.y, *flags.x], None
    roles: list[Role] = ["numbers"] * len(wanted)
    if flags.formula is not None:
        if flags.x or flags.intercept:
            raise ValueError("--formula gives the whole model. Leave out --x and --intercept.")
        formula = formulas.parse(flags.formula)
        wanted = formula.variables()
        roles = ["category" if (name, "C") in formula.inner else "variable" for name in wanted]
    asked, found = list(wanted), dict[str, Any](blocks=block_length(flags.blocks))
    if flags.weights not in (None, *wanted):
        asked, roles = [*asked, flags.weights], [*roles, "numbers"]
    if has_labels := flags.blocks is not None and found["blocks"] is None:
        asked, roles = [*asked, flags.blocks], [*roles, "labels"]
    columns = read_table(flags, asked, roles)

    if has_labels:
        found["blocks"] = labels_of(columns[-1], flags, of_blocks=True)
    if flags.weights is not None:
        weights = columns[asked.index(flags.weights)]
        if weights.numbers is None:
            raise ValueError(f"Column {weights.name!r} holds text. Give --weights numbers.")
        if (is_negative := weights.numbers < 0).any():
            raise weights.refusal(is_negative.argmax(), "the weight is negative. Use 0 or more")
        found["weights"] = weights.numbers
    if formula is not None:
        pairs = zip(wanted, columns, strict=False)
        data = {name: _variable(formula, name, column, flags) for name, column in pairs}
        return found | {"y": flags.formula, "data": data}
    y, *phi = [(column.name, column.numbers) for column in columns[: len(wanted)]]
    return found | {"y": dict([y]), "phi": dict(phi) or None, "intercept": flags.intercept}

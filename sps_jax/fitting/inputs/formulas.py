"""Model formulas, through Formulaic. Only the formula is evaluated, never a name or a cell."""

import ast
import contextlib
import dataclasses
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...callables import snapshot
from ...optional import library
from ...support.cells import WRITE_DATES, is_number
from ...support.pickling import PickledByValue
from ...support.warning_filters import filtered
from . import columns
from .columns import Cells, Columns

_ALSO_NAMES = {"C", "I", "Q", "center", "days", "lag", "scale"}  # Uncalled, these are columns.
_BUILT_IN = {"abs", "bool", "float", "int", "str"}
_FAULTS = (ArithmeticError, AttributeError, LookupError, SyntaxError, TypeError, ValueError)


class _NotDatesError(ValueError):
    """A refusal by `days`, whose message needs no more explanation."""


def days(dates: Any) -> Any:
    """Dates, or text such as 2024-03-10, as days since 1970; lengths of time, in days."""
    pandas = library("pandas", "A formula")
    kind = pandas.api.types.infer_dtype(dates)
    name = getattr(dates, "name", None)
    fault = f"days() takes dates, but {'its argument' if name is None else f'column {name!r}'}"
    if dates.dtype.kind in "biuf":
        raise _NotDatesError(f"{fault} holds numbers. Use it without days().")
    if kind.startswith("timedelta"):
        return pandas.to_timedelta(dates) / np.timedelta64(1, "D")
    moments = pandas.to_datetime(dates, format="ISO8601", utc=True, errors="coerce")
    unread = np.asarray(pandas.isna(moments) & pandas.notna(dates))
    if unread.any():
        cell = np.asarray(dates, object)[unread.argmax()]
        raise _NotDatesError(f"{fault} has {cell!r}. {WRITE_DATES}.")
    return (moments - pandas.Timestamp(0, tz="UTC")) / np.timedelta64(1, "D")


def _plain(error: Exception) -> str:
    """Formulaic's message, on one line and without its colours."""
    return " ".join(re.sub(r"\x1b\[[\d;]*m|[⧛⧚]", "", str(error)).split()).rstrip(".")


def _names(expression: str) -> Iterator[tuple[str, str | None]]:
    """Each name in a Python expression, with the function that it is the argument of, if any.

    A name that is itself called has "()" for its function.
    """
    quoted = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", expression)

    def visit(node: ast.AST, within: str | None) -> Iterator[tuple[str, str | None]]:
        if isinstance(node, ast.Name):
            yield node.id, within
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                yield str(node.args[0].value), within
            yield node.func.id, "()"
            for argument in (*node.args, *node.keywords):
                yield from visit(argument, node.func.id)
        else:
            for child in ast.iter_child_nodes(node):
                yield from visit(child, "")

    return visit(ast.parse(quoted.strip(), mode="eval"), "")


def _is_column(value: Any, rows: int) -> bool:
    shape = getattr(value, "shape", ())
    return isinstance(shape, tuple) and shape[:1] == (rows,)


def _as_python_reads(name: str) -> str:
    """Python folds look-alike letters in a name, such as the micro sign into the Greek mu."""
    return unicodedata.normalize("NFKC", name)


class Formula(NamedTuple):
    """A parsed formula. It needs the columns `bare` as they are, and may use the names `inner`.

    `right` has the names of both kinds that stand after the ~.
    """

    text: str
    parsed: Any
    bare: list[str]
    inner: list[tuple[str, str | None]]
    right: set[str]

    def outside(self, scope: Mapping[str, Any], rows: int) -> dict[str, Any]:
        """The caller's functions and constants that it uses. Formulaic's own names come first.

        An array with one value for each of the `rows` is left out, as it could be in any order.
        """
        own = library("formulaic.transforms", "A formula").TRANSFORMS
        found = {x: scope[x] for x, _ in self.inner if x in scope and x not in own}
        return {x: v for x, v in found.items() if not _is_column(v, rows)}

    def variables(self, present: Sequence[str] = (), scope: Mapping[str, Any] = {}) -> list[str]:
        """The columns that it reads. A name that no column has may be a function or a constant."""
        known = {*library("formulaic.transforms", "A formula").TRANSFORMS, "days", *scope}
        known |= _BUILT_IN
        modules = ("np", "contr")
        known -= {name for name, within in self.inner if within != "()"} & _ALSO_NAMES
        inner = [
            name
            for name, within in self.inner
            if within != "()" and name not in modules and (name in present or name not in known)
        ]
        return list(dict.fromkeys(self.bare + inner))


def parse(text: str, available: Sequence[str] | None = None) -> Formula:
    """Parse `output ~ terms`. A dot among the terms stands for the `available` columns."""
    formulaic = library("formulaic", "A formula")
    context = {} if available is None else {"__formulaic_variables_available__": list(available)}
    try:
        parsed = formulaic.Formula.from_spec(text, context=context)
        sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        if not all(isinstance(side, formulaic.SimpleFormula) and len(side) for side in sides):
            raise ValueError("It needs one ~, with the output before it and terms after it")
        factors = [x for side in (parsed.lhs, parsed.rhs) for term in side for x in term.factors]
        bare = [x.expr for x in factors if x.eval_method.value == "lookup"]
        inner = [
            name for x in factors if x.eval_method.value == "python" for name in _names(x.expr)
        ]
        after = [x for term in parsed.rhs for x in term.factors]
        right = {x.expr for x in after}
        right |= {
            name for x in after if x.eval_method.value == "python" for name, _ in _names(x.expr)
        }
    except (formulaic.errors.FormulaicError, *_FAULTS) as error:
        reason = (
            "Name the columns instead of '.'" if "`.` operator" in str(error) else _plain(error)
        )
        raise ValueError(
            f"The formula {text!r} cannot be read. {reason}. An example is 'y ~ x + C(group)'; "
            "put a name with spaces in backticks."
        ) from None
    written = {_as_python_reads(x): x for x in re.findall(r"\w+", text)}
    inner = [(written.get(name, name), within) for name, within in inner]
    return Formula(text, parsed, bare, inner, right | {written.get(x, x) for x in right})


def _series(name: str, cells: Cells, bare: bool, label: bool) -> Any:
    """A column as Formulaic should see it. Numbers never pass for categories unasked."""
    pandas, values = library("pandas", "A formula"), cells.values
    if cells.categories is not None:
        seen = set(values)
        levels = [x for x in cells.categories if x in seen] or None
        return pandas.Series(pandas.Categorical(values, levels))
    if values.dtype.kind in "iuf" or (
        values.dtype.kind == "O" and all(map(columns.is_real, values))
    ):
        numbers = values.astype(np.float64)  # Powers of integers would overflow.
        if label and (numbers % 1 == 0).all():
            return pandas.Series([int(x) for x in values])
        return pandas.Series(numbers)
    sample = values if values.dtype.kind == "O" else values[:1]
    for cell in dict.fromkeys(sample) if bare else ():
        if columns.is_date(cell):
            raise ValueError(columns.date_message(name, cell))
        if values.dtype.kind != "b" and (not isinstance(cell, str) or is_number(cell)):
            raise ValueError(
                f"Column {name!r} is not numeric, but holds {cell!r}. Convert it to real numbers "
                f"or, if it holds categories, write C({name})."
            )
    return pandas.Series(values, dtype=object if values.dtype.kind == "O" else None)


@dataclasses.dataclass(frozen=True, eq=False)
class Encoder(PickledByValue):
    """A formula on its data, with the state that turns new data into the same columns."""

    formula: Formula
    cells: dict[str, Cells]
    scope: dict[str, Any]
    fitted: np.ndarray | None = None

    _callers_part = "a function or a constant in its formula"

    def is_label(self, name: str) -> bool:
        """Whether a column holds whole numbers that stand only in C(), to be named as such."""
        uses = {within for each, within in self.formula.inner if each == name}
        return uses == {"C"} and self.cells[name].values.dtype.kind in "iuO"

    def _evaluate(self, recipe: Any, cells: dict[str, Cells]) -> Any:
        formulaic, pandas = (library(x, "A formula") for x in ("formulaic", "pandas"))
        bare = self.formula.bare
        frame = pandas.DataFrame(
            {x: _series(x, part, x in bare, self.is_label(x)) for x, part in cells.items()}
        )
        for name in cells:
            alias = _as_python_reads(name)
            if alias != name and alias in cells:
                raise ValueError(f"Python reads {name!r} and {alias!r} as one name. Rename one.")
            frame[alias] = frame[name]
        try:
            with np.errstate(all="ignore"), filtered("error", formulaic.errors.DataMismatchWarning):
                return recipe.get_model_matrix(
                    frame, context={"days": days, **self.scope}, na_action="ignore"
                )
        except formulaic.errors.DataMismatchWarning as warning:
            unseen = re.search(r"\{(.*)\}", str(warning))
            raise ValueError(
                f"The new data have a category that the fit has not seen: "
                f"{unseen[1] if unseen else _plain(warning)}. Leave those rows out."
            ) from None
        except (formulaic.errors.FormulaicError, *_FAULTS) as error:
            if isinstance(error.__cause__, _NotDatesError):
                raise ValueError(str(error.__cause__)) from None
            for name, part in cells.items():
                uses = {within for each, within in self.formula.inner if each == name}
                if columns.is_date(part.values[0]) and uses - {"days", "C"}:
                    raise ValueError(columns.date_message(name, part.values[0])) from None
            raise ValueError(f"The formula cannot be evaluated. {_plain(error)}.") from None

    def tables(self) -> tuple[Columns, Columns]:
        """The output and the regressors, among which is any intercept."""
        found = self._evaluate(self.formula.parsed, self.cells)
        return self._numbers(found.lhs), self._numbers(found.rhs)

    def frozen(self, regressors: Columns) -> "Encoder":
        """With a copy of the caller's functions and constants, if that gives these `regressors`."""
        if not self.scope:
            return self
        original = dataclasses.replace(self, fitted=regressors.values)
        copied = dataclasses.replace(original, scope=snapshot(self.scope))
        with contextlib.suppress(ValueError):
            if np.array_equal(copied.tables()[1].values, regressors.values):
                return copied
        return original

    def _numbers(self, frame: Any) -> Columns:
        names = [*map(str, frame.columns)]
        parts = [columns.to_numbers(x, frame.iloc[:, i]) for i, x in enumerate(names)]
        return Columns(names, np.stack(parts, 1), True)

    def rows_for(self, parts: list[tuple[str, Any]], argument: str) -> np.ndarray:
        """The regressors of new data. They go below the old, in case a term looks at all rows."""
        fitted = self._evaluate(self.formula.parsed, self.cells).rhs
        names = [name for name in self.cells if name in self.formula.right]
        both = {}
        for name in names:
            old = self.cells[name]
            new = columns.cells_of(columns.pick(parts, name, argument, f"It needs {names}."))
            if new.missing.any():
                raise ValueError(
                    f"{argument} lacks {name!r} in row {new.missing.argmax()}. Fill it in."
                )
            if old.values.dtype.kind in "iuf" and new.values.dtype.kind == "O":
                new = Cells(columns.to_numbers(name, new.values))
            mixed = "O" in (old.values.dtype.kind, new.values.dtype.kind)
            values = [list(x.values) if mixed else x.values for x in (old, new)]
            joined = np.array(values[0] + values[1], object) if mixed else np.concatenate(values)
            both[name] = Cells(joined, None if old.categories is None else [])
        if len({len(x.values) for x in both.values()}) > 1:
            raise ValueError(
                f"The columns of {argument} differ in length. Give each the same rows."
            )
        if not both:
            return np.ones((len(parts[0][1]), 1))
        rows = self._numbers(self._evaluate(fitted.model_spec, both)).values
        before = self._numbers(fitted)
        if self.fitted is not None and not np.allclose(before.values, self.fitted, 1e-9, 0):
            raise RuntimeError(
                "The formula no longer gives the columns that were fitted: something that it reads "
                "has changed, and could not be copied. Restore that value, or fit again."
            )
        moved = ~np.isclose(rows[: len(fitted)], before.values, 1e-9, 0).all(0)
        if moved.any():
            raise ValueError(
                f"The term {before.names[moved.argmax()]!r} depends on which rows there are, so it "
                "would mean something else for new data. Use center(), scale() or a fixed number."
            )
        return rows[len(fitted) :]

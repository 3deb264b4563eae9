"""Model formulas, through Formulaic. Only the formula is evaluated, never a name or a cell."""

import ast
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ...optional import library
from ...support.cells import WRITE_DATES, is_number
from ...support.threads import filtered_warnings
from . import columns
from .columns import Columns, Parts

_ALSO_NAMES = {"C", "I", "Q", "center", "days", "lag", "scale"}  # Uncalled, these are columns.
_BUILT_IN = {"abs", "bool", "float", "int", "str"}
_FAULTS = (ArithmeticError, AttributeError, LookupError, SyntaxError, TypeError, ValueError)


def _needed(name: str) -> Any:
    return library(name, "A formula")


def days(dates: Any) -> Any:
    """Dates, or text such as 2024-03-10, as days since 1970; lengths of time, in days."""
    pandas, name = _needed("pandas"), getattr(dates, "name", None)
    fault = f"days() takes dates, but {'its argument' if name is None else f'column {name!r}'}"
    if dates.dtype.kind in "biuf":
        raise ValueError(f"{fault} holds numbers. Use it without days()")
    if pandas.api.types.infer_dtype(dates).startswith("timedelta"):
        return pandas.to_timedelta(dates) / np.timedelta64(1, "D")
    moments = pandas.to_datetime(dates, format="ISO8601", utc=True, errors="coerce")
    if len(unread := dates[pandas.isna(moments) & pandas.notna(dates)]):
        raise ValueError(f"{fault} has {next(iter(unread))!r}. {WRITE_DATES}")
    return (moments - pandas.Timestamp(0, tz="UTC")) / np.timedelta64(1, "D")


def _plain(error: Exception) -> str:
    """Formulaic's message, on one line and without its colours."""
    return " ".join(re.sub(r"\x1b\[[\d;]*m|[⧛⧚]", "", str(error)).split()).rstrip(".")


def _as_python_reads(name: str) -> str:
    """Python folds look-alike letters in a name, such as the micro sign into the Greek mu."""
    return unicodedata.normalize("NFKC", name)


def _names_in(node: ast.AST, within: str = "") -> Iterator[tuple[str, str]]:
    """Each name, with the function that it is an argument of, or with "()" if it is called.

    Formulaic's `required_variables` misses those in `center(x)` and in `(x > 7).astype(int)`.
    """
    if isinstance(node, ast.Name):
        yield node.id, within
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            yield str(node.args[0].value), within
        yield node.func.id, "()"
        for argument in (*node.args, *node.keywords):
            yield from _names_in(argument, node.func.id)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _names_in(child)


class Formula(NamedTuple):
    """A parsed formula. It needs the columns `bare` as they are, and may use the names `inner`.

    `right` has the names of both kinds that stand after the ~.
    """

    text: str
    parsed: Any
    bare: list[str]
    inner: list[tuple[str, str]]
    right: set[str]

    def uses(self, name: str) -> set[str]:
        """The functions that a name is an argument of."""
        return {within for each, within in self.inner if each == name}

    def outside(self, scope: Mapping[str, Any], rows: int) -> dict[str, Any]:
        """The caller's functions and constants that it uses. Formulaic's own names come first.

        An array with one value for each of the `rows` is left out, as it could be in any order.
        """
        names = {x for x, _ in self.inner if x in scope}
        names -= set(_needed("formulaic.transforms").TRANSFORMS)
        shapes = {x: getattr(scope[x], "shape", None) for x in names}
        columnar = {x for x, shape in shapes.items() if type(shape) is tuple and rows in shape[:1]}
        return {x: scope[x] for x in names - columnar}

    def variables(self, present: Collection[str] = (), outside: Collection[str] = ()) -> list[str]:
        """The columns that it reads. A name that no column has may be a function or a constant."""
        known = {*_needed("formulaic.transforms").TRANSFORMS, *_BUILT_IN, *outside} - _ALSO_NAMES
        values = [x for x, within in self.inner if within != "()" and x not in ("np", "contr")]
        return [*dict.fromkeys(self.bare + [x for x in values if x in present or x not in known])]


def parse(text: str, available: Sequence[str] | None = None) -> Formula:
    """Parse `output ~ terms`. A dot among the terms stands for the `available` columns."""
    formulaic = _needed("formulaic")
    context = {} if available is None else {"__formulaic_variables_available__": list(available)}
    as_written = {_as_python_reads(x): x for x in re.findall(r"\w+", text)}
    bare, inner = [], []
    try:
        parsed = formulaic.Formula.from_spec(text, context=context)
        for side in (getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)):
            if not (isinstance(side, formulaic.SimpleFormula) and len(side)):
                raise ValueError("It needs one ~, with the output before it and terms after it")
            factors = [(x.expr, x.eval_method.value) for term in side for x in term.factors]
            code = ",".join(f"({x})" for x, kind in factors if kind == "python")
            tree = ast.parse(re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", code))
            names = [(as_written.get(x, x), within) for x, within in _names_in(tree)]
            bare += [x for x, kind in factors if kind == "lookup"]
            inner += names
    except (formulaic.errors.FormulaicError, *_FAULTS) as error:
        reason = "Name the columns, for '.'" if "`.` operator" in str(error) else _plain(error)
        raise ValueError(
            f"The formula {text!r} cannot be read. {reason}. An example is 'y ~ x + C(group)'; "
            "put a name with spaces in backticks."
        ) from None
    return Formula(text, parsed, bare, inner, right={x for x, _ in factors + names})


def as_series(parts: Parts, argument: str) -> tuple[dict[str, Any], np.ndarray]:
    """The columns in pandas, with their categories but no row labels; and their missing cells."""
    pandas, found = _needed("pandas"), {}
    for name, part in parts:
        cells, levels = columns.cells_of(part), columns.levels_of(part)
        found[name] = cells if levels is None else pandas.Categorical(cells, levels or None)
    columns.check_lengths(argument, list(found.values()))
    gaps = np.column_stack([pandas.isna(x) for x in found.values()])
    return {name: pandas.Series(x, dtype=x.dtype) for name, x in found.items()}, gaps


def _typed(formula: Formula, name: str, column: Any) -> Any:
    """A column as Formulaic should see it. Numbers never pass for categories unasked."""
    if column.dtype == "category":
        return column.cat.remove_unused_categories()
    kind = column.dtype.kind
    if kind in "iuf" or (kind == "O" and all(map(columns.is_real, column))):
        numbers = column.astype(float)  # Powers of integers would overflow.
        is_label = kind != "f" and formula.uses(name) == {"C"} and not (numbers % 1).any()
        return column.map(int) if is_label else numbers
    for cell in column.unique() if name in formula.bare and kind != "b" else ():
        columns.refuse_date(name, cell)
        if not isinstance(cell, str) or is_number(cell):
            raise ValueError(
                f"Column {name!r} is not numeric, but holds {cell!r}. Convert it to real numbers "
                f"or, if it holds categories, write C({name})."
            )
    return column


class Encoder(NamedTuple):
    """A formula on the `data` of its columns, with the caller's functions and constants."""

    formula: Formula
    data: dict[str, Any]
    scope: dict[str, Any]

    @classmethod
    def of(cls, formula: Formula, data: dict[str, Any], scope: dict[str, Any]) -> Self:
        return cls(formula, {name: _typed(formula, name, x) for name, x in data.items()}, scope)

    def evaluate(self, recipe: Any) -> Any:
        errors, context = _needed("formulaic").errors, {"days": days, **self.scope}
        aliases = {_as_python_reads(x): x for x in self.data if _as_python_reads(x) != x}
        if clashes := [(x, name) for x, name in aliases.items() if x in self.data]:
            raise ValueError(f"Python reads {clashes[0]} as one name. Rename one.")
        data = self.data | {alias: self.data[name] for alias, name in aliases.items()}
        frame = _needed("pandas").DataFrame(data)
        try:
            with np.errstate(all="ignore"), filtered_warnings("error", errors.DataMismatchWarning):
                return recipe.get_model_matrix(frame, context=context, na_action="ignore")
        except errors.DataMismatchWarning as warning:
            unseen = re.sub(r".*\{(.*)\}.*", r"\1", _plain(warning))
            raise ValueError(
                f"The new data have a category that the fit has not seen: {unseen}. Leave those "
                "rows out."
            ) from None
        except (errors.FormulaicError, *_FAULTS) as error:
            for name, column in self.data.items():
                if self.formula.uses(name) - {"days", "C"}:
                    columns.refuse_date(name, column.iloc[0])
            raise ValueError(f"The formula cannot be evaluated. {_plain(error)}.") from None

    def tables(self) -> tuple[Columns, Columns]:
        """The output and the regressors, among which is any intercept."""
        found = self.evaluate(self.formula.parsed)
        return _as_columns(found.lhs), _as_columns(found.rhs)

    def rows_for(self, parts: Parts, argument: str, fitted: np.ndarray) -> np.ndarray:
        """The regressors of new data. They go below the old, in case a term looks at all rows."""
        names = [x for x in self.data if x in self.formula.right]
        if not names:
            return np.ones((len(parts[0][1]), 1))
        needed = [(x, columns.pick(parts, x, argument, f"It needs {names}.")) for x in names]
        both, gaps = as_series(needed, argument)
        if gaps.any():
            row, column = np.argwhere(gaps)[0]
            raise ValueError(f"{argument} lacks {names[column]!r} in row {row}. Fill it in.")
        for name, new in both.items():
            old = self.data[name]
            new = type(new)(columns.to_numbers(name, new.to_numpy())) if old.dtype == float else new
            joined = _needed("pandas").concat([old, new], ignore_index=True)
            both[name] = joined.astype("category") if old.dtype == "category" else joined

        again = self.evaluate(self.formula.parsed).rhs
        if again.shape != fitted.shape or not np.allclose(again, fitted, 1e-9, 0):
            raise RuntimeError(
                "The formula no longer gives the columns that were fitted: something that it reads "
                "has changed, and could not be copied. Restore that value, or fit again."
            )
        longer = self.of(self.formula, both, self.scope)
        terms, rows, _ = _as_columns(longer.evaluate(again.model_spec))
        if not (is_kept := np.isclose(rows[: len(fitted)], fitted, 1e-9, 0).all(0)).all():
            raise ValueError(
                f"The term {terms[is_kept.argmin()]!r} depends on which rows there are, so it "
                "would mean something else for new data. Use center(), scale() or a fixed number."
            )
        return rows[len(fitted) :]


def _as_columns(matrix: Any) -> Columns:
    found = [columns.to_numbers(str(name), column.to_numpy()) for name, column in matrix.items()]
    return Columns([*map(str, matrix.columns)], np.stack(found, 1))

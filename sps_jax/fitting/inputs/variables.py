"""A curve's x, and the ways in which its model can be given that."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...support.labels import check_aligned
from . import columns, matching
from .columns import Columns

# A vector, a complex one, an array with a row for each variable, or the names of a table's columns.
Form = Literal["vector", "complex", "rows"] | tuple[str, ...]


@jax.tree_util.register_pytree_node_class
class Table(dict[str, Any]):
    """Columns by name, as `table["t"]` or as `table.t`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"x has no numeric column {name!r}")
        return self[name]

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> Self:
        return cls(zip(names, values, strict=True))


class Way(NamedTuple):
    """x as the caller's own object or as arrays, and whether its `integers` stay integers."""

    container: Literal["given", "numpy", "jax"]
    integers: bool


def complex_parts(values: Any) -> tuple[Any, Any]:
    """The real and the imaginary parts, with any labels that the rows have."""
    if _is_pandas(values):
        return values.map(np.real).astype(float), values.map(np.imag).astype(float)
    return np.real(values), np.imag(values)


def _is_pandas(source: Any) -> bool:
    return hasattr(type(source), "iloc")


def _why_not_numbers(name: str, part: Any) -> str:
    try:
        columns.to_numbers(name, part)
    except ValueError as error:
        return str(error)
    return ""


def as_table(x: Any) -> tuple[Any, Form]:
    """The numbers of x, with a column for each variable, and the form in which it was given."""
    if (parts := columns.named_parts(x)) is not None:
        numeric = [(name, part) for name, part in parts if not _why_not_numbers(name, part)]
        table = dict(numeric) if 0 < len(numeric) < len(parts) else x
        return table, tuple(name for name, _ in numeric)
    if np.ndim(x) < 2 and np.iscomplexobj(x):
        real, imaginary = complex_parts(np.atleast_1d(x))
        return {"real": real, "imaginary": imaginary}, "complex"
    if np.ndim(x) < 2:
        return x, "vector"
    rows = x if isinstance(x, list | tuple) else np.asarray(x)
    variables = {  # Those from `meshgrid` are flattened, as y must be.
        f"x{i}": np.ravel(row) if np.ndim(row) > 1 else row for i, row in enumerate(rows, 1)
    }
    check_aligned(x=variables)
    return variables, "rows"


def _some_rows(x: Any, rows: np.ndarray) -> Any:
    """A copy of a Series or a table, with only the `rows` that are True."""
    if _is_pandas(x):
        return x.iloc[rows].copy()
    if rows.all():
        return copy.deepcopy(dict(x) if isinstance(x, Mapping) else x)
    cells = {name: columns.cells_of(part).values for name, part in columns.named_parts(x) or ()}
    return Table({k: v[rows] if v.shape[:1] == rows.shape else v for k, v in cells.items()})


def _as_type(column: np.ndarray, kind: type) -> np.ndarray:
    """The column in that type, if no value changes."""
    converted: np.ndarray = column.astype(kind)
    return converted if (converted == column).all() else column


@dataclasses.dataclass(frozen=True, eq=False)
class Variables:
    """The x of a curve.

    Attributes:
        numbers: Its numeric columns, in float64.
        form: How those are arranged for the model.
        types: For each of them, which of float, int and bool it was given as.
        given: A copy of a Series or a table, which SciPy would pass on as it is; otherwise None.
        outputs: How many values the model must give; None for any number.
    """

    numbers: Columns
    form: Form
    types: tuple[type, ...]
    given: Any
    outputs: int | None

    @classmethod
    def of(cls, x: Any, form: Form, numbers: Columns, rows: np.ndarray, outputs: int) -> Self:
        """`numbers` holds just those `rows` of x that are True."""
        if isinstance(form, tuple):
            given = _some_rows(x, rows)
            parts = [part for name, part in columns.named_parts(given) or () if name in form]
        elif form == "vector" and _is_pandas(x):
            parts = [given := _some_rows(x, rows)]
        else:
            return cls(numbers, form, (float,) * len(numbers.names), None, outputs)
        kinds = (columns.cells_of(part).values.dtype.kind for part in parts)
        types = tuple({"i": int, "u": int, "b": bool}.get(kind, float) for kind in kinds)
        return cls(numbers, form, types, given, outputs)

    @property
    def is_paired(self) -> bool:
        """Whether each row of x has one output. Several curves that share one x have more."""
        return self.outputs == len(self.numbers.values)

    def unusable(self) -> list[str]:
        """A sentence on each column that does not hold numbers."""
        found = (_why_not_numbers(*x) for x in columns.named_parts(self.given) or ())
        return [reason for reason in found if reason]

    def ways(self) -> list[Way]:
        """The nearest to SciPy's call first, but floats before integers, which overflow."""
        choices = [False, True] if set(self.types) != {float} else [False]
        numpy = [Way("numpy", integers) for integers in choices]
        in_jax = [Way("jax", integers) for integers in choices]
        if _is_pandas(self.given):
            return [*(Way("given", integers) for integers in choices), *numpy, *in_jax]
        given = [] if self.given is None else [Way("given", integers=True)]
        return [numpy[0], *given, *numpy[1:], *in_jax]

    def _columns(self, integers: bool) -> list[np.ndarray]:
        pairs = zip(self.numbers.values.T, self.types, strict=True)
        return [_as_type(column, kind if integers else float) for column, kind in pairs]

    def _arrays(self, integers: bool) -> Any:
        if self.form == "rows":
            return self.numbers.values.T
        found = self._columns(integers)
        if self.form == "vector":
            return found[0]
        if self.form == "complex":
            return found[0] + 1j * found[1]
        return Table(zip(self.form, found, strict=True))

    def argument(self, way: Way) -> Any:
        """What the model gets as x."""
        if way.container == "numpy":
            return self._arrays(way.integers)
        if way.container == "jax":
            return jax.tree.map(jnp.asarray, self._arrays(way.integers))
        if way.integers:
            return self.given
        if self.form == "vector":
            return self.given.astype(float)
        return self.given.astype({x: float for x in self.given.columns if str(x) in self.form})

    def like(self, source: Any) -> Self:
        """New rows, in the form and the container of these."""
        values = matching.new_rows(as_table(source)[0], self.numbers, "x")
        new = dataclasses.replace(
            self,
            numbers=self.numbers._replace(values=values),
            outputs=len(values) if self.is_paired else None,
        )
        if self.given is None or type(source) is type(self.given):
            return dataclasses.replace(new, given=None if self.given is None else source)
        arrays = new.argument(Way("numpy", integers=True))
        if self.form == "vector":
            return dataclasses.replace(new, given=type(self.given)(arrays, name=self.given.name))
        parts = matching.labelled_parts(source) or ()
        table = Table({name: matching.as_column(part) for name, part in parts} | arrays)
        if not _is_pandas(self.given):
            return dataclasses.replace(new, given=table)
        labels = [x for x in self.given.columns if str(x) in table]
        frame = type(self.given)({x: np.asarray(table[str(x)]) for x in labels})
        return dataclasses.replace(new, given=frame)

"""The sample of a curve, and the ways in which its model can be given x."""

import contextlib
import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...support import checks
from ...support.labels import check_aligned
from . import matching
from .columns import Columns, cells_of, named_parts, read_columns, to_numbers
from .rows import read_tables, usable_rows
from .sample import Sample

Form = Literal["vector", "rows", "table"]  # "rows" is an array with a row for each variable.


class Table(dict[str, Any]):
    """Columns by name, as `table["t"]` or as `table.t`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"x has no numeric column {name!r}")
        return self[name]


jax.tree_util.register_pytree_node(
    Table,
    lambda table: (table.values(), tuple[str, ...](table)),
    lambda names, values: Table(zip(names, values, strict=True)),
)


class Way(NamedTuple):
    """x as the caller's own object or as arrays, and whether its `integers` stay integers."""

    container: Literal["given", "numpy", "jax"]
    integers: bool


def _is_pandas(source: Any) -> bool:
    return hasattr(type(source), "iloc")


def _why_not_numbers(name: str, part: Any) -> str:
    try:
        to_numbers(name, part)
    except ValueError as error:
        return str(error)
    return ""


def _as_table(x: Any) -> tuple[Any, Form]:
    """The numbers of x, with a column for each variable, and the form in which it was given."""
    if (parts := named_parts(x)) is not None:
        numeric = [(name, part) for name, part in parts if not _why_not_numbers(name, part)]
        return dict(numeric) if 0 < len(numeric) < len(parts) else x, "table"
    if np.ndim(x) < 2:
        return x, "vector"
    rows = x if isinstance(x, list | tuple) else np.asarray(x)
    variables = {  # Those from `meshgrid` are flattened, as y must be.
        f"x{i}": np.ravel(row) if np.ndim(row) > 1 else row for i, row in enumerate(rows, 1)
    }
    check_aligned(x=variables)
    return variables, "rows"


def _some_rows(x: Any, rows: np.ndarray) -> Any:
    """A copy of a Series or a table, with only the `rows` that are True; None for an array."""
    if _is_pandas(x):
        return x.iloc[rows].copy()
    if (parts := named_parts(x)) is None:
        return None
    if rows.all():
        return copy.deepcopy(dict(x) if isinstance(x, Mapping) else x)
    cells = {name: cells_of(part) for name, part in parts}
    return Table({k: v[rows] if v.shape[:1] == rows.shape else v for k, v in cells.items()})


@dataclasses.dataclass(frozen=True, eq=False)
class Variables:
    """The x of a curve.

    Attributes:
        numbers: Its numeric columns, in double precision.
        form: How those are arranged for the model.
        integers: The type, int or bool, of each that was given in one of those.
        given: A copy of a Series or a table, which SciPy would pass on as it is; otherwise None.
        outputs: How many values the model must give; None for any number.
    """

    numbers: Columns
    form: Form
    integers: Mapping[str, type]
    given: Any
    outputs: int | None

    @property
    def is_paired(self) -> bool:
        """Whether each row of x has one output. Several curves that share one x have more."""
        return self.outputs == len(self.numbers.values)

    def unusable(self) -> list[str]:
        """A sentence on each column that does not hold numbers."""
        return [*filter(None, (_why_not_numbers(*x) for x in named_parts(self.given) or ()))]

    def ways(self) -> list[Way]:
        """The nearest to SciPy's call first, but floats before integers, which overflow."""
        choices = [False, True] if self.integers else [False]
        arrays = [Way(kind, integers) for kind in ("numpy", "jax") for integers in choices]
        if _is_pandas(self.given):
            return [Way("given", integers) for integers in choices] + arrays
        return arrays if self.given is None else [arrays[0], Way("given", True), *arrays[1:]]

    def argument(self, way: Way) -> Any:
        """What the model gets as x."""
        names, values, _ = self.numbers
        if way.container == "given" and way.integers:
            return self.given
        if way.container == "given" and self.form == "vector":
            return self.given.astype(values.dtype)
        if way.container == "given":
            return self.given.astype({x: float for x in self.given.columns if str(x) in names})
        table = Table(zip(names, values.T.copy(), strict=True))
        for name, kind in self.integers.items() if way.integers else ():
            if (table[name].astype(kind) == table[name]).all():  # New rows may not be whole.
                table[name] = table[name].astype(kind)
        arrays = {"vector": table[names[0]], "rows": values.T, "table": table}[self.form]
        return arrays if way.container == "numpy" else jax.tree.map(jnp.asarray, arrays)

    def like(self, source: Any) -> Self:
        """New rows, in the form and the container of these."""
        values = matching.new_rows(_as_table(source)[0], self.numbers, "x")
        outputs = len(values) if self.is_paired else None
        new = dataclasses.replace(self, numbers=self.numbers.holding(values), outputs=outputs)
        if self.given is None:
            return new
        container, arrays = type(self.given), new.argument(Way("numpy", integers=True))
        if type(source) is container:
            given = source
        elif self.form == "vector":
            given = container(arrays, name=self.given.name)
        else:
            given = Table(dict(matching.as_columns(source)) | arrays)
            if _is_pandas(self.given):
                labels = [x for x in self.given.columns if str(x) in given]
                given = container({x: np.asarray(given[str(x)]) for x in labels})
        return dataclasses.replace(new, given=given)


def _variables(x: Any, form: Form, numbers: Columns, rows: np.ndarray, outputs: int) -> Variables:
    given = _some_rows(x, rows)
    parts = [] if given is None else named_parts(given) or [(numbers.names[0], given)]
    kinds = {name: cells_of(part).dtype.kind for name, part in parts if name in numbers.names}
    integers = {name: bool if kind == "b" else int for name, kind in kinds.items() if kind in "biu"}
    return Variables(numbers.holding(numbers.values[rows]), form, integers, given, outputs)


class CurveSample(NamedTuple):
    """The rows in use, their x, and what makes the noise alike: a vector or a matrix."""

    sample: Sample
    x: Variables
    scales: np.ndarray


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """L⁻¹, where L Lᵀ is the covariance."""
    with contextlib.suppress(np.linalg.LinAlgError):
        if np.allclose(covariance, covariance.T, rtol=1e-8, atol=1e-12 * covariance.max()):
            return np.linalg.inv(np.linalg.cholesky(covariance))
    raise ValueError("sigma is a matrix, but not symmetric and positive definite. Correct it.")


def _split_sigma(sigma: Any, n: int) -> tuple[Any, np.ndarray | None]:
    """Each row's noise level, and any full covariance. One level for all changes nothing."""
    if sigma is None or np.size(sigma) == 1:
        checks.values("sigma", 1 if sigma is None else sigma, lambda x: x > 0, "positive")
        return None, None
    if np.shape(sigma) != (n, n):
        return sigma, None
    matrix = np.asarray(sigma, float)
    if np.count_nonzero(matrix) > np.count_nonzero(np.diag(matrix)):
        return None, matrix
    checks.values("sigma's diagonal", np.diag(matrix), lambda x: ~(x < 0), "positive")
    return np.sqrt(np.diag(matrix)), None


def curve_sample(x: Any, y: Any, *, sigma: Any, blocks: Any, missing: str) -> CurveSample:
    """The sample's weights are 1/sigma². An x of another length than y keeps all of its rows."""
    table, form = _as_table(x)
    if form == "rows" and len(table) == np.size(y) != len(table["x1"]):
        raise ValueError(f"x has shape {np.shape(x)}, but needs a row for each variable. Pass x.T.")
    numbers, outputs = read_columns("x", table, "x", True), read_columns("y", y, "y", True)
    sigma, covariance = _split_sigma(sigma, n := len(outputs.values))
    if covariance is not None and (np.iscomplexobj(outputs.values) or blocks is not None):
        raise ValueError(
            "Whitening by a covariance matrix mixes the rows, so they can no longer share signs "
            "as blocks or complex values must. Pass one sigma for each row."
        )
    paired = {"x": numbers} if len(numbers.values) == n else {}
    sources = {"y": y, "x": table if paired else None, "sigma": sigma, "blocks": blocks}
    tables = read_tables(sources, y=outputs, **paired)
    usable = usable_rows(tables, sources, missing)
    if not (paired or usable.all()):
        raise ValueError(
            f"y has {n} rows, but x has {len(numbers.values)}, so a missing value has no row of x "
            "to drop with it. Give x one row for each value of y."
        )
    rows = usable if paired else usable_rows({"x": numbers}, {"x": table}, missing=None)
    variables = _variables(x, form, numbers, rows, outputs=int(usable.sum()))
    sample = Sample.of(tables, usable, **({"phi": variables.numbers} if paired else {}))

    if covariance is not None:
        return CurveSample(sample, variables, _whitening(covariance[np.ix_(usable, usable)]))
    if sigma is None:
        return CurveSample(sample, variables, np.ones(sample.n))
    if not (levels := tables["sigma"].values[usable, 0]).all():
        raise ValueError("sigma has a zero, which gives a row infinite weight. Use positive ones.")
    return CurveSample(sample._replace(weights=levels**-2.0), variables, 1 / levels)

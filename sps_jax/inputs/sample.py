"""A user's arguments as checked rows of float64."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..core.labels import check_aligned
from . import columns, formulas, matching
from .columns import Cells, Columns


class Sample(NamedTuple):
    """The rows in use, of `total`. `phi` has no column for the `intercept`, which is a name."""

    y: Columns
    phi: Columns
    total: int
    intercept: str | None = None
    instruments: Columns | None = None
    blocks: np.ndarray | None = None
    weights: np.ndarray | None = None
    formula: formulas.Design | None = None

    @property
    def n(self) -> int:
        return len(self.y.values)

    @property
    def block_count(self) -> int | None:
        return None if self.blocks is None else len(np.unique(self.blocks))

    @property
    def regressors(self) -> np.ndarray:
        return self.with_intercept(self.phi).values

    def abscissa(self, estimate: np.ndarray) -> tuple[np.ndarray, str]:
        """A linear model's fitted values or, if they are all equal, the rows' numbers."""
        if not self.phi.names:
            return np.arange(1, self.n + 1), "row"
        return self.regressors @ estimate, "fitted value"

    def only_variable(self) -> tuple[str, np.ndarray] | None:
        """The name and the values of the one numeric column that all regressors are made of."""
        if self.formula is None:
            return (self.phi.names[0], self.phi.values[:, 0]) if len(self.phi.names) == 1 else None
        formula, cells = self.formula.formula, self.formula.cells
        names = [name for name in cells if name in formula.right]
        if len(names) != 1 or (names[0], "C") in formula.inner:
            return None
        values = cells[names[0]].values
        return (names[0], values) if values.dtype.kind in "iuf" else None

    def with_intercept(self, table: Columns) -> Columns:
        if self.intercept is None:
            return table
        values = np.column_stack([np.ones(len(table.values)), table.values])
        return Columns([self.intercept, *table.names], values, table.named)

    def weighted(self) -> tuple[np.ndarray, Columns, Columns | None]:
        """The outputs, regressors and instruments, with each row times the root of its weight."""
        roots = 1 if self.weights is None else np.sqrt(self.weights)[:, None]

        def scaled(table: Columns) -> Columns:
            whole = self.with_intercept(table)
            return whole._replace(values=roots * whole.values)

        psi = self.instruments and scaled(self.instruments)
        return (roots * self.y.values)[:, 0], scaled(self.phi), psi

    def regressors_for(self, source: Any, argument: str = "phi_new") -> np.ndarray:
        """New data as rows of all the regressors. None stands for the data that were fitted."""
        if source is None:
            return self.regressors if self.phi.names else self.regressors[:1]
        if self.formula is None:
            rows = matching.new_rows(source, self.phi, argument)
            return (
                self.with_intercept(self.phi._replace(values=rows)).values
                if self.phi.names
                else rows
            )
        parts = matching.labelled_parts(source)
        if not parts:
            raise ValueError(
                f"This fit has a formula, so {argument} must be a frame or a dict of columns."
            )
        check_aligned(**{argument: source if isinstance(source, Mapping) else None})
        rows = self.formula.rows_for([(x, matching.as_column(part)) for x, part in parts], argument)
        _check_defined(
            self.with_intercept(self.phi)._replace(values=rows), source, np.arange(len(rows))
        )
        return rows


def _refuse(found: np.ndarray, table: Columns, source: Any, what: str, remedy: str) -> None:
    if found.any():
        row, column = np.argwhere(found)[0]
        where = columns.row_name(source, row)
        raise ValueError(f"Column {table.names[column]!r} has {what} in {where}. {remedy}.")


def usable_rows(
    tables: dict[str, Columns], sources: dict[str, Any], missing: str | None
) -> np.ndarray:
    """Which rows have no missing value. `missing` says if the others may go; None if none can."""
    if missing not in ("raise", "drop", None):
        raise ValueError(f'missing is {missing!r}. Use "raise" or "drop".')
    first = next(iter(tables))
    usable = np.ones(len(tables[first].values), bool)
    for argument, table in tables.items():
        if len(table.values) != len(usable):
            raise ValueError(
                f"{first} has {len(usable)} rows, but {argument} has {len(table.values)}. "
                "Give both one row for each observation."
            )
        absent, source = np.isnan(table.values), sources[argument]
        _refuse(np.isinf(table.values), table, source, "inf", "Correct or remove that row")
        if argument in ("weights", "sigma"):
            _refuse(
                table.values < 0, table, source, "a negative value", f"Use {argument} of 0 or more"
            )
        if missing != "drop":
            remedy = "Fill it in" + (', or pass missing="drop"' if missing else "")
            _refuse(absent, table, source, "a missing value (NaN)", remedy)
        usable &= ~absent.any(1)
    return usable


def _check_defined(table: Columns, source: Any, places: np.ndarray) -> None:
    undefined = np.argwhere(~np.isfinite(table.values))
    if len(undefined):
        row, column = undefined[0]
        raise ValueError(
            f"The term {table.names[column]!r} is {table.values[row, column]} in "
            f"{columns.row_name(source, places[row])}. Remove that row, or change the term."
        )


def read_tables(sources: dict[str, Any], total: int | None = None) -> dict[str, Columns]:
    """Each argument that is given, as a table. `blocks` comes last, when the length is known."""
    check_aligned(**sources)
    stems = {"phi": "x", "instruments": "z"}
    tables = {
        name: columns.read_columns(name, source, stems.get(name, name))
        for name, source in sources.items()
        if (source is not None or name == "y") and name not in ("blocks", "data")
    }
    for name in {"y", "weights", "sigma"} & set(tables):
        if (width := len(tables[name].names)) != 1:
            remedy = "Fit one output at a time" if name == "y" else "Give one value for each row"
            raise ValueError(f"{name} has {width} columns. {remedy}.")
    if sources.get("blocks") is not None:
        tables["blocks"] = columns.read_blocks(
            sources["blocks"], total or len(next(iter(tables.values())).values)
        )
    return tables


def kept_rows(tables: dict[str, Columns], usable: np.ndarray) -> dict[str, Columns]:
    """The tables, without the rows that are not `usable`."""
    return {name: table._replace(values=table.values[usable]) for name, table in tables.items()}


def assemble(tables: dict[str, Columns], total: int, intercept: str | None = None) -> Sample:
    """A sample from tables whose rows are all usable."""
    phi = tables.get("phi", Columns([], np.empty((len(tables["y"].values), 0)), False))
    psi = tables.get("instruments")
    if psi is not None and len(psi.names) != len(phi.names):
        raise ValueError(
            f"instruments has {len(psi.names)} columns and phi has {len(phi.names)}. Pass one "
            "for each; a regressor that is independent of the noise is its own instrument."
        )
    blocks = tables["blocks"].values[:, 0].astype(int) if "blocks" in tables else None
    weights = tables["weights"].values[:, 0] if "weights" in tables else None
    return Sample(tables["y"], phi, total, intercept, psi, blocks, weights)


def _look_up(sources: dict[str, Any], parts: list[tuple[str, Any]] | None) -> dict[str, Any]:
    """`blocks` and `weights` may name a column of the data."""
    found = dict(sources)
    for name in ("blocks", "weights"):
        if isinstance(sources[name], str):
            if parts is None:
                raise ValueError(
                    f"{name} names a column, {sources[name]!r}. Pass its table as data=."
                )
            found[name] = columns.pick(parts, sources[name], "data")
    return found


def from_columns(y: Any, phi: Any, data: Any, intercept: bool, missing: str, **more: Any) -> Sample:
    """The sample of `fit(y, phi, ...)`. `more` are its instruments, blocks and weights."""
    sources = _look_up({"y": y, "phi": phi, **more}, columns.named_parts(data))
    tables = read_tables(sources)
    usable = usable_rows(tables, sources, missing)
    name = "intercept" if intercept else "mean" if phi is None else None
    return assemble(kept_rows(tables, usable), len(usable), name)


def from_formula(
    text: str, data: Any, scope: Mapping[str, Any], missing: str, **more: Any
) -> Sample:
    """The sample of `fit(formula, data=...)`. `scope` has the caller's functions and constants."""
    parts = columns.named_parts(data)
    if not parts:
        raise ValueError("A formula needs data=, which is a frame or a dict of named columns.")
    sources, present = _look_up({"data": data, **more}, parts), [name for name, _ in parts]
    reserved = [x for x in more.values() if isinstance(x, str)]
    formula = formulas.parse(text, [name for name in present if name not in reserved])
    known = formula.outside(scope)
    cells = {
        x: columns.cells_of(columns.pick(parts, x, "data"))
        for x in formula.variables(present, known)
    }
    if (
        not cells
        or len({x.values.shape for x in cells.values()}) > 1
        or any(x.values.ndim != 1 or not len(x.values) for x in cells.values())
    ):
        raise ValueError("The formula's columns must be equally long, with one value for each row.")
    gaps = np.stack([np.where(x.missing, np.nan, 0) for x in cells.values()], 1)
    tables = {"data": Columns(list(cells), gaps, True), **read_tables(sources, len(gaps))}
    usable = usable_rows(tables, sources, missing)
    if not usable.any():
        raise ValueError(
            "Too few rows: every one has a missing value. Leave out the column that lacks them."
        )

    design = formulas.Design(
        formula, {x: Cells(c.values[usable], c.categories) for x, c in cells.items()}, known
    )
    y, phi = design.tables()
    if len(y.names) != 1:
        raise ValueError(
            f"The formula's left side gives the columns {y.names}. Fit one numeric output."
        )
    for table in (y, phi):
        _check_defined(table, data, np.flatnonzero(usable))
    constant = phi.names[0] == "Intercept" and (phi.values[:, 0] == 1).all()
    phi = Columns(phi.names[1:], phi.values[:, 1:], True) if constant else phi
    tables = kept_rows(tables, usable) | {"y": y, "phi": phi}
    return assemble(tables, len(usable), "Intercept" if constant else None)._replace(formula=design)

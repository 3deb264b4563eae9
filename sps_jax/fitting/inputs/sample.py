"""A user's arguments as checked rows of float64."""

from typing import Any, NamedTuple, Self

import numpy as np

from ...support.labels import check_aligned
from . import formulas, matching
from .columns import Columns, row_name


def check_defined(table: Columns, source: Any, places: np.ndarray) -> None:
    """Refuse a formula's term that is not finite. `places` are the rows' positions in `source`."""
    if not np.isfinite(table.values).all():
        row, column = np.argwhere(~np.isfinite(table.values))[0]
        raise ValueError(
            f"The term {table.names[column]!r} is {table.values[row, column]} in "
            f"{row_name(source, places[row])}. Remove that row, or change the term."
        )


class Sample(NamedTuple):
    """The rows in use. `phi` has no column for the `intercept`, which is a name."""

    y: Columns
    phi: Columns
    dropped: int
    intercept: str | None = None
    instruments: Columns | None = None
    blocks: np.ndarray | None = None
    weights: np.ndarray | None = None
    formula: formulas.Encoder | None = None

    @property
    def n(self) -> int:
        return len(self.y.values)

    @property
    def counted(self) -> np.ndarray:
        """Which rows are observations. One of weight zero only keeps the others' signs in place."""
        return np.ones(self.n, bool) if self.weights is None else self.weights > 0

    @property
    def observations(self) -> int:
        return int(self.counted.sum())

    @property
    def block_count(self) -> int | None:
        return None if self.blocks is None else len(np.unique(self.blocks[self.counted]))

    @property
    def regressors(self) -> np.ndarray:
        return self.with_intercept(self.phi).values

    @property
    def outputs(self) -> np.ndarray:
        """y. A curve's may be complex."""
        return self.y.values[:, 0]

    def only_variable(self) -> tuple[str, np.ndarray] | None:
        """The name and the values of the one real column that all regressors are made of."""
        found = list(zip(self.phi.names, self.phi.values.T, strict=True))
        if self.formula is not None:
            formula, data, _ = self.formula
            found = [(x, data[x].to_numpy()) for x in data if x in formula.right]
            if any("C" in formula.uses(x) or data[x].dtype == "category" for x, _ in found):
                return None
        return found[0] if len(found) == 1 and found[0][1].dtype.kind in "iuf" else None

    def with_intercept(self, table: Columns) -> Columns:
        if self.intercept is None:
            return table
        values = np.column_stack([np.ones(len(table.values)), table.values])
        return Columns([self.intercept, *table.names], values, table.named)

    def weighted(self, loss: str = "squared") -> tuple[np.ndarray, Columns, Columns | None]:
        """The outputs, regressors and instruments, scaled so that the loss is Σwr² or Σw|r|."""
        weights = np.ones(self.n) if self.weights is None else self.weights
        scales = (np.sqrt(weights) if loss == "squared" else weights)[:, None]

        def scaled(table: Columns) -> Columns:
            whole = self.with_intercept(table)
            return whole.holding(scales * whole.values)

        psi = None if self.instruments is None else scaled(self.instruments)
        return (scales * self.y.values)[:, 0], scaled(self.phi), psi

    @classmethod
    def of(
        cls, tables: dict[str, Columns], rows: np.ndarray, intercept: Any = None, **kept: Columns
    ) -> Self:
        """These `rows` of the tables. The `kept` tables have no others."""
        total = len(next(iter(tables.values())).values)
        kept = {name: table.holding(table.values[rows]) for name, table in tables.items()} | kept
        y, instruments = kept["y"], kept.get("instruments")
        phi = kept.get("phi", Columns([], y.values[:, :0].real, named=False))
        if instruments is not None and len(instruments.names) != len(phi.names):
            raise ValueError(
                f"instruments has {len(instruments.names)} columns and phi has {len(phi.names)}. "
                "Pass one for each; a regressor that is independent of the noise is its own "
                "instrument."
            )
        blocks = kept["blocks"].values[:, 0].astype(int) if "blocks" in kept else None
        weights = kept["weights"].values[:, 0] if "weights" in kept else None
        return cls(y, phi, total - len(y.values), intercept, instruments, blocks, weights)

    def regressors_for(self, source: Any, argument: str = "phi_new") -> np.ndarray:
        """New data as rows of all the regressors. None stands for the data that were fitted."""
        if source is None:
            return self.regressors if self.phi.names else self.regressors[:1]
        if self.formula is None:
            rows = matching.new_rows(source, self.phi, argument)
            return self.with_intercept(self.phi.holding(rows)).values if self.phi.names else rows
        if not (parts := matching.as_columns(source)):
            raise ValueError(f"This fit has a formula, so {argument} must be a frame or a dict.")
        check_aligned(**{argument: source})
        fitted = self.with_intercept(self.phi)
        rows = self.formula.rows_for(parts, argument, fitted.values)
        check_defined(fitted.holding(rows), source, np.arange(len(rows)))
        return rows

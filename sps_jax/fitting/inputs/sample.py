"""A user's arguments as checked rows of float64."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from ...support.labels import check_aligned
from . import formulas, matching
from .columns import Columns
from .rows import check_defined


class Sample(NamedTuple):
    """The rows in use, of `total`. `phi` has no column for the `intercept`, which is a name."""

    y: Columns
    phi: Columns
    total: int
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

    @property
    def dropped(self) -> int:
        return self.total - self.n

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

    def weighted(self, loss: str = "squared") -> tuple[np.ndarray, Columns, Columns | None]:
        """The outputs, regressors and instruments, scaled so that the loss is Σwr² or Σw|r|."""
        weights = np.ones(self.n) if self.weights is None else self.weights
        scales = (np.sqrt(weights) if loss == "squared" else weights)[:, None]

        def scaled(table: Columns) -> Columns:
            whole = self.with_intercept(table)
            return whole._replace(values=scales * whole.values)

        psi = None if self.instruments is None else scaled(self.instruments)
        return (scales * self.y.values)[:, 0], scaled(self.phi), psi

    @classmethod
    def of(cls, tables: dict[str, Columns], total: int, intercept: str | None = None) -> Self:
        """The sample in tables whose rows are all usable."""
        y, instruments = tables["y"], tables.get("instruments")
        phi = tables.get("phi", Columns([], np.empty((len(y.values), 0)), named=False))
        if instruments is not None and len(instruments.names) != len(phi.names):
            raise ValueError(
                f"instruments has {len(instruments.names)} columns and phi has {len(phi.names)}. "
                "Pass one for each; a regressor that is independent of the noise is its own "
                "instrument."
            )
        return cls(
            y=y,
            phi=phi,
            total=total,
            intercept=intercept,
            instruments=instruments,
            blocks=tables["blocks"].values[:, 0].astype(int) if "blocks" in tables else None,
            weights=tables["weights"].values[:, 0] if "weights" in tables else None,
        )

    def regressors_for(self, source: Any, argument: str = "phi_new") -> np.ndarray:
        """New data as rows of all the regressors. None stands for the data that were fitted."""
        if source is None:
            return self.regressors if self.phi.names else self.regressors[:1]
        if self.formula is None:
            rows = matching.new_rows(source, self.phi, argument)
            if not self.phi.names:
                return rows
            return self.with_intercept(self.phi._replace(values=rows)).values
        parts = matching.labelled_parts(source)
        if not parts:
            raise ValueError(
                f"This fit has a formula, so {argument} must be a frame or a dict of columns."
            )
        check_aligned(**{argument: source if isinstance(source, Mapping) else None})
        rows = self.formula.rows_for([(x, matching.as_column(part)) for x, part in parts], argument)
        terms = self.with_intercept(self.phi)._replace(values=rows)
        check_defined(terms, source, np.arange(len(rows)))
        return rows

"""The result of `fit`, and its presentation."""

import contextlib
import dataclasses
import html
import textwrap
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import files
from ..core.checks import Data, is_traced
from ..core.regions import Ellipsoid, Region
from ..core.scalar import Interval
from ..kernels.platform import true_float64
from ..tables import columns
from ..tables.columns import Columns


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Float64Region(Region):
    """A region that answers in float64, as NumPy arrays, whatever JAX's x64 flag is."""

    def _in_float64(self, method: Callable[..., Any], *points: Data) -> Any:
        traced = is_traced([self.estimate, points])  # Then the caller's precision rules.
        with contextlib.nullcontext() if traced else true_float64():
            result = method(Region(**vars(jax.tree.map(jnp.asarray, self))), *points)
        return result if traced else jax.tree.map(np.asarray, result)

    def contains(self, theta: Data) -> Any:
        return self._in_float64(Region.contains, theta)

    def p_value(self, theta: Data) -> Any:
        return self._in_float64(Region.p_value, theta)

    def ellipsoid(self) -> Ellipsoid:
        return self._in_float64(Region.ellipsoid)

    def extent(self, direction: Data) -> Interval:
        return self._in_float64(Region.extent, direction)


def _json_number(value: float) -> float | str:
    return value if np.isfinite(value) else "Infinity" if value > 0 else "-Infinity"


def _printable(name: str) -> str:
    return "".join(x if x.isprintable() else " " for x in name)


def _figures(estimate: float, lower: float, upper: float) -> list[str]:
    """The three numbers, with enough digits to show the width to about four."""
    digits = 10 if lower == upper else 5
    if 0 < upper - lower < np.inf:
        digits = int(np.clip(5.5 + np.log10(max(abs(lower), abs(upper)) / (upper - lower)), 5, 17))
    return [f"{x:.{digits}g}" for x in (estimate, lower, upper)]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates and intervals, one entry for each of `names`. The intercept comes first.

    `n` rows were used and `dropped` left out. `notes` explain anything unusual.
    """

    names: list[str]
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    region: Region
    m: int
    q: int
    n: int
    dropped: int
    notes: list[str]
    _y: Columns
    _phi: Columns
    _blocks: int | None
    _instrumented: bool

    @property
    def confidence(self) -> float:
        """The probability 1 - q/m that the region holds the true parameters."""
        return (self.m - self.q) / self.m

    def predict(self, phi_new: Any = None) -> Interval:
        """The confidence band for the regression function φθ, holding at all rows at once.

        It is not a prediction interval: a new observation also has noise. Pass columns as to
        `fit`, without the intercept's; named columns are matched by name.
        """
        rows = self._new_rows(phi_new)
        if not np.isfinite(rows).all():
            row = np.argwhere(~np.isfinite(rows))[0, 0]
            raise ValueError(f"phi_new has NaN or inf in row {row}. Correct or remove that row.")
        if rows.shape[1] < len(self.names):
            rows = np.column_stack([np.ones(len(rows)), rows])
        return self.region.extent(rows)

    def _new_rows(self, phi_new: Any) -> np.ndarray:
        wanted = self._phi.names
        if phi_new is None:
            return self._phi.values if wanted else np.empty((1, 0))
        if np.isscalar(phi_new):
            phi_new = [phi_new]
        if self._phi.named and (hasattr(phi_new, "columns") or isinstance(phi_new, dict)):
            by_name = {str(name): name for name in getattr(phi_new, "columns", phi_new)}
            if absent := [name for name in wanted if name not in by_name]:
                raise ValueError(f"phi_new has no column {absent[0]!r}. It needs {wanted}.")
            phi_new = {name: phi_new[by_name[name]] for name in wanted}
        elif self._phi.named and len(wanted) > 1 and hasattr(phi_new, "reindex"):
            phi_new = phi_new.rename(index=str).reindex(wanted)  # One row of a data frame.
        rows = columns.read_columns("phi_new", phi_new, "x").values
        if rows.shape == (len(wanted), 1):
            rows = rows.T
        if rows.shape[1] != max(len(wanted), 1):
            raise ValueError(
                f"phi_new has {rows.shape[1]} column(s), but the fit has {wanted}. "
                "Pass those columns, without one for the intercept."
            )
        return rows

    def p_value(self, theta: Any) -> np.ndarray:
        """The exact p-value for the hypothesis that the parameters, all together, are `theta`."""
        points = np.asarray(theta, np.float64)
        if len(self.names) == 1 and points.shape[-1:] != (1,):
            points = points[..., None]
        return np.asarray(self.region.p_value(points))[()]

    def _facts(self) -> list[tuple[str, str]]:
        facts = [
            ("Dep. variable", _printable(self._y.names[0])),
            ("Method", "instrumental variables" if self._instrumented else "least squares"),
            ("No. observations", str(self.n)),
            ("Confidence", f"{100 * self.confidence:.10g} % (m = {self.m}, q = {self.q})"),
        ]
        return facts + ([] if self._blocks is None else [("No. blocks", str(self._blocks))])

    def _table(self) -> list[list[str]]:
        rows = zip(self.names, self.estimate, self.lower, self.upper, strict=True)
        body = [[_printable(name), *_figures(*numbers)] for name, *numbers in rows]
        return [["", "coef", "[lower", "upper]"], *body]

    def _sentences(self) -> list[str]:
        noise = "the noise is" if self._blocks is None else "the blocks of noise are"
        level = "The level is exact"
        if len(self.names) > 1:
            level = (
                "The intervals hold together, at a level of at least, not exactly, "
                f"{100 * self.confidence:.10g} %,"
            )
        return [f"{level} if {noise} independent and symmetric about zero.", *self.notes]

    def summary(self) -> str:
        """The result as a table of text."""
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            name.ljust(max(widths[0], 16))
            + "".join(x.rjust(max(w + 2, 16)) for x, w in zip(rest, widths[1:], strict=True))
            for name, *rest in table
        ]
        size = len(lines[0])
        return "\n".join(
            [
                "Sign-Perturbed Sums".center(size).rstrip(),
                "=" * size,
                *(f"{name + ':':<20}{value}" for name, value in self._facts()),
                "=" * size,
                lines[0],
                "-" * size,
                *lines[1:],
                "=" * size,
                *(textwrap.fill(sentence, size) for sentence in self._sentences()),
            ]
        )

    __repr__ = summary

    def _repr_html_(self) -> str:
        def cells(tag: str, texts: Any, side: str) -> str:
            # The span stops a notebook from reading $...$ as mathematics.
            safe = (html.escape(x).replace("$", "<span>$</span>") for x in texts)
            return "".join(
                f'<{tag} style="text-align:{side};padding:2px 12px">{x}</{tag}>' for x in safe
            )

        def row(texts: Any, tag: str = "td") -> str:
            return f"<tr>{cells('th', texts[:1], 'left')}{cells(tag, texts[1:], 'right')}</tr>"

        head, *body = self._table()
        return (
            '<div class="tex2jax_ignore mathjax_ignore"><table>'
            f"<caption>Sign-Perturbed Sums</caption>{''.join(map(row, self._facts()))}</table>"
            f"<table><thead>{row(head, 'th')}</thead>{''.join(map(row, body))}</table>"
            f"{''.join(cells('p', [x], 'left') for x in self._sentences())}</div>"
        )

    def _columns(self) -> dict[str, list[float]]:
        return {name: getattr(self, name).tolist() for name in ("estimate", "lower", "upper")}

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON. Infinite ends are "Infinity" and "-Infinity"."""
        numbers = {name: [*map(_json_number, values)] for name, values in self._columns().items()}
        facts = {name: getattr(self, name) for name in ("confidence", "m", "q", "n", "dropped")}
        return {"names": list(self.names), **numbers, **facts, "notes": self._sentences()}

    def to_csv(self, path: files.PathLike) -> None:
        """Write one row for each parameter. A name that starts like a formula gets a leading '."""
        files.write_csv(path, {"name": self.names, **self._columns()})

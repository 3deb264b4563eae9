"""A linear model by least squares or instrumental variables, whose endpoints have closed forms."""

import collections
import functools
import warnings
from typing import Any

import numpy as np

from ...method.scalar import Interval
from ...planning.populations import PilotRows
from ..common.basis import orthonormal
from ..common.float64 import Float64Region
from ..common.identification import why_undefined
from ..common.level import Level
from ..inputs.sample import Sample
from ..result.correlation import on_neighbours
from ..result.model import FOCUSED, JOINT_EXTENT, Abscissa, Noise, ParameterIntervals, Violations
from ..result.notes import add_rows_or_permute, assumption
from .marginal import ByExtent, ByTiles, Rows, alone
from .programs import padded, solve
from .searchable import Searchable, searchable_parts

_EXTENTS = {JOINT_EXTENT: "the joint extent", FOCUSED: "the focused extent"}


class LeastSquares:
    """A `Model`."""

    loss = "squared"

    def __init__(self, sample: Sample, level: Level, *, marginal: bool) -> None:
        y, phi, psi = sample.weighted()
        found, self._box = solve(level, y, phi.values, psi and psi.values, sample.blocks)
        if not (np.isfinite(self._box.estimate).all() and phi.values.any(0).all()):
            raise ValueError(why_undefined(phi, psi))
        self.sample, self.level, self.marginal = sample, level, marginal
        self.names, self.n = phi.names, sample.observations
        self.estimate = np.asarray(self._box.estimate)
        self.region = Float64Region(**vars(found), _names=tuple(phi.names))
        method = "least squares" if psi is None else "instrumental variables"
        self.method = method if sample.weights is None else f"weighted {method}"
        self._known: dict[bytes, ByTiles | ByExtent] = {}

    def _weighted_residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Those, and the sizes of the terms that each is a difference of."""
        y, phi, _ = self.sample.weighted()
        sizes = np.abs(y) + np.abs(phi.values) @ np.abs(self.estimate)
        return y - phi.values @ self.estimate, sizes

    @functools.cached_property
    def _rows(self) -> Rows:
        (_, phi, psi), (residuals, sizes) = self.sample.weighted(), self._weighted_residuals()
        errors = np.finfo(float).eps * sizes
        return Rows(orthonormal(psi or phi), self.sample.blocks, residuals, errors, bool(psi))

    def _alone(self, c: np.ndarray, *, warn: bool = False) -> ByTiles | ByExtent:
        if (found := self._known.get(c.tobytes())) is None:
            found = self._known[c.tobytes()] = alone(c, self._rows, self.level, self.region)
        if warn and found.reason:
            message = f"This is from {_EXTENTS[found.holds]}, and so conservative: {found.reason}."
            warnings.warn(message, stacklevel=4)
        return found

    def endpoints(self) -> ParameterIntervals:
        lower, upper, _ = map(np.asarray, self._box)
        found = self._one_by_one() if self.marginal else ParameterIntervals(lower, upper, "joint")
        if np.isfinite([found.lower, found.upper]).all() or not self.region.rounding > 1e-9:
            return found
        # Well conditioned columns with the same span may bound the region.
        y, phi, psi = self.sample.weighted()
        columns = orthonormal(phi).columns, psi and orthonormal(psi).columns
        _, box = solve(self.level, y, *columns, self.sample.blocks)
        return found._replace(lost_to_rounding=bool(np.isfinite(box).all()))

    def _one_by_one(self) -> ParameterIntervals:
        """An interval and a p-value for each coefficient alone."""
        from tqdm.auto import tqdm

        axes = np.eye(len(self.names))
        bar = tqdm(axes, desc="tiles", unit="coefficient", delay=2, leave=False, disable=None)
        each = [self._alone(c) for c in bar]
        lower, upper, _ = np.array([x.interval() for x in each]).T
        conservative = collections.defaultdict(list)
        for name, found in zip(self.names, each, strict=True):
            if found.reason:
                conservative[_EXTENTS[found.holds], found.reason].append(repr(name))
        return ParameterIntervals(
            lower=lower,
            upper=upper,
            kind="marginal",
            p_values=np.array([x.test(0.0) for x in each]),
            holds=[x.holds for x in each],
            notes=[
                f"* {', '.join(names)}: {extent} and its conservative p-value are given, "
                f"as {reason}."
                for (extent, reason), names in conservative.items()
            ],
        )

    def condition(self) -> str:
        return assumption(self.sample, iid=self.level.iid)

    def guarantee(self, level: str) -> list[str]:
        condition = f"if {self.condition()}."
        if self.marginal:
            return [
                f"Each interval holds alone, at exactly {level}, and each p-value is exact for a "
                f"coefficient of zero, {condition}"
            ]
        if len(self.names) == 1:
            return [f"The level is exact {condition}"]
        together = f"The intervals hold together, at a level of at least, not exactly, {level},"
        hint = "For narrower ones that each hold alone, pass marginal=True (--marginal)."
        return [f"{together} {condition}", *[hint] * (self.sample.instruments is None)]

    def residuals(self) -> np.ndarray:
        return np.asarray(self.sample.outputs - self.sample.regressors @ self.estimate)

    def details(self) -> dict[str, Any]:
        return {}

    def polynomials(self) -> None:
        return None

    def pilot(self) -> PilotRows:
        if self.sample.instruments is not None:
            raise ValueError(
                "A pilot's rows cannot be resampled with instruments. Write a Process that draws "
                "them."
            )
        (_, phi, _), rows = self.sample.weighted(), self.sample.counted
        basis, residuals = self._rows.basis.columns[rows], self._rows.residuals[rows]
        blocks = None if self.sample.blocks is None else self.sample.blocks[rows]
        return PilotRows(phi.values[rows], basis, self.estimate, residuals, blocks, self.level.iid)

    def noise(self) -> Noise:
        (_, phi, _), (residuals, sizes) = self.sample.weighted(), self._weighted_residuals()
        return Noise.of(residuals, phi.values, self.sample.blocks, sizes).at(self.sample.counted)

    def violations(self, noise: Noise) -> Violations:
        return on_neighbours(noise.residuals, noise.blocks)

    def notes(self) -> list[str]:
        return []

    def band(self, source: Any, rows: Any = slice(None)) -> Interval:
        if source is None and not isinstance(rows, slice):
            directions = self.sample.regressors[rows]
        else:
            directions = self.sample.regressors_for(source)[rows]
        found = self.region.extent(padded(directions, least=1))
        return Interval._make(x[: len(directions)] for x in found)

    def extents(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper, _ = self.region.extent(directions)
        return np.asarray(lower), np.asarray(upper)

    def abscissa(self) -> Abscissa:
        return Abscissa.of(self.sample, fitted=self.sample.regressors @ self.estimate)

    def members(self) -> None:
        return None

    def remedy_for_few_rows(self) -> str:
        _, phi, psi = self.sample.weighted()
        return add_rows_or_permute(self.sample, self.level, phi.values, (psi or phi).values)

    def interval(self, c: Any) -> Interval:
        return self._as_curve().interval(c) if callable(c) else self._alone(c, warn=True).interval()

    def test(self, c: Any, value: float) -> float:
        if callable(c):
            return self._as_curve().test(c, value)
        return self._alone(c, warn=True).test(value)

    def _as_curve(self) -> Searchable:
        if self.sample.instruments is not None:
            raise ValueError("With instruments, c must be a name, {name: weight} or a vector.")
        parts = searchable_parts(self.sample, self.level, self.names, "squared")
        return Searchable(estimate=self.estimate, method=self.method, **parts)

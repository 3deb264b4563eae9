"""What a `Fit` asks of the model behind it, whichever kind that is."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np

from ...method.scalar import Interval
from ...planning.populations import PilotRows
from ..common.level import Level
from ..inputs.sample import Sample

# How an interval for one quantity holds, in the words of the JSON and the CSV.
EXACT = "alone"
JOINT_EXTENT = "alone, conservatively (joint extent)"
FOCUSED = "alone, conservatively (focused)"
SEARCHED = "alone, conservatively (focused, searched)"

Violations = dict[str, str]  # Each failed assumption's name, and a sentence with its remedy.


class Noise(NamedTuple):
    """The weighted residuals of the rows that count, their Jacobian, and any labels of blocks.

    `is_rounding` if the model fits every row exactly.
    """

    residuals: np.ndarray
    jacobian: np.ndarray
    blocks: np.ndarray | None
    is_rounding: bool

    @classmethod
    def of(cls, residuals: np.ndarray, jacobian: np.ndarray, blocks: Any, sizes: Any) -> Self:
        """The residuals are differences of terms of these `sizes`."""
        is_rounding = np.abs(residuals).max() <= 2 * np.finfo(float).eps * sizes.max()
        return cls(residuals, jacobian, blocks, bool(is_rounding))

    def at(self, rows: Any) -> Self:
        blocks = None if self.blocks is None else self.blocks[rows]
        return self._replace(
            residuals=self.residuals[rows], jacobian=self.jacobian[rows], blocks=blocks
        )


class ParameterIntervals(NamedTuple):
    """Each parameter's interval, and how it was found.

    Marginal intervals have `p_values`, and a phrase on how each `holds`. Searched ones have a
    `remedy` if one is infinite. `on_bounds` has a row for the lower and one for the upper
    endpoints.
    """

    lower: np.ndarray
    upper: np.ndarray
    kind: Literal["joint", "marginal", "searched", "none"]
    p_values: np.ndarray | None = None
    holds: Sequence[str] = ()
    on_bounds: np.ndarray | None = None
    notes: Sequence[str] = ()
    lost_to_rounding: bool = False
    remedy: str = ""

    @property
    def empty(self) -> bool:
        return bool((self.lower > self.upper).any())


class Abscissa(NamedTuple):
    """What to plot the outputs against. `is_variable` if predictions depend on it alone."""

    label: str
    values: np.ndarray
    is_variable: bool = False

    @classmethod
    def of(cls, sample: Sample, fitted: np.ndarray) -> Self:
        """The one regressor, or else the fitted values, or the row numbers if those are equal."""
        if variable := sample.only_variable():
            return cls(*variable, is_variable=True)
        if sample.phi.names:
            return cls("fitted value", fitted)
        return cls("row", np.arange(1, sample.n + 1))


class Model(Protocol):
    """An estimate and its region, from `n` observations."""

    names: list[str]
    estimate: np.ndarray
    region: Any
    level: Level
    method: str
    loss: str
    n: int

    def endpoints(self) -> ParameterIntervals:
        """The parameters' intervals."""

    def condition(self) -> str:
        """What the level rests on, to follow the word "if"."""

    def guarantee(self, level: str) -> list[str]:
        """Sentences on what the intervals mean at the confidence `level`, and what they assume."""

    def noise(self) -> Noise:
        """The noise, as the estimate has it."""

    def violations(self, noise: Noise) -> Violations:
        """What the data say against the independence of the noise, or against this model."""

    def residuals(self) -> np.ndarray:
        """y less the prediction at the estimate, without weights."""

    def details(self) -> dict[str, Any]:
        """Plain facts that only this kind of model has, for the summary and the JSON."""

    def polynomials(self) -> dict[str, np.ndarray] | None:
        """The estimate as a dynamic system's polynomials, if it is one."""

    def pilot(self) -> PilotRows:
        """The fit's rows, for a simulation to draw from."""

    def remedy_for_few_rows(self) -> str:
        """What would bound an interval that is infinite for want of rows, as a clause."""

    def notes(self) -> list[str]:
        """Sentences on anything unusual that only this kind of model can tell."""

    def band(self, source: Any, rows: Any = slice(None)) -> Interval:
        """The band at some `rows` of new data, or of the fitted data if `source` is None."""

    def extents(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest cᵀθ over the region, for each row c."""

    def abscissa(self) -> Abscissa:
        """The horizontal axis of a plot of the data."""

    def members(self) -> np.ndarray | None:
        """Points of the region out to its endpoints, where a search finds those."""

    def interval(self, c: Any) -> Interval:
        """An interval for cᵀθ alone, or for c({name: value}) if c is a function."""

    def test(self, c: Any, value: float) -> float:
        """The p-value for that quantity's being `value`."""

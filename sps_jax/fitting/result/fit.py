"""What every front door returns."""

import dataclasses
from typing import Any, Protocol

import numpy as np

from ... import files
from ...core.scalar import Interval
from ...inputs.matching import contrast, parameter_points
from ...inputs.sample import Sample
from .summary import Report, figures, printable


class Model(Protocol):
    """What a kind of fit answers beyond its table."""

    @property
    def method(self) -> str: ...

    def guarantee(self, level: str) -> list[str]:
        """Sentences on what the ends mean at the confidence `level`, and on what they assume."""

    def band(self, source: Any) -> Interval:
        """The band for new data, or for the fitted data if `source` is None."""

    def band_at(self, rows: np.ndarray) -> Interval:
        """The band at some of the fitted rows."""

    def only_variable(self) -> tuple[str, np.ndarray] | None:
        """The one column that the predictions are a function of, if there is one."""

    def abscissa(self) -> tuple[np.ndarray, str]:
        """What to plot the outputs against when there is no one regressor, and its label."""

    def interval(self, c: np.ndarray) -> Interval: ...

    def test(self, c: np.ndarray, value: float) -> float: ...


def _json_value(value: Any) -> Any:
    if not isinstance(value, float) or np.isfinite(value):
        return value
    return "Infinity" if value > 0 else "-Infinity"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates and intervals, one entry for each of `names`. The intercept comes first.

    `n` rows were used and `dropped` left out. `notes` explain anything unusual. `ends` is
    "joint" if the intervals hold together, "marginal" if each holds alone, and "searched" if they
    are the extent of what a search found. A marginal fit has `p_values`, each against zero.
    """

    names: list[str]
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    region: Any
    m: int
    q: int
    n: int
    dropped: int
    notes: list[str]
    _sample: Sample
    _model: Model
    ends: str = "joint"
    p_values: np.ndarray | None = None
    _exact: list[bool] | None = None

    @property
    def confidence(self) -> float:
        """The probability 1 - q/m that the region holds the true parameters."""
        return (self.m - self.q) / self.m

    def predict(self, phi_new: Any = None) -> Interval:
        """The confidence band for the regression function, holding at all rows at once.

        It is not a prediction interval: a new observation also has noise. Pass data as to the fit,
        without a column for the intercept; named columns are matched by name.
        """
        return self._model.band(phi_new)

    def p_value(self, theta: Any) -> np.ndarray:
        """The exact p-value for the hypothesis that the parameters, all together, are `theta`.

        A dict, a Series or a frame is matched by name.
        """
        return np.asarray(self.region.p_value(parameter_points(theta, self.names, "theta")))[()]

    def interval(self, c: Any) -> Interval:
        """An exact interval for cᵀθ alone. `c` is a name, {name: weight} or a vector.

        Where the design allows none, it warns and gives the joint extent, which is conservative.
        """
        return self._model.interval(contrast(c, self.names))

    def test(self, c: Any, value: float = 0.0) -> float:
        """The p-value for cᵀθ = `value`: above 1 - confidence just where `interval(c)` holds it."""
        (number,) = parameter_points([value], ["value"], "value").ravel()
        return self._model.test(contrast(c, self.names), float(number))

    def _report(self) -> Report:
        level, blocks = f"{100 * self.confidence:.10g} %", self._sample.block_count
        facts = [
            ("Dep. variable", printable(self._sample.y.names[0])),
            ("Method", self._model.method),
            ("No. observations", str(self.n)),
            ("Confidence", f"{level} (m = {self.m}, q = {self.q})"),
            *([] if blocks is None else [("No. blocks", str(blocks))]),
        ]
        rows = zip(self.names, self.estimate, self.lower, self.upper, strict=True)
        table = [["", "coef", "[lower", "upper]"]]
        table += [[printable(name), *figures(*numbers)] for name, *numbers in rows]
        if self.p_values is not None and self._exact is not None:
            marked = (
                f"{p:.4g}" + (" " if x else "*")
                for p, x in zip(self.p_values, self._exact, strict=True)
            )
            table = [[*row, p] for row, p in zip(table, ["p-value ", *marked], strict=True)]
        return Report(facts, table, [*self._model.guarantee(level), *self.notes])

    def summary(self) -> str:
        """The result as a table of text."""
        return self._report().text()

    __repr__ = summary

    def _repr_html_(self) -> str:
        return self._report().html()

    def _columns(self) -> dict[str, list[Any]]:
        found = {name: getattr(self, name).tolist() for name in ("estimate", "lower", "upper")}
        if self.p_values is not None and self._exact is not None:
            holds = ["alone" if x else "alone, conservatively (joint extent)" for x in self._exact]
            found |= {"p_value": self.p_values.tolist(), "holds": holds}
        return found

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON. Infinite ends are "Infinity" and "-Infinity"."""
        numbers = {name: [*map(_json_value, values)] for name, values in self._columns().items()}
        facts = {name: getattr(self, name) for name in ("confidence", "m", "q", "n", "dropped")}
        kind = {} if self.ends == "joint" else {"ends": self.ends}
        return {
            "names": list(self.names),
            **numbers,
            **facts,
            **kind,
            "notes": self._report().sentences,
        }

    def to_csv(self, path: files.PathLike) -> None:
        """Write one row for each parameter. A name that starts like a formula gets a leading '."""
        kind = {"ends": [self.ends] * len(self.names)} if self.ends == "searched" else {}
        files.write_csv(path, {"name": self.names, **self._columns(), **kind})


def assumption(sample: Sample, loss: str = "squared") -> str:
    """What the level rests on, to follow the word "if"."""
    if loss == "absolute" and sample.blocks is None:
        return "the noise is independent and as often positive as negative"
    noise = "the noise is" if sample.blocks is None else "the blocks of noise are"
    symmetric = "symmetric in their signs" if loss == "absolute" else "symmetric about zero"
    weights = "" if sample.weights is None else ", and the weights do not depend on it"
    return f"{noise} independent and {symmetric}{weights}"

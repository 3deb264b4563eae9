"""What every front door returns."""

import dataclasses
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from ... import files
from ...core.scalar import Interval
from ...inputs.matching import contrast, parameter_points
from ...inputs.sample import Sample
from ...montecarlo.scenario import Scenario
from .model import FOCUSED, JOINT_EXTENT, Model, ParameterIntervals
from .notes import diagnose
from .summary import Report, figures, printable


def _json_value(value: Any) -> Any:
    if not isinstance(value, float) or np.isfinite(value):
        return value
    if np.isnan(value):
        return None
    return "Infinity" if value > 0 else "-Infinity"


class Parts(NamedTuple):
    """What a fit was made from."""

    sample: Sample
    model: Model
    endpoints: ParameterIntervals


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Estimates and intervals, one entry for each of `names`. The intercept comes first.

    `n` rows were used and `dropped` left out. `notes` explain anything unusual. `ends` is
    "joint" if the intervals hold together, "marginal" if each holds alone, and "searched" if they
    are the extent of what a search found; with `search=False` it is "none", and they are NaN. A
    marginal fit has `p_values`, each against zero.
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
    ends: str
    p_values: np.ndarray | None
    _parts: Parts

    @classmethod
    def of(cls, sample: Sample, model: Model, endpoints: ParameterIntervals) -> Self:
        """The last step of every front door. It is not part of the public API."""
        return cls(
            names=list(model.names),
            estimate=model.estimate.copy(),
            lower=endpoints.lower.copy(),
            upper=endpoints.upper.copy(),
            region=model.region,
            m=model.level.m,
            q=model.level.q,
            n=model.n,
            dropped=sample.dropped,
            notes=diagnose(sample, model, endpoints),
            ends=endpoints.kind,
            p_values=endpoints.p_values,
            _parts=Parts(sample, model, endpoints),
        )

    @property
    def parts(self) -> Parts:
        """For this package's plots. It is not part of the public API."""
        return self._parts

    @property
    def confidence(self) -> float:
        """The probability 1 - q/m that the region holds the true parameters."""
        return (self.m - self.q) / self.m

    @property
    def residuals(self) -> np.ndarray:
        """y less its prediction at the estimate, for the rows in use; a system's in time order."""
        return self._parts.model.residuals()

    @property
    def polynomials(self) -> dict[str, np.ndarray] | None:
        """A system's A, B, C, D and F in powers of q⁻¹, as `lfilter` takes them; otherwise None.

        With several inputs, their B and F are named as in "B[gas]".
        """
        return self._parts.model.polynomials()

    def scenario(self) -> Scenario:
        """A least-squares fit as a pilot study, for `sweep` and `plan`.

        It has the estimate for θ, the rows for its `Design`, and each row's residual, enlarged for
        its leverage and given a random sign, for the noise.
        """
        return self._parts.model.scenario()

    def predict(self, phi_new: Any = None) -> Interval:
        """The confidence band for the regression function, holding at all rows at once.

        It is not a prediction interval: a new observation also has noise. Pass data as to the fit,
        without a column for the intercept; named columns are matched by name.
        """
        return self._parts.model.band(phi_new)

    def p_value(self, theta: Any) -> np.ndarray:
        """The exact p-value for the hypothesis that the parameters, all together, are `theta`.

        A dict, a Series or a frame is matched by name.
        """
        return np.asarray(self.region.p_value(parameter_points(theta, self.names, "theta")))[()]

    def interval(self, c: Any) -> Interval:
        """An interval for one quantity alone.

        `c` is a name, {name: weight} or a vector, for cᵀθ; or any function of {name: value}. For a
        contrast of a least-squares fit the level is exact, and where the design does not allow that
        it warns and is conservative. Any other interval is conservative, and comes from a search.
        """
        return self._parts.model.interval(c if callable(c) else contrast(c, self.names))

    def test(self, c: Any, value: float = 0.0) -> float:
        """The p-value for `c` = `value`: above 1 - confidence just where `interval(c)` holds it."""
        (number,) = parameter_points([value], ["value"], "value").ravel()
        return self._parts.model.test(c if callable(c) else contrast(c, self.names), float(number))

    def __getitem__(self, index: int) -> NoReturn:
        """Unpacking comes here too, as in a script written for SciPy's `curve_fit`."""
        raise TypeError(
            "A Fit is not (popt, pcov). Write f = fit_curve(...) and popt = f.estimate. SPS has no "
            "covariance matrix: f.lower and f.upper are the intervals, and f.interval(g) gives one "
            "for any function of the parameters."
        )

    def _report(self) -> Report:
        sample, model, endpoints = self._parts
        level = f"{100 * self.confidence:.10g} %"
        facts = [
            ("Dep. variable", printable(sample.y.names[0])),
            ("Method", model.method),
            ("No. observations", str(self.n)),
            ("Confidence", f"{level} (m = {self.m}, q = {self.q})"),
        ]
        if sample.blocks is not None:
            facts.append(("No. blocks", str(sample.block_count)))
        facts += [(name.capitalize(), str(value)) for name, value in model.details().items()]
        rows = zip(self.names, self.estimate, self.lower, self.upper, strict=True)
        table = [["", "coef", "[lower", "upper]"]]
        table += [[printable(name), *figures(*numbers)] for name, *numbers in rows]
        if endpoints.on_bounds is not None:
            for side, parameter in np.argwhere(endpoints.on_bounds):
                table[1 + parameter][2 + side] += " (bound)"
        if self.p_values is not None:
            table[0].append("p-value ")
            for row, p, holds in zip(table[1:], self.p_values, endpoints.holds, strict=True):
                row.append(f"{p:.4g}" + ("*" if holds in (JOINT_EXTENT, FOCUSED) else " "))
        return Report(facts, table, [*model.guarantee(level), *self.notes])

    def summary(self) -> str:
        """The result as a table of text."""
        return self._report().text()

    __repr__ = summary

    def _repr_html_(self) -> str:
        return self._report().html()

    def _columns(self) -> dict[str, list[Any]]:
        found = {name: getattr(self, name).tolist() for name in ("estimate", "lower", "upper")}
        endpoints = self._parts.endpoints
        if self.p_values is not None:
            found |= {"p_value": self.p_values.tolist(), "holds": list(endpoints.holds)}
        if endpoints.on_bounds is not None:
            found["lower_on_bound"], found["upper_on_bound"] = endpoints.on_bounds.tolist()
        return found

    def to_dict(self) -> dict[str, Any]:
        """Plain values for strict JSON. Infinite endpoints are "Infinity" and "-Infinity"."""
        numbers = {name: [*map(_json_value, values)] for name, values in self._columns().items()}
        facts = {name: getattr(self, name) for name in ("confidence", "m", "q", "n", "dropped")}
        kind = {} if self.ends == "joint" else {"ends": self.ends}
        return {
            "names": list(self.names),
            **numbers,
            **facts,
            **kind,
            **self._parts.model.details(),
            "notes": self._report().sentences,
        }

    def to_csv(self, path: files.PathLike) -> None:
        """Write one row for each parameter. A name that starts like a formula gets a leading '."""
        kind = {"ends": [self.ends] * len(self.names)} if self.ends in ("searched", "none") else {}
        files.write_csv(path, {"name": self.names, **self._columns(), **kind})

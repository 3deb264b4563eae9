"""What every front door returns."""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from ... import files
from ...callables import PickledByValue
from ...method.scalar import Interval
from ...planning.populations import PilotRows
from ...simulation.scenario import Scenario
from ..inputs.matching import contrast, parameter_points
from ..inputs.sample import Sample
from .model import Model, ParameterIntervals
from .notes import all_notes
from .summary import Report
from .violations import find_violations


def _json_value(value: Any) -> Any:
    if not isinstance(value, float) or np.isfinite(value):
        return value
    if np.isnan(value):
        return None
    return "Infinity" if value > 0 else "-Infinity"


class Parts(NamedTuple):
    """What a fit was made from, for this package's plots and plans."""

    sample: Sample
    model: Model
    endpoints: ParameterIntervals


class Fit(PickledByValue):
    """Estimates and intervals from `fit`, `fit_curve` or `fit_system`. Printing it shows a table.

    For one linear parameter the interval is the paper's. The rest goes beyond the paper.

    Attributes:
        names: The parameters, with any intercept first. Each array has an entry for each.
        estimate: The point estimates.
        lower: The lower endpoints. One is -inf if the data do not bound it; `notes` says why.
        upper: The upper endpoints, likewise.
        region: The confidence region for all parameters together, with `contains` and `p_value`.
        m: How many sums were ranked.
        q: How many of the m ranks reject. The confidence is 1 - q/m.
        n: How many rows were used.
        dropped: How many rows were left out for missing values.
        notes: Sentences on anything unusual.
        violations: The assumptions that the data clearly contradict, each with its sentence of
            `notes`. If there is one, the level is not claimed. The keys are "correlated", "skewed"
            and "rounded"; with `iid=True`, "heteroscedastic"; and for a system "feedback", "offset"
            and "uneven_times".
        ends: "joint" if the intervals hold together, "marginal" if each holds alone, and "searched"
            if they are the extent of what a search found. With `search=False` it is "none", and
            they are NaN.
        p_values: With `marginal=True`, each parameter's p-value against zero; otherwise None.

    Example:
        >>> import numpy as np
        >>> import sps_jax as sps
        >>> x = np.linspace(1, 3, 30)
        >>> f = sps.fit(2 * x + np.random.default_rng(0).normal(size=30) / 10, x)
        >>> f.estimate.round(1).tolist(), bool(f.lower[0] < 2 < f.upper[0])
        ([2.0], True)
        >>> f.predict([10.0]).estimate.round().tolist()
        [20.0]
        >>> float(f.p_value([3.0])) < 0.05
        True
    """

    _callers_part = "its model f, or something in its formula,"

    def __init__(self, sample: Sample, model: Model, endpoints: ParameterIntervals) -> None:
        """The last step of every front door. It is not part of the public API."""
        noise = model.noise()
        self.parts = Parts(sample, model, endpoints)
        self.names, self.estimate = list(model.names), model.estimate.copy()
        self.lower, self.upper = endpoints.lower.copy(), endpoints.upper.copy()
        self.ends, self.p_values = endpoints.kind, endpoints.p_values
        self.region, self.m, self.q = model.region, model.level.m, model.level.q
        self.n, self.dropped = model.n, sample.dropped
        self.violations = find_violations(sample, model, noise)
        self.notes = all_notes(sample, model, endpoints, noise, self.violations)

    @property
    def confidence(self) -> float:
        """The probability 1 - q/m that the region holds the truth, barring `violations`."""
        return (self.m - self.q) / self.m

    @property
    def residuals(self) -> np.ndarray:
        """y less its prediction at the estimate, for the rows in use; a system's in time order."""
        return self.parts.model.residuals()

    @property
    def polynomials(self) -> dict[str, np.ndarray] | None:
        """A system's A, B, C, D and F in powers of z⁻¹, as `lfilter` takes them; otherwise None.

        With several inputs, their B and F are named as in "B[gas]".
        """
        return self.parts.model.polynomials()

    def scenario(self, *, in_order: bool = False) -> Scenario:
        """Turn a least-squares fit into a pilot study, for `sweep` and `plan`.

        This goes beyond the paper. The fit may have no blocks, instruments or correlated residuals.

        Args:
            in_order: Whether to repeat the rows in their order, as for a trend. By default they
                stand for a population, and are drawn at random with replacement.

        Returns:
            A `Scenario` with the estimate for θ and the rows for its `Design`. A row's noise is
            its own residual, enlarged for its leverage and given a random sign.
        """
        return self.pilot_rows().scenario(self.violations, in_order=in_order)

    def pilot_rows(self) -> PilotRows:
        """What `plan` draws from. It is not part of the public API."""
        return self.parts.model.pilot()

    def predict(self, phi_new: Any = None) -> Interval:
        """The confidence band for the regression function, holding at all rows at once.

        It is not a prediction interval: a new observation also has noise.

        Args:
            phi_new: New regressors, or a curve's x, as they were passed to the fit, without a
                column for the intercept. Named columns are matched by name. By default, the rows
                that were fitted.

        Returns:
            An `Interval` whose `lower`, `upper` and `estimate` have an entry for each row.
        """
        return self.parts.model.band(phi_new)

    def p_value(self, theta: Any) -> np.ndarray:
        """The exact p-value for the hypothesis that the parameters, all together, are `theta`.

        Args:
            theta: A value for each parameter, or many such points in an array of shape (..., d).
                A dict, a Series or a frame is matched by name.

        Returns:
            A multiple of 1/m for each point; NaN where the model is undefined.
        """
        return np.asarray(self.region.p_value(parameter_points(theta, self.names, "theta")))[()]

    def interval(self, c: Any) -> Interval:
        """An interval for one quantity alone.

        For a contrast of a least-squares fit the level is exact, and where the design does not
        allow that it warns and is conservative. Any other interval is conservative, and comes from
        a search.

        Args:
            c: A name, {name: weight} or a vector, for the contrast cᵀθ; or any function from
                {name: value} to a number.

        Returns:
            An `Interval` with the quantity's `lower` and `upper` endpoints and its `estimate`.
        """
        return self.parts.model.interval(c if callable(c) else contrast(c, self.names))

    def test(self, c: Any, value: float = 0.0) -> float:
        """The p-value for one quantity alone.

        Args:
            c: The quantity, as for `interval`.
            value: What the hypothesis says it is.

        Returns:
            A p-value that is above 1 - confidence just where `interval(c)` holds the value.
        """
        (number,) = parameter_points([value], ["value"], "value").ravel()
        return self.parts.model.test(c if callable(c) else contrast(c, self.names), float(number))

    def __getitem__(self, index: int) -> NoReturn:
        """Unpacking comes here too, as in a script written for SciPy's `curve_fit`."""
        raise TypeError(
            "A Fit is not (popt, pcov). Write f = fit_curve(...) and popt = f.estimate. SPS has no "
            "covariance matrix: f.lower and f.upper are the intervals, and f.interval(g) gives one "
            "for any function of the parameters."
        )

    def _report(self) -> Report:
        return Report.of(*self.parts, self.violations, self.notes)

    def summary(self) -> str:
        """The result as `print` shows it.

        Returns:
            A table of the estimates and intervals, then what their level assumes, then the notes.
        """
        return self._report().text()

    __repr__ = summary

    def _repr_html_(self) -> str:
        return self._report().html()

    def _columns(self) -> dict[str, list[Any]]:
        found = {name: getattr(self, name).tolist() for name in ("estimate", "lower", "upper")}
        endpoints = self.parts.endpoints
        if self.p_values is not None:
            holds = ["not claimed"] * len(self.names) if self.violations else endpoints.holds
            found |= {"p_value": self.p_values.tolist(), "holds": list(holds)}
        if endpoints.on_bounds is not None:
            found["lower_on_bound"], found["upper_on_bound"] = endpoints.on_bounds.tolist()
        return found

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values, for strict JSON.

        Returns:
            The lists `names`, `estimate`, `lower` and `upper`; `confidence`, `m`, `q`, `n` and
            `dropped`; and the summary's sentences as `notes`. Where they apply it also has `ends`,
            `p_value`, `holds`, `lower_on_bound`, `upper_on_bound`, the names of the `violations`
            and facts of the model. Infinite endpoints are "Infinity" and "-Infinity", and NaN is
            None.
        """
        numbers = {name: [*map(_json_value, values)] for name, values in self._columns().items()}
        facts = {name: getattr(self, name) for name in ("confidence", "m", "q", "n", "dropped")}
        kind = {} if self.ends == "joint" else {"ends": self.ends}
        failed = {"violations": list(self.violations)} if self.violations else {}
        return {
            "names": list(self.names),
            **numbers,
            **facts,
            **kind,
            **failed,
            **self.parts.model.details(),
            "notes": self._report().sentences,
        }

    def to_csv(self, path: files.PathLike) -> None:
        """Write one row for each parameter, with its name, estimate, endpoints and any violations.

        A name that a spreadsheet would take for a formula gets a leading apostrophe.

        Args:
            path: The file to write.
        """
        columns = {"name": self.names, **self._columns()}
        if self.ends in ("searched", "none"):
            columns["ends"] = [self.ends] * len(self.names)
        if self.violations:
            columns["violations"] = [" ".join(self.violations)] * len(self.names)
        files.write_csv(path, columns)

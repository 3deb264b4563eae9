"""A dynamic system's estimate and region."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...kernels.devices import true_float64
from ...regions.armax.model import Orders, System
from ...regions.armax.region import PolynomialRegion
from ..common.float64 import Float64ModelRegion, FocusAt
from ..common.identification import check_identified
from ..common.level import Level
from ..inputs import matching
from ..inputs.series import SeriesSample
from ..nonlinear.functions import Compiled, Smooth, with_jacobian
from ..nonlinear.model import NonlinearModel
from ..result.correlation import on_blocks
from ..result.model import Abscissa, Noise, ParameterIntervals, Violations
from ..search.problem import Problem
from .diagnostics import check_growth, has_offset, on_correlation, on_feedback, on_offset
from .estimation import Start, estimate, misfit_of, starting_values
from .orders import model_name, parameter_names
from .responses import Response, polynomials_of, simulated

# Of n d². Sketches are many times as fast, but with few rows may choose the wrong bump.
_SKETCHED_ABOVE = 2000
_MOST_BRIDGED = 3  # Steps to simulate across gaps, as a multiple of the rows.


def _one_step(system: System, theta: Array) -> Array:
    """The predictions of y. Rows without a residual are taken as given."""
    return system.y - system.residuals(theta)


@dataclasses.dataclass(eq=False, kw_only=True)
class SystemModel(NonlinearModel):
    """A `system`, fitted to `series`."""

    system: System
    series: SeriesSample
    why_approximate: str

    def predictor(self, source: Any) -> Smooth:
        if source is None:
            return Compiled(Partial(_one_step, self.system), np.flatnonzero(self.system.age >= 0))
        if not self.sample.phi.names:
            raise ValueError(
                "This model has no input. Call predict() for its one-step predictions."
            )
        if np.ndim(source) == 0 and not isinstance(source, Mapping):
            raise ValueError(
                f"predict takes the input at each step, not a number of steps ahead, and got "
                f"{source}. Pass np.ones(5), say, for five steps of a step response from rest."
            )
        inputs = matching.new_rows(source, self.sample.phi, "u").T
        return Compiled(Partial(Response(self.system.orders), inputs))

    def problem(self, focus_at: FocusAt | None) -> Problem:
        return super().problem(focus_at)._replace(population=12 * len(self.names))

    @functools.cached_property
    def _is_sketched(self) -> bool:
        return self.n * len(self.names) ** 2 > _SKETCHED_ABOVE

    def residuals(self) -> np.ndarray:
        return with_jacobian(self.misfit, self.estimate)[0].copy()

    @property
    def _has_residual(self) -> np.ndarray:
        return np.asarray(self.system.rows[self.system.age >= 0] >= 0)

    def by_experiment(self, residuals: np.ndarray) -> list[np.ndarray]:
        firsts = self.system.rows[self.system.age == self.system.orders.known_rows]
        return np.split(residuals, firsts[1:])

    def inputs_by_experiment(self) -> dict[str, list[np.ndarray]]:
        """Each input, at the rows that have a residual."""
        inputs = map(self.by_experiment, self.sample.phi.values[self._has_residual].T)
        return dict(zip(self.sample.phi.names, inputs, strict=True))

    def outputs_without_noise(self) -> np.ndarray:
        """Each experiment's response to its input or, without one, the one-step predictions."""
        if not self.sample.phi.names:
            return np.asarray(self.predictor(None).values(self.estimate[None])[0])
        y, u = self.sample.outputs, self.sample.phi.values
        pieces = np.split(np.arange(len(y)), np.cumsum(self.series.lengths)[:-1])
        return np.concatenate([simulated(self.estimate, self.system, y[x], u[x]) for x in pieces])

    def details(self) -> dict[str, Any]:
        start = "unknown" if self.system.unknown_start else "rest"
        found: dict[str, Any] = {"start": "given" if self.system.orders.is_arx else start}
        if len(self.series.lengths) > 1:
            found["records"] = len(self.series.lengths)
        return found

    def polynomials(self) -> dict[str, np.ndarray]:
        return polynomials_of(self.estimate, self.system.orders, self.sample.phi.names)

    def exactness(self) -> str:
        if self.why_approximate:
            return f"approximate, as {self.why_approximate}. It is near"
        return "exact at"

    def condition(self) -> str:
        conditions = [super().condition()]
        if self.sample.phi.names:
            conditions.append("u does not depend on it")
        if not (self.system.orders.is_arx or self.system.unknown_start):
            conditions.append("the system starts at rest")
        return ", and ".join(conditions)

    def notes(self) -> list[str]:
        return self.series.notes + super().notes()

    def noise(self) -> Noise:
        residuals, jacobian = with_jacobian(self.misfit, self.estimate)
        blocks = None if self.sample.blocks is None else self.sample.blocks[self._has_residual]
        return Noise.of(residuals, jacobian, blocks, 2 * np.abs(jacobian) @ np.abs(self.estimate))

    def violations(self, noise: Noise) -> Violations:
        orders, experiments = self.system.orders, self.by_experiment(noise.residuals)
        found = dict(self.series.violations)
        if not orders.intercept:
            found |= self._on_offset(noise)
        if noise.blocks is None or orders.na or orders.nc or orders.nd:
            found |= on_correlation(experiments, orders)
        else:
            found |= on_blocks(noise.residuals, noise.blocks)
        return found | on_feedback(experiments, self.inputs_by_experiment())

    def _on_offset(self, noise: Noise) -> Violations:
        """An intercept's column is what a shift of y does to the residuals."""
        y = self.system.y + np.abs(self.system.y).max() * (self.system.age >= 0)
        shifted = with_jacobian(misfit_of(dataclasses.replace(self.system, y=y)), self.estimate)[0]
        is_certain = has_offset(noise.residuals, np.c_[shifted - noise.residuals, noise.jacobian])
        return on_offset(self.sample, self.system.orders, is_certain=is_certain)

    def remedy_if_unbounded(self, endpoints: ParameterIntervals) -> str:
        orders = self.system.orders
        if orders.intercept and orders.nd and np.isinf(endpoints.upper[0] - endpoints.lower[0]):
            return (
                "D may have a unit root, which leaves the level open. Subtract the means of y and "
                "u, and leave out the intercept"
            )
        remedy = "Lower the orders, use a richer input or a longer series"
        if self.system.unknown_start and not self.series.is_cut:
            remedy += ', pass start="rest" if the system was at rest'
        return remedy

    def abscissa(self) -> Abscissa:
        return Abscissa("row", np.arange(1, self.sample.n + 1))


def _checked_start(start: Any, series: SeriesSample, orders: Orders) -> Any:
    if start not in ("auto", "rest", "unknown"):
        raise ValueError(f'start is {start!r}. Use "auto", "rest" or "unknown".')
    if orders.is_arx or not series.is_cut:
        return start
    if start == "rest":
        raise ValueError(
            'A series that is cut at a gap does not start at rest. Use start="unknown", or fill '
            "the gaps. If an index's gaps are no missing steps, pass .to_numpy()."
        )
    return "unknown"


def _bridges(series: SeriesSample, orders: Orders) -> tuple[Any, str]:
    """The steps to simulate before each piece, and a clause if they leave the level approximate.

    An autoregression takes a piece's first rows as given, but they hold earlier pieces' noise.
    """
    if not (orders.is_arx and orders.na):
        return np.inf, ""
    skipped, is_gap, rows = series.skipped, np.isfinite(series.skipped), series.sample.n
    why = "" if series.has_whole_gaps else "a gap in the index is no whole number of steps"
    if skipped[is_gap].sum() <= _MOST_BRIDGED * rows:
        return skipped, why
    shortened = np.where(is_gap, np.minimum(skipped, _MOST_BRIDGED * rows // is_gap.sum()), np.inf)
    return shortened, why or "the gaps are too long to simulate across"


def fit_polynomials(
    series: SeriesSample,
    level: Level,
    orders: Orders,
    *,
    start: Start,
    search: bool,
    marginal: bool,
) -> SystemModel:
    """Minimise the prediction errors."""
    start = _checked_start(start, series, orders)
    sample, names = series.sample, parameter_names(orders, series.sample.phi.names)
    n = sum(max(x - orders.known_rows, 0) for x in series.lengths)
    if n <= len(names):
        raise ValueError(
            f"Too few rows: {sample.n}, for {len(names)} parameters and {orders.known_rows} past "
            "values. Lower the orders."
        )
    bridges, why_approximate = _bridges(series, orders)
    system = System.of(sample.outputs, sample.phi.values, series.lengths, orders, bridges)
    starts = list(starting_values(orders, sample, series.lengths))
    system, found = estimate(system, starts, start, may_be_at_rest=not series.is_cut)
    if system.unknown_start:
        check_growth(found.theta, orders, max(series.lengths))
        why_approximate = "the initial state is unknown and was fitted"
    check_identified(names, found.jacobian, "Lower the orders, or use a richer input")

    # The first signs do not depend on how many are drawn, so they are padded like the steps.
    blocks, steps = sample.blocks, len(system.y)
    if blocks is not None:
        blocks = np.pad(blocks[system.rows[system.age >= 0] >= 0], (0, steps - n), "edge")
    with true_float64():
        region = PolynomialRegion(
            jax.device_get(level.perturbations(steps, blocks)), system.y, system
        )
    return SystemModel(
        names=names,
        estimate=found.theta,
        region=Float64ModelRegion(region, names),
        level=level,
        method=model_name(orders),
        n=n,
        sample=sample,
        misfit=misfit_of(system),
        is_linear=orders.is_arx,
        batch=24,
        smooth=found.smooth,
        search=search,
        marginal=marginal,
        system=system,
        series=series,
        why_approximate=why_approximate,
    )

"""A fitted curve: its predictions, and what its result says."""

import dataclasses
from typing import Any

import numpy as np

from ...method.scalar import Interval
from ..common.float64 import FocusAt
from ..inputs.curves import Variables
from ..nonlinear.functions import Smooth, value_at, with_jacobian
from ..nonlinear.model import NonlinearModel
from ..nonlinear.restarts import Restarts
from ..result.model import Abscissa, ParameterIntervals
from ..result.notes import add_rows_or_permute
from ..search.problem import Problem
from .host import HostCurve
from .traced import TracedCurve

_PIECES = (
    "The region has separate pieces within the bounds, and the intervals span those that were "
    "found. If a parameter is an angle, put its bounds half a turn on either side of the estimate."
)


def _as_complex(parts: np.ndarray) -> np.ndarray:
    found = np.empty(len(parts) // 2, complex)
    found.real, found.imag = np.split(parts, 2)
    return found


@dataclasses.dataclass(eq=False, kw_only=True)
class CurveModel(NonlinearModel):
    """A fitted curve. Complex predictions are their real parts, and then their imaginary ones."""

    stand_in: TracedCurve | HostCurve
    x: Variables
    whitened: bool
    restarts: Restarts | None
    remarks: list[str]

    def predictor(self, source: Any) -> Smooth:
        return self.stand_in.on(self.x if source is None else self.x.like(source), 1.0)

    def problem(self, focus_at: FocusAt | None) -> Problem:
        problem = super().problem(focus_at)
        return problem if self.restarts is None else problem._replace(restarts=self.restarts.rivals)

    def endpoints(self) -> ParameterIntervals:
        found = super().endpoints()
        return found._replace(notes=[_PIECES]) if self._spans_pieces(found) else found

    def _spans_pieces(self, found: ParameterIntervals) -> bool:
        """Whether the intervals hold a distant member that a gap parts from the estimate."""
        if self.restarts is None or (minima := self.restarts.minima) is None:
            return False
        is_inside = ((found.lower <= minima) & (minima <= found.upper)).all(1)
        is_distant = (np.abs(minima - self.estimate) > (found.upper - found.lower) / 4).any(1)
        if not len(others := minima[is_inside & is_distant]):
            return False
        contains = self.problem(None).contains
        return bool((contains(others) & ~contains((others + self.estimate) / 2)).any())

    def _fitted(self) -> np.ndarray:
        predictor = self.stand_in.on(self.x, np.ones(self.sample.n))  # The optimiser's program.
        values = value_at(predictor, self.estimate)
        return _as_complex(values) if self.stand_in.curve.is_complex else values

    def residuals(self) -> np.ndarray:
        return np.asarray(self.sample.outputs - self._fitted())

    def abscissa(self) -> Abscissa:
        found, way = Abscissa.of(self.sample, self._fitted().real), self.stand_in.curve.way
        takes_any_grid = not way.integers and not (way.container == "given" and self.x.unusable())
        return found._replace(is_variable=found.is_variable and takes_any_grid)

    def band(self, source: Any, rows: Any = slice(None)) -> Interval:
        if not self.stand_in.curve.is_complex:
            return super().band(source, rows)
        return Interval._make(_as_complex(np.asarray(x))[rows] for x in super().band(source))

    def details(self) -> dict[str, Any]:
        return {"fixed": dict(self.fixed)} if self.fixed else {}

    def condition(self) -> str:
        condition = super().condition()
        if self.whitened:
            condition += (
                " once whitened, as Gaussian noise with a covariance proportional to sigma is"
            )
        return condition if self.bounds is None else f"{condition}, and the bounds are true"

    def notes(self) -> list[str]:
        notes = super().notes() + self.remarks
        if isinstance(self.stand_in, HostCurve):
            notes.append(
                "JAX cannot trace f, so it ran on the host, with finite differences. Written with "
                "jax.numpy, it would be faster once compiled."
            )
        return notes

    def remedy_if_unbounded(self, endpoints: ParameterIntervals) -> str:
        if endpoints.empty and self.bounds is None:
            return "It looked only around the estimate. Check the model, or try another p0"
        if endpoints.empty:
            return (
                "It looked around the best fit, and from points spread over the bounds, and may "
                "have missed one. Check the bounds and the model"
            )
        return "Give bounds= for what is known of the parameters, simplify the model, add rows"

    def remedy_for_few_rows(self) -> str:
        rows = "Add rows"
        if self.loss == "squared" and not self.stand_in.curve.is_complex:
            _, jacobian = with_jacobian(self.misfit, self.estimate)
            rows = add_rows_or_permute(self.sample, self.level, jacobian, jacobian)
        return f"{rows}, give bounds= for what is known of the parameters"

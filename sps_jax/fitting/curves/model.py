"""A curve's estimate and region."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...core.models.curves import Statistic
from ...core.models.region import Loss
from ...core.scalar import Interval
from ...inputs import matching
from ...inputs.curves import CurveSample, as_table
from ...kernels.platform import true_float64
from ...support.snapshots import snapshot
from ..common.float64 import Float64ModelRegion
from ..common.identification import check_identified, check_rows
from ..common.level import Level
from ..nonlinear.functions import Misfit, Smooth, with_jacobian
from ..nonlinear.model import NonlinearModel
from ..nonlinear.optimise import Limits, Minimum, minimise
from ..nonlinear.vertices import at_vertex
from ..result.model import Abscissa, ParameterIntervals
from ..result.notes import add_rows_or_permute
from .frozen import FrozenCurve
from .function import Curve, WrongOutputError, scaled
from .host import HostCurve
from .parameters import Parameters


def _as_complex(parts: np.ndarray) -> np.ndarray:
    found = np.empty(len(parts) // 2, complex)
    found.real, found.imag = np.split(parts, 2)
    return found


@dataclasses.dataclass(eq=False, kw_only=True)
class CurveModel(NonlinearModel):
    """A fitted `curve`. Complex predictions are their real parts, and then their imaginary ones."""

    curve: FrozenCurve | HostCurve
    whitened: bool

    @property
    def _is_complex(self) -> bool:
        return bool(np.iscomplexobj(self.sample.outputs))

    def predictor(self, source: Any) -> Smooth:
        if source is None:
            return self.curve.on(self.sample.phi.values, 1.0)
        return self.curve.on(matching.new_rows(as_table(source)[0], self.sample.phi, "x"), 1.0)

    def _fitted(self) -> np.ndarray:
        values = self.predictor(None).values(self.estimate[None])[0]
        return _as_complex(values) if self._is_complex else values

    def residuals(self) -> np.ndarray:
        return np.asarray(self.sample.outputs - self._fitted())

    def abscissa(self) -> Abscissa:
        return Abscissa.of(self.sample, self._fitted().real)

    def band(self, source: Any, rows: Any = slice(None)) -> Interval:
        if not self._is_complex:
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
        notes = super().notes()
        if isinstance(self.curve, HostCurve):
            notes.append(
                "JAX cannot trace f, so it ran on the host, with finite differences. Written with "
                "jax.numpy, it would be faster once compiled."
            )
        return notes

    def on_assumptions(self, residuals: np.ndarray) -> list[str]:
        return super().on_assumptions(residuals[: self.sample.n])

    def remedy_if_unbounded(self, endpoints: ParameterIntervals) -> str:
        if endpoints.empty:
            return "The data reject every θ within the bounds: check those, and the model"
        return "Give bounds= for what is known of the parameters, simplify the model, add rows"

    def remedy_for_few_rows(self) -> str:
        rows = (
            add_rows_or_permute(self.sample, self.level) if self.loss == "squared" else "Add rows"
        )
        return f"{rows}, give bounds= for what is known of the parameters"


def _freeze(curve: Curve, x: np.ndarray, parameters: Parameters) -> FrozenCurve | HostCurve:
    """The curve as it is now: traced if it can be, and from a snapshot if that runs."""
    start, versions = parameters.start, [curve]
    with contextlib.suppress(Exception):
        versions.insert(0, dataclasses.replace(curve, f=snapshot(curve.f)))
    for version in versions:
        with contextlib.suppress(Exception), warnings.catch_warnings():  # It will show on the host.
            warnings.simplefilter("ignore")
            return FrozenCurve(version, x.shape, len(start))
    with contextlib.suppress(Exception):
        return HostCurve(versions[0], x, start, parameters.bounds)
    try:
        return HostCurve(curve, x, start, parameters.bounds)
    except WrongOutputError:
        raise
    except Exception as error:
        raise ValueError(
            f"f raised {type(error).__name__} at p0 = {start.tolist()}: {error}. It is called as "
            "f(x, *parameters), with all of x at once. Correct it, or choose another p0."
        ) from error


def _estimate(misfit: Smooth, parameters: Parameters, loss: Loss, evaluations: int) -> Minimum:
    start = parameters.start
    if not (finite := np.isfinite(with_jacobian(misfit, start)[0])).all():
        raise ValueError(
            f"f is not finite at p0 = {start.tolist()}, in row {finite.argmin()}. Choose another "
            "p0."
        )
    found = minimise(misfit, start, loss, Limits(parameters.bounds, evaluations))
    if not found.converged:
        raise RuntimeError(
            f"The fit did not converge from p0 = {start.tolist()}. Give a p0 nearer to the answer, "
            "or simplify f."
        )
    bounds = parameters.bounds
    if bounds is not None and (found.theta == bounds).any():
        return found  # A size of zero, say, leaves its shape open, and the intervals will say so.
    check_identified(
        parameters.names, found.jacobian, "Give a p0 nearer to the answer, or remove a parameter"
    )
    if loss == "absolute":
        vertex = at_vertex(misfit, found.theta)
        return found._replace(theta=vertex if bounds is None else np.clip(vertex, *bounds))
    return found


def fit_function(
    f: Callable[..., Any],
    data: CurveSample,
    parameters: Parameters,
    level: Level,
    *,
    loss: Loss,
    evaluations: int,
    search: bool,
    marginal: bool,
) -> CurveModel:
    """Minimise the loss from the parameters' start."""
    sample, names, is_complex = data.sample, parameters.names, np.iscomplexobj(data.sample.outputs)
    check_rows(sample, len(names) // 2 if is_complex else len(names), level.miss)
    x, outputs = sample.phi.values, scaled(data.scales, sample.outputs, is_complex)
    curve = _freeze(Curve(f, data.form, parameters.places, is_complex), x, parameters)
    predictor = curve.on(x, data.scales)
    found = _estimate(Misfit(outputs, predictor), parameters, loss, evaluations)

    blocks, permutations = sample.blocks, level.permutations(sample.n)
    if is_complex:  # A row's two parts share their sign, and move together.
        blocks = np.tile(np.arange(sample.n) if blocks is None else blocks, 2)
        if permutations is not None:
            permutations = np.hstack([permutations, permutations + sample.n])
    statistic = Statistic(loss, blocks is None, permutations, parameters.bounds)
    with true_float64():
        p = level.perturbations(len(outputs), blocks)
        region = curve.region(p, jnp.asarray(outputs), predictor, statistic)
    return CurveModel(
        names=names,
        estimate=found.theta,
        region=Float64ModelRegion(region, names),
        level=level,
        method="nonlinear least " + ("squares" if loss == "squared" else "absolute deviations"),
        n=sample.n,
        sample=sample,
        misfit=Misfit(outputs, predictor),
        loss=loss,
        smooth=found.smooth,
        search=search,
        marginal=marginal,
        bounds=parameters.bounds,
        fixed=parameters.fixed,
        curve=curve,
        whitened=data.scales.ndim == 2,
    )

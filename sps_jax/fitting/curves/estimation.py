"""A curve's estimate, from the first stand-in for f that f itself confirms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...kernels.devices import true_float64
from ...regions.models.curves import CurveRegion, Statistic
from ...regions.models.region import Loss, ModelRegion
from ..common.float64 import Float64ModelRegion
from ..common.identification import check_identified, check_rows
from ..common.level import Level
from ..inputs.curves import CurveSample
from ..nonlinear.functions import Compiled, Misfit
from ..nonlinear.jumps import jumps
from ..nonlinear.optimise import Limits, Minimum, minimise
from ..nonlinear.restarts import Restarts, spread
from ..nonlinear.vertices import at_vertex
from ..result.fit import Fit
from .authority import Authority
from .function import CHANGED
from .host import HostCurve, HostRegion
from .model import CurveModel
from .parameters import Parameters
from .traced import TracedCurve

_METHODS = {"squared": "nonlinear least squares", "absolute": "nonlinear least absolute deviations"}


class Task(NamedTuple):
    """What `fit_curve` was asked for. `evaluations` may raise the optimiser's limit."""

    data: CurveSample
    parameters: Parameters
    level: Level
    loss: Loss
    evaluations: int
    search: bool
    marginal: bool


def _on_jumps(misfit: Misfit, found: Minimum, names: list[str]) -> list[str]:
    """Refuse a parameter without a derivative, unless differences span its many small steps."""
    sizes = jumps(misfit.predictor, found.theta)
    if not sizes.any():
        return []
    listed = ", ".join(repr(names[i]) for i in np.flatnonzero(sizes))
    sentences = (
        f"f has no derivative by {listed}: it changes only in steps, as at the place of a jump. "
        "The fit and its region need one. Smooth the step, with tanh for instance, or hold that "
        "parameter with fixed=."
    )
    has_slopes = found.jacobian[:, sizes > 0].any(0).all()
    if found.converged and has_slopes and sizes.max() < np.median(np.abs(found.residuals)):
        return [sentences]
    raise RuntimeError(sentences)


def _is_on_a_bound(found: Minimum, parameters: Parameters) -> bool:
    return parameters.bounds is not None and bool((found.theta == parameters.bounds).any())


def _accepted(misfit: Misfit, found: Minimum, task: Task) -> np.ndarray:
    """The estimate, if the optimiser has found one answer."""
    names, bounds = task.parameters.names, task.parameters.bounds
    if not found.converged:
        raise RuntimeError(
            f"The fit did not converge from p0 = {task.parameters.start.tolist()}. Give a p0 "
            "nearer to the answer, or simplify f."
        )
    if _is_on_a_bound(found, task.parameters):
        return found.theta  # A size of zero, say, leaves its shape open, as the intervals will say.
    remedy = "Give a p0 nearer to the answer, or remove a parameter"
    if zeros := [f"{name} = 0" for name, x in zip(names, found.theta, strict=True) if x == 0]:
        remedy = f"It stopped at {', '.join(zeros)}, which can leave others undetermined. {remedy}"
    check_identified(names, found.jacobian, remedy)
    if task.loss == "squared":
        return found.theta
    vertex = at_vertex(misfit, found.theta)
    return vertex if bounds is None else np.clip(vertex, *bounds)


def _region(misfit: Misfit, task: Task) -> ModelRegion:
    sample, predictor = task.data.sample, misfit.predictor
    blocks, permutations = sample.blocks, task.level.permutations(sample.n)
    if np.iscomplexobj(sample.outputs):  # A row's two parts share their sign, and move together.
        blocks = np.tile(np.arange(sample.n) if blocks is None else blocks, 2)
        if permutations is not None:
            permutations = np.hstack([permutations, permutations + sample.n])
    statistic = Statistic(task.loss, blocks is None, permutations, task.parameters.bounds)
    with true_float64():
        p, y = task.level.perturbations(len(misfit.outputs), blocks), jnp.asarray(misfit.outputs)
    if isinstance(predictor, Compiled):
        return CurveRegion(p, y, predictor.function, statistic)
    return HostRegion(p, y, statistic, predictor)


def _fit_with(curve: TracedCurve | HostCurve, authority: Authority, task: Task) -> Fit | None:
    """None if `curve` differs from f, at the start or at the estimate."""
    data, parameters = task.data, task.parameters
    misfit = Misfit(authority.outputs, curve.on(data.x, data.scales))
    if not authority.confirms(misfit.predictor, parameters.start):
        return None
    limits, restarts = Limits(parameters.bounds, task.evaluations), None
    found = minimise(misfit, parameters.start, task.loss, limits)
    if parameters.bounds is not None:
        starts = spread(parameters.start, found.theta, parameters.bounds)
        restarts = Restarts(misfit, task.loss, limits, starts)
        if _is_on_a_bound(found, parameters) or not found.converged:
            found = restarts.improve(found)

    while authority.confirms(misfit.predictor, found.theta):
        remarks = _on_jumps(misfit, found, parameters.names) + authority.notes(found.theta)
        model = CurveModel(
            names=parameters.names,
            estimate=_accepted(misfit, found, task),
            region=Float64ModelRegion(_region(misfit, task), parameters.names),
            level=task.level,
            method=_METHODS[task.loss],
            n=data.sample.n,
            sample=data.sample,
            misfit=misfit,
            loss=task.loss,
            smooth=found.smooth,
            search=task.search,
            marginal=task.marginal,
            bounds=parameters.bounds,
            fixed=parameters.fixed,
            stand_in=curve,
            x=data.x,
            whitened=data.scales.ndim == 2,
            restarts=restarts,
            remarks=remarks,
        )
        endpoints, earlier = model.endpoints(), found
        if restarts is not None and restarts.minima is not None:  # The search may have run them.
            found = restarts.improve(found)
        if found is earlier:
            return Fit(data.sample, model, endpoints)
    return None


def fit_function(f: Callable[..., Any], task: Task) -> Fit:
    """Minimise the loss from the parameters' start, and search for the endpoints."""
    sample, d = task.data.sample, len(task.parameters.names)
    check_rows(sample, d // 2 if np.iscomplexobj(sample.outputs) else d, task.level.miss)
    authority = Authority(f, task.data, task.parameters)
    for curve in authority.stand_ins():
        if (fit := _fit_with(curve, authority, task)) is not None:
            return fit
    raise RuntimeError(CHANGED)

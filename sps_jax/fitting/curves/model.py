"""A curve's estimate and region."""

import dataclasses
from typing import Any

import numpy as np
from jax.tree_util import Partial

from ...core.curves import CurveRegion, Statistic
from ...core.models import Loss
from ...inputs import matching
from ...inputs.curves import as_table
from ...inputs.sample import Sample
from ...kernels.platform import true_float64
from ..common.float64 import Float64ModelRegion
from ..common.identification import check_identified, check_rows
from ..common.level import Level
from ..nonlinear.batches import with_jacobian
from ..nonlinear.model import NonlinearModel, misfit
from ..nonlinear.optimise import minimise
from ..nonlinear.vertices import at_vertex
from .frozen import FrozenCurve, freeze
from .function import Curve, parameters_of


@dataclasses.dataclass(eq=False, kw_only=True)
class CurveModel(NonlinearModel):
    """A fitted `curve`."""

    curve: FrozenCurve

    def predictor(self, source: Any) -> Partial:
        if source is None:
            return Partial(self.curve, self.sample.phi.values, 1.0)
        rows = matching.new_rows(as_table(source)[0], self.sample.phi, "x")
        return Partial(self.curve, rows, 1.0)


def fit_function(
    sample: Sample, level: Level, curve: Curve, p0: Any, loss: Loss, *, search: bool
) -> CurveModel:
    """Minimise the loss from `p0`."""
    names, start = parameters_of(curve.f, p0)
    check_rows(sample, len(names), level.miss)
    frozen = freeze(curve, sample.phi.values.shape, len(names))
    row_scales = np.ones(sample.n) if sample.weights is None else np.sqrt(sample.weights)
    outputs, predict = row_scales * sample.outputs, Partial(frozen, sample.phi.values, row_scales)
    residuals = Partial(misfit, outputs, predict)
    if not (finite := np.isfinite(with_jacobian(residuals, start)[0])).all():
        raise ValueError(
            f"f is not finite at p0 = {start.tolist()}, in row {finite.argmin()}. Choose another "
            "p0."
        )
    found = minimise(residuals, start, loss)
    if not found.converged:
        raise RuntimeError(
            f"The fit did not converge from p0 = {start.tolist()}. Give a p0 nearer to the answer, "
            "or simplify f."
        )
    check_identified(names, found.jacobian, "Give a p0 nearer to the answer, or remove a parameter")
    with true_float64():
        p = level.perturbations(sample.n, sample.blocks)
    region = CurveRegion(p, outputs, predict, Statistic(loss, independent=sample.blocks is None))
    return CurveModel(
        names=names,
        estimate=found.theta if loss == "squared" else at_vertex(residuals, found.theta),
        region=Float64ModelRegion(region, names),
        level=level,
        method="nonlinear least " + ("squares" if loss == "squared" else "absolute deviations"),
        n=sample.n,
        sample=sample,
        misfit=residuals,
        search=search,
        loss=loss,
        smooth=found.smooth,
        curve=frozen,
    )

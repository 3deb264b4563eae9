"""A linear model as a curve, for what has no closed form: medians, and functions of θ."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...callables import settled
from ...kernels.devices import true_float64
from ...kernels.floats import contract
from ...method.perturbations import Perturbations
from ...regions.models.curves import CurveRegion, Statistic
from ..common.float64 import Float64ModelRegion
from ..common.level import Level
from ..inputs.sample import Sample
from ..nonlinear.functions import Compiled, Misfit, Smooth
from ..nonlinear.model import NonlinearModel
from .programs import padded_rows


def _linear(phi: jax.Array, theta: jax.Array) -> jax.Array:
    return contract("nd,d->n", phi, theta)


@dataclasses.dataclass(eq=False, kw_only=True)
class Searchable(NonlinearModel):
    """A linear model whose endpoints come from a search."""

    def predictor(self, source: Any) -> Smooth:
        rows = self.sample.regressors if source is None else self.sample.regressors_for(source)
        return Compiled(settled(_linear, rows))


def padded_problem(
    sample: Sample, level: Level, loss: str
) -> tuple[Perturbations, np.ndarray, np.ndarray]:
    """The signs, y and φ, with rows of zeros so that similar lengths share their programs."""
    y, phi, _ = sample.weighted(loss)
    outputs, regressors, blocks = padded_rows(y, phi.values, blocks=sample.blocks, least=32)
    with true_float64():
        return level.perturbations(len(outputs), blocks), outputs, regressors


def searchable_parts(sample: Sample, level: Level, names: list[str], loss: str) -> dict[str, Any]:
    """All that a `Searchable` needs but its estimate and its method's name."""
    p, outputs, regressors = padded_problem(sample, level, loss)
    predict = settled(_linear, regressors)
    statistic = Statistic(loss, sample.blocks is None, level.permutations(sample.n, len(outputs)))
    with true_float64():
        region = CurveRegion(p, jnp.asarray(outputs), predict, statistic)
    return {
        "names": names,
        "region": Float64ModelRegion(region, names),
        "level": level,
        "n": sample.observations,
        "sample": sample,
        "misfit": Misfit(outputs[: sample.n], Compiled(predict, np.arange(sample.n))),
        "loss": loss,
        "is_linear": True,
    }

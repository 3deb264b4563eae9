"""A dynamic system's estimate and region."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...core.polynomials import Orders, System
from ...core.systems import system_region
from ...core.traces import settled
from ...inputs import matching
from ...inputs.sample import Sample
from ...kernels.platform import true_float64
from ..common.float64 import Float64ModelRegion
from ..common.identification import check_identified
from ..common.level import Level
from ..nonlinear.model import NonlinearModel
from ..nonlinear.optimise import minimise
from ..result.model import Abscissa
from .orders import model_name, parameter_names
from .starts import starting_values


def _residuals(system: System, y: Array, theta: Array) -> Array:
    return system.residuals(theta, y)


def _one_step(system: System, y: Array, theta: Array) -> Array:
    return y - jnp.pad(system.residuals(theta, y), (len(system.start), 0))


def _response(system: System, theta: Array) -> Array:
    return system.simulate(theta, jnp.zeros(system.inputs.shape[1], theta.dtype))


@dataclasses.dataclass(eq=False, kw_only=True)
class SystemModel(NonlinearModel):
    """A fitted `system`."""

    system: System

    def predictor(self, source: Any) -> Partial:
        if source is None:
            return Partial(_one_step, self.system, self.sample.outputs)
        if not self.sample.phi.names:
            raise ValueError(
                "This model has no input. Call predict() for its one-step predictions."
            )
        inputs: Any = matching.new_rows(source, self.sample.phi, "u").T
        return Partial(_response, System(inputs, inputs[0, :0], self.system.orders))

    def condition(self) -> str:
        conditions = [super().condition()]
        if self.sample.phi.names:
            conditions.append("u does not depend on it")
        if not self.system.orders.known_rows:
            conditions.append("the system starts at rest")
        return ", and ".join(conditions)

    def abscissa(self) -> Abscissa:
        return Abscissa("row", np.arange(1, self.sample.n + 1))


def fit_polynomials(sample: Sample, level: Level, orders: Orders) -> SystemModel:
    """Minimise the prediction errors."""
    names, known = parameter_names(orders, sample.phi.names), orders.known_rows
    if sample.n - known <= len(names):
        raise ValueError(
            f"Too few rows: {sample.n}, for {len(names)} parameters and {known} past values. Lower "
            "the orders."
        )
    outputs, inputs = sample.outputs, sample.phi.values.T
    system = System(inputs, outputs[:known], orders)  # type: ignore[arg-type]
    residuals = Partial(_residuals, system, outputs)
    with true_float64():
        tried = [minimise(residuals, start) for start in starting_values(orders, outputs, inputs)]
        labels = None if sample.blocks is None else sample.blocks[known:]
        p = level.perturbations(sample.n - known, labels)
        region = system_region(
            p, outputs, settled(System.residuals, system), settled(System.simulate, system)
        )
    found = min(tried, key=lambda x: (not x.converged, x.norm))
    if not found.converged:
        raise RuntimeError("The fit did not converge. Lower the orders, or check the delay.")
    check_identified(names, found.jacobian, "Lower the orders, or use a richer input")
    return SystemModel(
        names=names,
        estimate=found.theta,
        region=Float64ModelRegion(region, names),
        level=level,
        method=model_name(orders),
        n=p.n,
        sample=sample,
        residuals=residuals,
        candidates=48 if len(names) < 3 else 16,
        system=system,
    )

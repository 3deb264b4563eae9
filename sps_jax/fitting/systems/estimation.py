"""The estimate of least prediction error, and whether the experiments start at rest."""

import dataclasses
from collections.abc import Iterable
from typing import Literal

import numpy as np

from ...core.armax.model import System, system_residuals
from ...support.fingerprints import settled
from ..nonlinear.functions import Compiled, with_jacobian
from ..nonlinear.optimise import Minimum, minimise

Start = Literal["auto", "rest", "unknown"]

_FALSE_TRANSIENTS = 0.002  # How often "auto" takes Gaussian experiments at rest not to be.


def _best(system: System, starts: Iterable[np.ndarray]) -> Minimum | None:
    """The least of the minima that the optimiser converges to."""
    misfit = Compiled(settled(system_residuals, system))
    defined = (x for x in starts if np.isfinite(with_jacobian(misfit, x)[0]).all())
    found = [x for x in (minimise(misfit, start) for start in defined) if x.converged]
    return min(found, key=lambda x: x.norm, default=None)


def _has_transient(at_rest: Minimum, free: Minimum, states: int) -> bool:
    """The F test of whether so many initial `states` lower the loss by more than chance."""
    from scipy import special

    rounding = 1e3 * np.finfo(float).eps * np.abs(at_rest.jacobian) @ np.abs(at_rest.theta)
    if at_rest.norm <= np.hypot.reduce(rounding):
        return False
    left = len(free.residuals) - len(free.theta) - states
    remaining = min((free.norm / at_rest.norm) ** 2, 1)
    return bool(special.betainc(left / 2, states / 2, remaining) < _FALSE_TRANSIENTS)


def estimate(system: System, starts: list[np.ndarray], start: Start) -> tuple[System, Minimum]:
    """The system with its `start` settled, and its estimate. ARX has no initial state."""
    lengths = np.concatenate([(x.age >= 0).sum(0) for x in system.batches])
    states = int(np.minimum(lengths, system.orders.states).sum())
    can_tell = system.n > len(starts[0]) + states
    if start == "unknown" and not system.orders.is_arx and not can_tell:
        raise ValueError(
            f"Too few rows: {system.n}, for {len(starts[0])} parameters and {states} initial "
            "values. Lower the orders, or use longer experiments."
        )
    found = _best(system, starts)
    if start != "rest" and not system.orders.is_arx and can_tell:
        with_state = dataclasses.replace(system, unknown_start=True)
        free = _best(with_state, starts if found is None else [*starts, found.theta])
        if start == "unknown" or found is None or (free and _has_transient(found, free, states)):
            system, found = with_state, free
    if found is None:
        raise RuntimeError("The fit did not converge. Lower the orders, or check the delay.")
    return system, found

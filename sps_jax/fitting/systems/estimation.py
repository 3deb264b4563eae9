"""The estimate of least prediction error, and whether the experiments start at rest."""

import dataclasses
from collections.abc import Iterable
from typing import Literal

import numpy as np

from ...callables import settled
from ...regions.armax.model import System, system_residuals
from ..nonlinear.functions import Compiled, with_jacobian
from ..nonlinear.optimise import Minimum, minimise
from .intercept import improved_start

Start = Literal["auto", "rest", "unknown"]

_FALSE_TRANSIENTS = 0.002  # How often "auto" takes Gaussian experiments at rest not to be.
_HARMLESS_WIDENING = 1.01  # Then at most 2 % of a transient's energy can move the estimate.
_TOTAL_WIDENING = 1e8  # Only rounding is left of some combination of the parameters.


def _best(system: System, starts: Iterable[np.ndarray]) -> Minimum | None:
    """The least of the minima that the optimiser converges to."""
    misfit = Compiled(settled(system_residuals, system))
    defined = (x for x in starts if np.isfinite(with_jacobian(misfit, x)[0]).all())
    orders = system.orders
    if system.unknown_start and orders.intercept and (orders.nd or any(orders.nf)):
        defined = (improved_start(misfit, x) for x in defined)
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


def _widening(at_rest: System, with_state: System, theta: np.ndarray) -> float:
    """The largest factor by which fitting an initial state widens a contrast's standard error.

    It is large where the parameters can mimic a transient, which then moves the estimate and
    leaves no trace in the residuals. It is NaN where it cannot be computed.
    """
    (_, jacobian), (residuals, projected) = (
        with_jacobian(Compiled(settled(system_residuals, x)), theta) for x in (at_rest, with_state)
    )
    peaks = np.abs(jacobian).max(0)
    if not (np.isfinite(residuals).all() and peaks.all()):
        return np.nan
    _, sizes, axes = np.linalg.svd(jacobian / peaks, full_matrices=False)
    if sizes[-1] < 1e-12 * sizes[0]:
        return np.nan
    kept = np.linalg.svd(projected / peaks @ axes.T / sizes, compute_uv=False)[-1]
    return float(1 / max(kept, np.finfo(float).eps))


def _converged(found: Minimum | None) -> Minimum:
    if found is None:
        raise RuntimeError("The fit did not converge. Lower the orders, or check the delay.")
    return found


def estimate(
    system: System, starts: list[np.ndarray], start: Start, *, may_be_at_rest: bool
) -> tuple[System, Minimum]:
    """Settle the `start`, and minimise from each of the `starts`. ARX has no initial state.

    "auto" takes rest if it finds no transient, and one that it missed could not matter.
    """
    at_rest = _best(system, starts)
    if start == "rest" or system.orders.is_arx:
        return system, _converged(at_rest)

    def refusal(obstacle: str, remedy: str) -> ValueError:
        if may_be_at_rest:
            remedy += ', or pass start="rest" if u and the noise were 0 before the data'
        return ValueError(f"{obstacle}. {remedy}.")

    lengths = np.concatenate([(x.age >= 0).sum(0) for x in system.batches])
    d, states = len(starts[0]), int(np.minimum(lengths, system.orders.states).sum())
    if system.n <= d + states:
        raise refusal(
            f"Too few rows: {system.n}, for {d} parameters and {states} initial values",
            remedy="Lower the orders or use longer experiments",
        )

    with_state = dataclasses.replace(system, unknown_start=True)
    if at_rest is None:
        return with_state, _converged(_best(with_state, starts))

    widening = _widening(system, with_state, at_rest.theta)
    # A fit at rest can also mimic a large transient with a pole at 1, whatever the input.
    elsewhere = (_widening(system, with_state, x) for x in starts)
    if widening > _TOTAL_WIDENING and not any(x <= _TOTAL_WIDENING for x in elsewhere):
        raise refusal(
            "The response to this input cannot be told from that to an initial state",
            remedy="Include rows from before the input changed",
        )

    free = _best(with_state, [*starts, at_rest.theta])
    if free is None:
        raise refusal(
            "The fit with an unknown initial state did not converge",
            remedy="Lower the orders or use a richer input",
        )
    is_harmless = widening <= _HARMLESS_WIDENING
    if start == "auto" and is_harmless and not _has_transient(at_rest, free, states):
        return system, at_rest
    return with_state, free

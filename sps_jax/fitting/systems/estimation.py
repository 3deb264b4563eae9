"""The estimate of least prediction error, and whether the experiments start at rest."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal

import numpy as np

from ...callables import settled
from ...regions.armax.model import Orders, System
from ..inputs.sample import Sample
from ..nonlinear.functions import Compiled, Smooth, with_jacobian
from ..nonlinear.optimise import Minimum, minimise

Start = Literal["auto", "rest", "unknown"]

_FALSE_TRANSIENTS = 0.002  # How often "auto" takes Gaussian experiments at rest not to be.
_HARMLESS_WIDENING = 1.01  # Then at most 2 % of a transient's energy can move the estimate.
_TOTAL_WIDENING = 1e8  # Only rounding is left of some combination of the parameters.


def misfit_of(system: System) -> Compiled:
    """The residuals, in time order."""
    return Compiled(settled(System.residuals, system), np.flatnonzero(system.rows >= 0))


def _arx(orders: Orders, poles: int, y: np.ndarray, inputs: np.ndarray, ages: np.ndarray) -> Any:
    """The constant, A and B of an ARX model with so many `poles`, by least squares."""
    lags = [(y, 1, poles), *zip(inputs.T, orders.delay, orders.nb, strict=True)]
    past = [
        np.pad(signal, (first + k, 0))[: len(y)]
        for signal, first, count in lags
        for k in range(count)
    ]
    used = ages >= min(max(first + count - 1 for _, first, count in lags), (ages.max() + 1) // 2)
    phi = np.column_stack([np.full(len(y), float(orders.intercept)), *past])[used]
    units = np.where(phi.any(0), np.abs(phi).max(0), 1)
    constant, minus_a, b = np.split(
        np.linalg.lstsq(phi / units, y[used])[0] / units, [1, 1 + poles]
    )
    return constant, -minus_a, b


def starting_values(orders: Orders, sample: Sample, lengths: Sequence[int]) -> Iterator[np.ndarray]:
    """One start with the poles in A and, if F has more of them, one with the poles in F."""
    data = sample.outputs, sample.phi.values, np.concatenate([np.arange(x) for x in lengths])
    white_noise, intercepts = np.zeros(orders.nc + orders.nd), slice(int(orders.intercept))
    constant, a, b = _arx(orders, orders.na, *data)
    yield np.concatenate([constant[intercepts], a, b, white_noise, np.zeros(sum(orders.nf))])

    if (poles := max(orders.nf, default=0)) > orders.na:
        _, a, b = _arx(orders, poles, *data)
        roots = np.roots(np.r_[1, a])
        stable = roots[np.argsort(-np.abs(roots))] / np.maximum(1, np.abs(roots).max() / 0.98)
        f = [np.atleast_1d(np.poly(stable[:nf])).real[1:] for nf in orders.nf]
        numerators = np.split(b, np.cumsum(orders.nb)[:-1])
        gains = [x.sum() / (1 + tail.sum()) for x, tail in zip(numerators, f, strict=True)]
        level = [sample.outputs.mean() - sample.phi.values.mean(0) @ gains]
        yield np.concatenate([level[intercepts], np.zeros(orders.na), b, white_noise, *f])


@dataclasses.dataclass(frozen=True, eq=False)
class _AtBestIntercept:
    """A `Smooth` function of the other parameters, by variable projection.

    With an unknown start, a pole of F or D at 1 makes the intercept part of the initial state. Near
    that pole only a huge intercept has an effect, which is a drift. An optimiser that moved it in
    steps would have to take it through infinity to bring the pole to the other side of 1.
    """

    misfit: Smooth
    size: int = 1

    def completed(self, others: np.ndarray) -> np.ndarray:
        residuals, jacobian = with_jacobian(self.misfit, np.r_[0, others])
        column = jacobian[:, 0]
        return np.append(-column @ residuals / (column @ column or 1.0), others)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.linear_parts(points)[0]

    def linear_parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = self.misfit.linear_parts(np.array([self.completed(x) for x in points]))
        column, others = slopes[:, :1], slopes[:, 1:]
        return values, others - np.nan_to_num(others @ column.mT / (column @ column.mT)) * column


def _best(system: System, starts: Iterable[np.ndarray]) -> Minimum | None:
    """The least of the minima that the optimiser converges to."""
    misfit = misfit_of(system)
    defined = (x for x in starts if np.isfinite(with_jacobian(misfit, x)[0]).all())
    orders = system.orders
    if system.unknown_start and orders.intercept and (orders.nd or any(orders.nf)):
        profile = _AtBestIntercept(misfit)
        defined = (profile.completed(minimise(profile, x[1:]).theta) for x in defined)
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
        with_jacobian(misfit_of(x), theta) for x in (at_rest, with_state)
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

    age = system.age[system.age >= 0]
    d, states = len(starts[0]), int((age < system.orders.states).sum())
    if len(age) <= d + states:
        raise refusal(
            f"Too few rows: {len(age)}, for {d} parameters and {states} initial values",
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

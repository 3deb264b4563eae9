"""A fitted system's polynomials, and its responses in time and in frequency."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...kernels.filters import divide, weighted_past
from ...regions.armax.model import Coefficients, Orders, System
from .orders import input_labels


def polynomials_of(theta: np.ndarray, orders: Orders, inputs: list[str]) -> dict[str, np.ndarray]:
    """In powers of z⁻¹, with a zero in B for each step of delay."""
    parts, labels = Coefficients.of(theta, orders), input_labels(inputs)
    found = {"A": np.r_[1, parts.a]}
    for label, b, delay in zip(labels, parts.b, orders.delay, strict=True):
        found[f"B{label}"] = np.pad(b, (delay, 0))
    found |= {"C": np.r_[1, parts.c], "D": np.r_[1, parts.d]}
    return found | {f"F{label}": np.r_[1, f] for label, f in zip(labels, parts.f, strict=True)}


@dataclasses.dataclass(frozen=True)
class Response:
    """The output without noise, from rest."""

    orders: Orders

    def __call__(self, inputs: Float[Array, "inputs n"], theta: Array) -> Array:
        parts = Coefficients.of(theta, self.orders)
        paths = zip(inputs, parts.b, parts.f, self.orders.delay, strict=True)
        live = jnp.ones_like(inputs[0])
        drive = sum(divide(weighted_past(b, u, delay), f, live) for u, b, f, delay in paths)
        return parts.level + divide(drive, parts.a, live)


def simulated(theta: np.ndarray, system: System, y: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """One experiment's output without noise, from rest or from the state that fits it best."""
    from scipy.signal import lfilter

    orders = system.orders
    parts = Coefficients.of(theta, orders)
    paths = zip(inputs.T, parts.b, parts.f, orders.delay, strict=True)
    drive = sum(lfilter(np.pad(b, (delay, 0)), np.r_[1, f], u) for u, b, f, delay in paths)
    if not (system.unknown_start or orders.is_arx):
        level = parts.constant and parts.constant / (1 + parts.a.sum())
        return np.asarray(level + lfilter([1], np.r_[1, parts.a], drive))
    found = lfilter([1], np.r_[1, parts.a], parts.constant + drive)
    poles = functools.reduce(np.convolve, (np.r_[1, x] for x in [parts.a, *parts.f]))
    pulses = np.eye(len(y), orders._replace(nc=0, nd=0).states)
    free = lfilter([1], poles, pulses, axis=0)
    if np.isfinite(free).all():
        found = found + free @ np.linalg.lstsq(free, y - found)[0]
    return np.asarray(found)


def frequency_response(
    points: np.ndarray, orders: Orders, frequencies: np.ndarray, source: int | None
) -> np.ndarray:
    """B/(A F) of the input numbered `source`, or else C/(A D), as (points, frequencies)."""
    parts = Coefficients.of(points.T, orders)

    def at(coefficients: np.ndarray, first: int = 1) -> np.ndarray:
        powers = first + np.arange(len(coefficients))
        return np.asarray(coefficients.T @ np.exp(-1j * np.outer(powers, frequencies)))

    if source is None:
        return np.asarray((1 + at(parts.c)) / (1 + at(parts.a)) / (1 + at(parts.d)))
    zeros = at(parts.b[source], first=orders.delay[source])
    return np.asarray(zeros / (1 + at(parts.a)) / (1 + at(parts.f[source])))

"""A y = c + B/F u + C/D w as plain residuals and a plain simulation, for `system_region`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from sps_jax.kernels.sharding import varying
from sps_jax.regions.armax.model import Orders


def _weighted_past(weights: Array, signal: Array, first: int = 1) -> Array:
    """Σ weights[k] · signal[t - first - k], where the signal is 0 before it starts."""
    shifted = (jnp.pad(signal, (first + k, 0))[: len(signal)] for k in range(len(weights)))
    return sum((w * x for w, x in zip(weights, shifted, strict=True)), jnp.zeros_like(signal))


def _multiply(tail: Array, signal: Array) -> Array:
    """(1 + tail[0] q⁻¹ + ...) signal."""
    return signal + _weighted_past(tail, signal)


def _divide(signal: Array, tail: Array, before: Array | None = None) -> Array:
    """signal / (1 + tail[0] q⁻¹ + ...), from rest or from the outputs `before`."""
    if not len(tail):
        return signal

    def step(past: list[Array], value: Array) -> tuple[list[Array], Array]:
        value -= sum(w * x for w, x in zip(tail, past, strict=True))
        return [value, *past[:-1]], value

    start = jnp.zeros_like(tail) if before is None else before[::-1][: len(tail)]
    return lax.scan(step, varying([*start], signal, tail, start), signal)[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """The model on given inputs. `start` holds the outputs of its known rows, if it has any."""

    inputs: Float[Array, "inputs n"]
    start: Array
    orders: Orders = dataclasses.field(metadata={"static": True})

    def _parts(self, theta: Array) -> tuple[Array, Array, Array, Array, Array]:
        """A, C and D; the level at which y rests; and c + B/F u for a y measured from there."""
        count = len(self.inputs)
        constant, a, *rest = jnp.split(theta, np.cumsum(self.orders.sizes)[:-1])
        c, d = rest[count : count + 2]
        level = jnp.zeros_like(theta[0])
        drive = jnp.zeros(self.inputs.shape[1], theta.dtype)
        for u, b, f, delay in zip(
            self.inputs, rest, rest[count + 2 :], self.orders.delay, strict=False
        ):
            drive += _divide(_weighted_past(b, u, delay), f)
        if len(self.start):
            return a, c, d, level, drive + constant.sum()
        return a, c, d, constant[0] / (1 + a.sum()) if len(constant) else level, drive

    def residuals(self, theta: Array, y: Array) -> Array:
        """The noise w that explains `y`, after the known rows."""
        a, c, d, level, drive = self._parts(theta)
        return _divide(_multiply(d, _multiply(a, y - level) - drive), c)[len(self.start) :]

    def simulate(self, theta: Array, noise: Array) -> Array:
        """The outputs under this noise, the known rows included."""
        a, c, d, level, drive = self._parts(theta)
        forcing = drive[len(self.start) :] + _divide(_multiply(c, noise), d)
        rest = _divide(forcing, a, self.start if len(self.start) else None)
        return jnp.concatenate([self.start, level + rest])

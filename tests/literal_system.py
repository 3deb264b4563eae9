"""A y = c + B/F u + C/D w as plain residuals and a plain simulation, for `system_region`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float


class Orders(NamedTuple):
    """The arguments of `fit_system` by these names. A tuple has an entry for each input."""

    intercept: bool
    na: int
    nb: tuple
    nc: int
    nd: int
    nf: tuple
    delay: tuple

    @property
    def sizes(self):
        return [self.intercept, self.na, *self.nb, self.nc, self.nd, *self.nf]

    @property
    def known_rows(self):
        """ARX takes its first rows as given."""
        if self.nc or self.nd or any(self.nf):
            return 0
        return max([self.na, *(k + nb - 1 for k, nb in zip(self.delay, self.nb, strict=True))])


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
    start += jnp.zeros_like(signal[0] * tail[0])  # Under `shard_map`, it must vary as they do.
    return lax.scan(step, [*start], signal)[1]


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


# Some orders, each with a θ.
MODELS = {
    "ARX": (Orders(True, 2, (2,), 0, 0, (0,), (1,)), [1, -1.2, 0.5, 1, 0.5]),
    "ARMAX": (Orders(True, 1, (1,), 1, 0, (0,), (1,)), [1, -0.8, 1, 0.6]),
    "output error": (Orders(False, 0, (2,), 0, 0, (2,), (1,)), [1, 0.5, -1.5, 0.7]),
    "Box-Jenkins": (Orders(False, 0, (1,), 1, 1, (1,), (2,)), [1, 0.5, -0.7, -0.8]),
}

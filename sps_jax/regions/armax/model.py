"""The model A(z) y = c + B(z)/F(z) u + C(z)/D(z) w, and its residuals."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...kernels.filters import delayed, divide, multiply, weighted_past
from ...kernels.floats import contract

_BLOCK = 16  # Each experiment starts at a multiple of this, so that sums can go block by block.


class Orders(NamedTuple):
    """The arguments of `fit_system` by these names. A tuple has an entry for each input."""

    intercept: bool
    na: int
    nb: tuple[int, ...]
    nc: int
    nd: int
    nf: tuple[int, ...]
    delay: tuple[int, ...]

    @property
    def sizes(self) -> list[int]:
        """The lengths of θ's parts, in their order."""
        return [self.intercept, self.na, *self.nb, self.nc, self.nd, *self.nf]

    @property
    def is_arx(self) -> bool:
        """Whether the residuals are linear in θ: there is no C, D or F."""
        return not (self.nc or self.nd or any(self.nf))

    @property
    def states(self) -> int:
        """How many numbers an initial state is: the highest degree in the equation for C F w."""
        poles = sum(self.nf)
        zeros = (k + nb - 1 - nf for k, nb, nf in zip(self.delay, self.nb, self.nf, strict=True))
        return poles + max(self.nc, self.nd + max([self.na, *zeros]))

    @property
    def known_rows(self) -> int:
        """ARX takes its first rows as given. Any other model has an initial state."""
        if not self.is_arx:
            return 0
        return max([self.na, *(k + nb - 1 for k, nb in zip(self.delay, self.nb, strict=True))])


class Coefficients(NamedTuple):
    """θ by polynomial, with a list for each input's. All but B lack their leading 1."""

    constant: Any
    a: Any
    b: list[Any]
    c: Any
    d: Any
    f: list[Any]

    @classmethod
    def of(cls, theta: Any, orders: Orders) -> Self:
        """The parameters are along the first axis of `theta`."""
        edges, count = np.cumsum([0, *orders.sizes]), len(orders.nb)
        constant, a, *rest = (theta[i:j] for i, j in itertools.pairwise(edges))
        b, (c, d), f = rest[:count], rest[count : count + 2], rest[count + 2 :]
        return cls(constant.sum(0), a, b, c, d, f)

    @property
    def level(self) -> Any:
        """Where y rests without input or noise."""
        gain = 1 + self.a.sum(0)
        return self.constant / jnp.where((self.constant == 0) & (gain == 0), 1, gain)


def _has_roots_within(tail: Array, radius: Any) -> Array:
    """By Schur and Cohn's recursion."""
    tail, within = tail / radius ** jnp.arange(1, len(tail) + 1, dtype=tail.dtype), jnp.array(True)
    while len(tail):
        within &= jnp.abs(tail[-1]) < 1
        tail = (tail[:-1] - tail[-1] * tail[:-1][::-1]) / (1 - tail[-1] ** 2)
    return within


def is_stable(*tails: Array) -> Array:
    """Whether no root lies outside the unit circle, to rounding."""
    return jnp.stack([_has_roots_within(x, 1 + 1 / most_growth(x.dtype)) for x in tails]).all()


def most_growth(dtype: Any) -> float:
    """How much a transient may grow over an experiment: to cancel it costs 40 % of the digits."""
    return float(jnp.finfo(dtype).eps) ** -0.4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """A model and its data. The experiments lie end to end, with enough zeros to part them.

    `age` is the time since an experiment's start or its last gap, and `rows` is each residual's
    number; both are -1 where there is none. The filters run where `live` is 1. `experiments` has
    a label for each block of steps. The initial states are fitted if it has an `unknown_start`.
    """

    y: Float[Array, " time"]
    inputs: Float[Array, "inputs time"]
    age: Int[Array, " time"]
    rows: Int[Array, " time"]
    live: Float[Array, " time"]
    experiments: Int[Array, " blocks"]
    orders: Orders = dataclasses.field(metadata={"static": True})
    unknown_start: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def of(
        cls, y: Any, inputs: Any, lengths: Sequence[int], orders: Orders, skipped: Any = np.inf
    ) -> Self:
        """Each piece is an experiment, unless it follows a finite number of `skipped` steps."""
        skipped, starts, end = np.broadcast_to(skipped, len(lengths)), [], -orders.states
        for length, steps in zip(lengths, skipped, strict=True):
            apart = orders.states + -(end + orders.states) % _BLOCK
            starts.append(end + int(steps if np.isfinite(steps) else apart))
            end = starts[-1] + length
        # Series with other gaps get the same length, and so share their programs.
        octave = 1 << int(end).bit_length()
        step = max(_BLOCK, octave // 16) if len(lengths) == 1 else max(256, octave // 4)
        time = np.arange(end + -end % step)
        piece = np.searchsorted(starts, time, "right") - 1
        age = time - np.take(starts, piece)
        age[age >= np.take(lengths, piece)] = -1
        data = np.zeros((1 + inputs.shape[1], len(time)), y.dtype)
        data[:, age >= 0] = np.vstack([y, inputs.T])
        counts = age >= orders.known_rows
        live = (age >= 0) | np.isfinite(np.append(skipped, np.inf))[piece + 1]
        rows = np.where(counts, counts.cumsum() - 1, -1)
        arrays: list[Any] = [data[0], data[1:], age, rows, live.astype(y.dtype), piece[::_BLOCK]]
        return cls(*arrays, orders=orders)  # type: ignore[misc]

    def products(self, left: Array, right: Array) -> Float[Array, "blocks left right"]:
        """Each experiment's products of (time, k) columns. The first axis is padded with zeros."""
        count = len(self.experiments)
        by_block = contract("bti,btj->bij", *(x.reshape(count, _BLOCK, -1) for x in (left, right)))
        return jax.ops.segment_sum(by_block, self.experiments, count, indices_are_sorted=True)

    def _along(self, basis: Float[Array, "time k"], column: Array) -> Array:
        """The column's part in the span of a basis that is orthonormal in each experiment."""
        multiples = self.products(basis, column)[self.experiments, :, 0]
        return (basis * multiples.repeat(_BLOCK, 0)).sum(1)

    def _over(self, signal: Array, tail: Array) -> Array:
        return divide(signal, tail, self.live)

    def _transients(self, parts: Coefficients) -> Float[Array, "time states"]:
        """A basis of what an initial state adds to the residuals: impulse responses of 1/(C F).

        It is NaN if C is unstable. The projection would then run the noise's filter backwards in
        time, which lowers the loss without fitting better. F does not filter the noise, and may be
        unstable for as long as the projection can cancel its growth.
        """
        dtype = parts.a.dtype
        response = functools.reduce(self._over, [parts.c, *parts.f], (self.age == 0).astype(dtype))
        lags = jnp.stack([self.live * delayed(response, k) for k in range(self.orders.states)], 1)

        def gram_schmidt(k: Array, basis: Array) -> Array:
            rest = lax.fori_loop(0, 2, lambda _, x: x - self._along(basis, x), lags[:, k])
            both = jnp.stack([lags[:, k], rest], 1)
            squares = self.products(both, both)[self.experiments].repeat(_BLOCK, 0)
            is_kept = squares[:, 1, 1] > (100 * jnp.finfo(dtype).eps) ** 2 * squares[:, 0, 0]
            return basis.at[:, k].set(jnp.where(is_kept, rest / jnp.sqrt(squares[:, 1, 1]), 0))

        basis = lax.fori_loop(0, self.orders.states, gram_schmidt, jnp.zeros_like(lags))
        largest_pole = most_growth(dtype) ** (1 / (1 + self.age.max().astype(dtype)))
        allowed = [is_stable(parts.c), *(_has_roots_within(f, largest_pole) for f in parts.f)]
        return jnp.where(jnp.stack(allowed).all(), basis, jnp.nan)

    def explain(self, theta: Array) -> tuple[Float[Array, " time"], Array | None]:
        """The noise that explains the data, and the basis of any transients that it is clear of."""
        parts, started = Coefficients.of(theta, self.orders), (self.age >= 0).astype(theta.dtype)
        paths = zip(self.inputs, parts.b, parts.f, self.orders.delay, strict=True)
        drive = sum(weighted_past(b, self._over(u, f), delay) for u, b, f, delay in paths)
        if self.orders.is_arx or self.unknown_start:
            driven = multiply(parts.a, self.y) - parts.constant * started
        else:  # Only a system at rest starts from its steady level, which an integrator lacks.
            driven = multiply(parts.a, self.y - parts.level * started)
        noise = multiply(parts.d, self._over(driven - drive, parts.c))
        if not self.unknown_start:
            return jnp.where(self.rows >= 0, noise, 0), None

        # Derivatives hold the fitted state, which is a few pulses before the filter 1/(C F).
        held, poles = lax.stop_gradient(parts), [parts.c, *parts.f]
        basis = self._transients(held)
        pulses = self._along(basis, lax.stop_gradient(noise))
        for tail in [held.c, *held.f]:
            pulses = multiply(tail, pulses)
        noise -= functools.reduce(self._over, poles, pulses * (self.age < self.orders.states))
        return jnp.where(self.rows >= 0, noise - self._along(basis, noise), 0), basis

    def residuals(self, theta: Array) -> Float[Array, " time"]:
        return self.explain(theta)[0]

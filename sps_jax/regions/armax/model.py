"""The model A(q) y = c + B(q)/F(q) u + C(q)/D(q) w, with its residuals and their derivatives."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...kernels.filters import delayed, divide, multiply, weighted_past
from ...kernels.floats import contract
from ...kernels.grams import Lagged
from ..models.jacobians import orthonormal_span


class Orders(NamedTuple):
    """How many coefficients each polynomial has.

    Attributes:
        intercept: Whether the model has the constant c.
        na: A's coefficients, after its leading 1.
        nb: B's, for each input.
        nc: C's, after its leading 1.
        nd: D's, after its leading 1.
        nf: F's after its leading 1, for each input.
        delay: The lag of B's first coefficient, for each input.
    """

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
    """θ by polynomial. All but B lack their leading 1.

    Attributes:
        constant: The intercept, or 0 if there is none.
        a: A's coefficients.
        b: B's, for each input.
        c: C's.
        d: D's.
        f: F's, for each input.
    """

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
        return self.constant / jnp.where(self.constant == 0, 1, 1 + self.a.sum(0))


class Experiments(NamedTuple):
    """Experiments that end together, with zeros before each one starts. Time is the first axis.

    Attributes:
        y: The outputs.
        inputs: The inputs.
        age: The time since an experiment's start, or its last gap; negative where it has no row.
        rows: Each residual's place among those of all experiments; -1 where there is none.
    """

    y: Float[Array, "time experiments"]
    inputs: Float[Array, "inputs time experiments"]
    age: Int[Array, "time experiments"]
    rows: Int[Array, "time experiments"]


class Explained(NamedTuple):
    """What `explain` gives.

    Attributes:
        residuals: The noise that explains the data, less its part in the span of `transients`.
        jacobian: The residuals' derivatives by θ, likewise.
        transients: An orthonormal basis of what each experiment's initial state can add. It has no
            columns if the start is known.
    """

    residuals: Float[Array, "time experiments"]
    jacobian: Float[Array, "time experiments d"]
    transients: Float[Array, "time experiments states"]


def _lags(signal: Array, count: int, first: int = 1) -> list[Array]:
    return [delayed(signal, first + k) for k in range(count)]


def _has_roots_within(tail: Array, radius: float) -> Array:
    """By Schur and Cohn's recursion."""
    tail, within = tail / radius ** np.arange(1, len(tail) + 1).astype(tail.dtype), jnp.array(True)
    while len(tail):
        within &= jnp.abs(tail[-1]) < 1
        tail = (tail[:-1] - tail[-1] * tail[:-1][::-1]) / (1 - tail[-1] ** 2)
    return within


def _is_stable(tail: Array) -> Array:
    """Whether no root lies outside the unit circle, to rounding."""
    return _has_roots_within(tail, radius=1 + float(jnp.finfo(tail.dtype).eps) ** 0.4)


def most_growth(dtype: Any) -> float:
    """How much a transient may grow over an experiment: to cancel it costs 40 % of the digits."""
    return float(jnp.finfo(dtype).eps) ** -0.4


def is_stable(theta: Array, orders: Orders) -> Array:
    """Whether neither the model's outputs nor its residuals can grow exponentially."""
    parts = Coefficients.of(theta, orders)
    return jnp.stack([_is_stable(x) for x in [parts.a, parts.c, parts.d, *parts.f]]).all()


def _transients(parts: Coefficients, age: Array, states: int) -> Array:
    """A basis of what an initial state adds to the residuals: impulse responses of 1/(C F).

    It is NaN if C is unstable. The projection would then run the noise's filter backwards in time,
    which lowers the loss without fitting better. F does not filter the noise, and may be unstable
    for as long as the projection can cancel its growth.
    """
    response = functools.reduce(divide, [parts.c, *parts.f], (age == 0).astype(parts.a.dtype))
    largest_pole = most_growth(response.dtype) ** (1 / len(age))
    allowed = [_is_stable(parts.c), *(_has_roots_within(f, largest_pole) for f in parts.f)]
    basis = jax.vmap(orthonormal_span, 2, 2)(jnp.stack(_lags(response, states, first=0)))
    return jnp.where(jnp.stack(allowed).all(), jnp.moveaxis(basis, 0, -1), jnp.nan)


def _along(basis: Float[Array, "time experiments states"], columns: Array) -> Array:
    """The part of each of the (time, experiments, k) `columns` in its experiment's span."""
    return contract("tes,esk->tek", basis, contract("tes,tek->esk", basis, columns))


@functools.partial(jax.jit, static_argnames=("orders", "unknown_start"))
def explain(theta: Array, batch: Experiments, orders: Orders, *, unknown_start: bool) -> Explained:
    """The noise that explains the experiments. The Jacobian's filters are written out.

    Args:
        theta: The parameters, in the order of `orders.sizes`.
        batch: The experiments.
        orders: The model's orders.
        unknown_start: Whether to fit each initial state by least squares. The Jacobian holds it at
            that value.

    Returns:
        The residuals and their derivatives.
    """
    parts, started = Coefficients.of(theta, orders), (batch.age >= 0).astype(theta.dtype)
    # Only a system at rest starts from its steady level, which an integrator does not have.
    at_rest = not (orders.is_arx or unknown_start)

    def whitened(signal: Array) -> Array:
        return divide(multiply(parts.d, signal), parts.c)

    over_f = [divide(u, f) for u, f in zip(batch.inputs, parts.f, strict=True)]
    drives = [weighted_past(*x) for x in zip(parts.b, over_f, orders.delay, strict=True)]
    y = batch.y - parts.level * started if at_rest else batch.y
    disturbance = multiply(parts.a, y) - sum(drives) - (0 if at_rest else parts.constant * started)
    over_c = divide(disturbance, parts.c)
    residuals = multiply(parts.d, over_c)

    basis, transient = jnp.zeros((*y.shape, 0), theta.dtype), jnp.zeros_like(y)
    if unknown_start:
        basis = _transients(parts, batch.age, orders.states)
        transient = _along(basis, residuals[..., None])[..., 0]
        residuals -= transient

    by_constant, by_a = -whitened(started), _lags(whitened(y), orders.na)
    if orders.intercept and at_rest:  # The level at rest depends on A too.
        by_constant = -whitened(multiply(parts.a, started)) / (1 + parts.a.sum())
        by_a = [column - parts.level * by_constant for column in by_a]
    columns = [by_constant, *by_a] if orders.intercept else by_a
    by_f = []
    for u, b, f, delay in zip(over_f, parts.b, parts.f, orders.delay, strict=True):
        filtered = whitened(u)
        columns += _lags(-filtered, len(b), first=delay)
        by_f += _lags(divide(weighted_past(b, filtered, delay) + transient, f), len(f))
    columns += _lags(-divide(residuals, parts.c), orders.nc) + _lags(over_c, orders.nd) + by_f

    counts = batch.rows >= 0
    jacobian = jnp.where(counts[..., None], jnp.stack(columns, -1), 0)
    if unknown_start:
        jacobian -= _along(basis, jacobian)
    return Explained(jnp.where(counts, residuals, 0), jacobian, basis)


def jacobian_change(theta: Array, change: Array, orders: Orders) -> list[Lagged | None]:
    """What a `change` of the noise adds to each column of the Jacobian; None for nothing."""
    parts = Coefficients.of(theta, orders)

    def lags(signal: Array, count: int) -> list[Lagged]:
        return [Lagged(signal, lag) for lag in range(1, count + 1)]

    return [
        *[None] * orders.intercept,
        *lags(divide(change, parts.a), orders.na),
        *[None] * sum(orders.nb),
        *lags(divide(-change, parts.c), orders.nc),
        *lags(divide(change, parts.d), orders.nd),
        *[None] * sum(orders.nf),
    ]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """A model and its data.

    Attributes:
        batches: The experiments, in groups of about one length.
        orders: The model's orders.
        n: How many residuals they have in all.
        unknown_start: Whether the initial states are fitted, or else taken as rest.
        has_gaps: Whether an experiment of an ARX model has steps without a residual in its midst.
    """

    batches: tuple[Experiments, ...]
    orders: Orders = dataclasses.field(metadata={"static": True})
    n: int = dataclasses.field(metadata={"static": True})
    unknown_start: bool = dataclasses.field(default=False, metadata={"static": True})
    has_gaps: bool = dataclasses.field(default=False, metadata={"static": True})

    def explain(self, theta: Array) -> list[Explained]:
        """Each batch's residuals and derivatives at `theta`."""
        options = {"unknown_start": self.unknown_start}
        return [explain(theta, batch, self.orders, **options) for batch in self.batches]

    def in_order(self, arrays: Iterable[Array]) -> Array:
        """Each batch's (time, experiments, ...) array, as one with a row for each residual."""
        joined = jnp.concatenate([lax.collapse(x, 0, 2) for x in arrays])
        if len(self.batches) == 1 and self.batches[0].y.shape[1] == 1 and not self.has_gaps:
            return joined[len(joined) - self.n :]
        rows = jnp.concatenate([batch.rows.ravel() for batch in self.batches])
        return joined[jnp.argsort(rows)[len(rows) - self.n :]]


def system_residuals(system: System, theta: Array) -> Float[Array, " n"]:
    """The residuals of all experiments. Derivatives are by θ alone."""
    return _residuals(system, theta)  # A plain function can be pickled by its name.


@jax.custom_jvp
def _residuals(system: System, theta: Array) -> Array:
    return system.in_order(x.residuals for x in system.explain(theta))


@_residuals.defjvp
def _written_out(primals: tuple[System, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    system, theta = primals
    found = system.explain(theta)
    slope = (system.in_order(x.jacobian for x in found) * tangents[1][None]).sum(1)
    return system.in_order(x.residuals for x in found), slope

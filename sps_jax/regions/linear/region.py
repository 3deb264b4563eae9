"""SPS for several parameters (Csáji, Campi and Weyer, 2015).

Instruments follow Volpe, Csáji, Carè, Weyer and Campi (2015).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from ...kernels.floats import contract, exponent, ratio, rescale, root
from ...kernels.half_sums.products import split_products
from ...kernels.loops import map_points
from ...kernels.sharding import program
from ...method.levels import p_values
from ...method.perturbations import Perturbations
from ...method.scalar import Interval, check_outputs
from ...support import checks, precision
from ...support.checks import Data
from ...support.labels import check_aligned
from . import quadrics
from .doubts import has_far_values
from .ellipsoids import MAX_ROUNDING, Ellipsoid
from .focus import focusing, unit_vector
from .quadrics import Halves, Quadrics


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """A confidence region, reduced to O(m d²) numbers. Make one with `region`.

    It is a pytree, so it passes through `jit`. Call the methods of a batch of them under `vmap`.

    Attributes:
        estimate: The least-squares or instrumental-variable estimate. With NaN or inf in the data,
            or dependent columns, it is NaN, as are all bounds, and the region contains nothing. A
            column of zeros only leaves its own parameter unbounded, with the estimate 0.
    """

    estimate: Float[Array, " d"]
    # z = _basis @ (2^_units · (θ - estimate)), and _y_units is the exponent of y's scale.
    _basis: Float[Array, "d d"]
    _inverse: Float[Array, "d d"]
    _units: Int[Array, " d"]
    _y_units: Int[Array, ""]
    _halves: Halves
    _wins: Bool[Array, " m-1"]
    _q: int = dataclasses.field(metadata={"static": True})

    def contains(self, theta: Data) -> Bool[Array, "..."]:
        """Test points for membership. The true θ passes with a probability of exactly 1 - q/m.

        Args:
            theta: Points, of shape (..., d).

        Returns:
            Whether each is in the region.
        """
        return self._accepting(self._candidates(theta)) >= self._q

    def p_value(self, theta: Data) -> Float[Array, "..."]:
        """The exact p-value for the hypothesis that the parameters are `theta`.

        Args:
            theta: Points, of shape (..., d).

        Returns:
            For each, the share of the m sums that are at least the reference one. It is over q/m
            just in the region, and NaN where the region or the point is undefined.
        """
        count = self._accepting(self._candidates(theta))
        return p_values(count, m=len(self._wins) + 1, q=self._q, dtype=self.estimate.dtype)

    def ellipsoid(self) -> Ellipsoid:
        """Bound the region by an ellipsoid about the estimate.

        Returns:
            An `Ellipsoid`, whose confidence is at least 1 - q/m.
        """
        self._check_single()
        return self._ellipsoid()

    def extent(self, direction: Data) -> Interval:
        """Bound cᵀθ over the region.

        Extents hold in all directions at once, so each alone has at least the stated confidence.

        Args:
            direction: Vectors c, of shape (..., d).

        Returns:
            An `Interval` for each c, about cᵀθ at the estimate. Its endpoints may be infinite.
        """
        return self._extent(self._points("direction", direction))

    def box(self) -> Interval:
        """Bound each parameter over the region.

        Returns:
            The `extent` along each axis, as an `Interval` of d entries that hold together.
        """
        return self.extent(np.eye(self.estimate.shape[-1], dtype=self.estimate.dtype))

    @program
    def focused(self, c: Array, weight: Array) -> "Region":
        """The region of the focused statistic for cᵀθ. It is not part of the public API."""
        direction = unit_vector(contract("i,ij->j", rescale(c, -self._units), self._inverse))
        matrix, inverse = focusing(direction, weight), focusing(direction, 1 / weight)
        offset, slope = self._halves.offset, self._halves.slope
        halves = self._halves._replace(
            offset=contract("ij,srj->sri", matrix, offset),
            slope=contract("srik,kj->srij", contract("ik,srkj->srij", matrix, slope), inverse),
            rounding=self.rounding / jnp.sqrt(weight),
        )
        return dataclasses.replace(
            self,
            _basis=contract("ik,kj->ij", matrix, self._basis),
            _inverse=contract("ik,kj->ij", self._inverse, inverse),
            _halves=halves,
        )

    def blurred(self, errors: Float[Array, " n"]) -> "Region":
        """With ties within what these errors of y could add up to. Not part of the public API."""
        blur = self._halves.blur + jnp.linalg.norm(rescale(errors, -self._y_units))
        return dataclasses.replace(self, _halves=self._halves._replace(blur=blur))

    @property
    def rounding(self) -> Array:
        """The relative rounding error of the sums. It is not part of the public API."""
        return self._halves.rounding

    def _check_single(self) -> None:
        if self.estimate.ndim != 1:
            raise ValueError("This is a batch of regions. Call its methods under jax.vmap.")

    def _points(self, name: str, value: Data) -> Array:
        self._check_single()
        points: Array = checks.program_inputs(**{name: value}, estimate=self.estimate)[0]
        if points.shape[-1:] != self.estimate.shape:
            raise ValueError(
                f"{name} has shape {points.shape}, but the region has {len(self.estimate)} "
                f"parameters. Pass an array of shape (..., {len(self.estimate)})."
            )
        return points.astype(self.estimate.dtype)

    def _candidates(self, theta: Data) -> Array:
        """Points to test, unless their rounding to float32 would matter."""
        points = self._points("theta", theta)
        known = (self.estimate, self._basis, self._units, self._halves.offset, self._halves.blur)
        may_round = points.dtype == np.float32 and not checks.is_traced(known)
        if may_round and precision.has_rounded_points(theta):
            estimate, basis, units, offset, blur = map(np.asarray, known)
            noise = (4 * np.mean(offset**2)) ** 0.5  # A half's sum has a quarter of the variance.
            if noise > blur.max():  # An exact fit ties with every θ that is within its rounding.
                factor = np.ldexp(basis.astype(float), units)
                precision.check_points(np.asarray(theta, float), estimate, factor, noise)
        return points

    def __repr__(self) -> str:
        return f"Region(estimate={self.estimate}, m={self._wins.shape[-1] + 1}, q={self._q})"

    @program
    def _accepting(self, theta: Array) -> Int[Array, "..."]:
        """How many rows accept each θ; -1 where that is undefined."""

        def count(point: Array) -> Array:
            z = contract("ij,j->i", self._basis, rescale(point - self.estimate, self._units))
            # The test is homogeneous, so a distant point can be drawn in before it overflows.
            far = jnp.maximum(jnp.abs(z).max(), 1)
            halves = self._halves._replace(
                offset=self._halves.offset / far, blur=self._halves.blur / far
            )
            accepted = quadrics.accepts(halves, self._wins, z / far).sum(dtype=jnp.int32)
            return jnp.where(jnp.isfinite(z).all(), accepted, -1)

        return map_points(count, theta, cost=self._halves.offset.size)

    @program
    def _ellipsoid(self) -> Ellipsoid:
        reach = _qth_largest(
            quadrics.farthest(quadrics.quadrics(self._halves, self._wins)), self._q
        )
        factor = rescale(self._basis, self._units + self._y_units)
        shape = contract("ki,kj->ij", factor, factor)
        bounded = jnp.isfinite(reach)
        radius = rescale(jnp.where(bounded, reach, 0), self._y_units) ** 2
        radius = jnp.where(bounded, jnp.maximum(radius, jnp.finfo(shape.dtype).tiny), reach)
        valid = jnp.isfinite(self.estimate).all() & jnp.isfinite(shape).all()
        return Ellipsoid(self.estimate, shape, jnp.where(valid, radius, jnp.nan))

    def _row_extents(self, sets: Quadrics, c: Array) -> tuple[Array, Float[Array, "rows 2"]]:
        """cᵀθ̂, and how far below and above it cᵀθ reaches in each row's set."""
        weights = rescale(c, -self._units)
        power = exponent(weights)
        turned = contract("i,ij->j", rescale(weights, -power), self._inverse)
        length = root((turned**2).sum())
        reach = quadrics.support(sets, ratio(turned, length))
        bounded = jnp.isfinite(reach)  # Infinities stay out of products, for the gradient's sake.
        reach = jnp.where(bounded, rescale(length * jnp.where(bounded, reach, 0), power), reach)
        reach = jnp.where(sets.nowhere[:, None], -jnp.inf, jnp.where(length == 0, 0, reach))
        rounding = jnp.finfo(c.dtype).eps * jnp.abs(c * self.estimate).sum()  # Of the sum itself.
        return contract("i,i->", c, self.estimate), reach + rounding

    @program
    def _extent(self, directions: Array) -> Interval:
        sets = quadrics.quadrics(self._halves, self._wins)

        def along(c: Array) -> Interval:
            estimate, reaches = self._row_extents(sets, c)
            reach = _qth_largest(reaches, self._q)
            return Interval(estimate - reach[0], estimate + reach[1], estimate)

        return map_points(along, directions, cost=sets.a.size)

    @program
    def count_reaching(self, c: Array, value: Array) -> Array:
        """How many sign vectors accept some θ with cᵀθ = `value`. Not part of the public API.

        They are at least q, if `extent` holds it.
        """
        estimate, reach = self._row_extents(quadrics.quadrics(self._halves, self._wins), c)
        return (~(value < estimate - reach[:, 0]) & ~(value > estimate + reach[:, 1])).sum()


def _qth_largest(values: Array, q: int) -> Array:
    return lax.top_k(jnp.where(jnp.isnan(values), jnp.inf, values).T, q)[0][..., -1]


def _condition(inverse: Array, columns: Array) -> Array:
    """How much `inverse` magnifies rounding in columns of length 1, whatever their units."""
    return jnp.sqrt(jnp.sum((columns**2).sum(0)[:, None] * inverse**2) / len(inverse))


def _permuted_products(
    p: Perturbations, permutations: Array, left: Array, right: Array, blur: Array
) -> Array:
    """What `split_products` gives, if each row also permutes the residuals: (S₀ ± Sᵢ)/2."""

    def perturbed(row: tuple[Array, Array]) -> Array:
        signs, order = row
        return contract("ti,tj->ij", left * signs[:, None].astype(left.dtype), right[order]).ravel()

    others = lax.map(perturbed, (p.signs, permutations), batch_size=max(1, 2**20 // right.size))
    own = contract("ti,tj->ij", left, right).reshape(1, -1)
    halves = jnp.stack([own + others, own - others]) / 2
    return jnp.concatenate([halves, jnp.full_like(halves[..., :1], blur.sum())], -1)


@program
def reduce_rows(
    p: Perturbations,
    y: Array,
    phi: Array,
    instruments: Array | None,
    n: Any,
    permutations: Array | None = None,
) -> Region:
    """`region` without its checks. All but `n` of the rows may be zeros, which change no sum."""
    d, eps = phi.shape[1], jnp.finfo(y.dtype).eps
    y_units, phi_units = exponent(y), exponent(phi, axis=0)
    y, phi = rescale(y, -y_units), rescale(phi, -phi_units)
    psi = phi if instruments is None else rescale(instruments, -exponent(instruments, axis=0))

    # A column of zeros gets a row of its own in every plus half. That changes no other sum, and
    # leaves its parameter unbounded.
    spare = jnp.diag((phi == 0).all(0) & (psi == 0).all(0)).astype(y.dtype)
    # Q is formed from R row by row, so equal rows stay equal and zero rows stay zero.
    factor = jnp.linalg.qr(jnp.concatenate([psi, spare]), mode="r")
    whiten = solve_triangular(factor, jnp.eye(d, dtype=y.dtype))
    orthonormal = contract("ti,ij->tj", psi, whiten)
    basis = contract("ti,tj->ij", orthonormal, phi) + spare
    inverse = jnp.linalg.inv(basis)
    rounding = (
        eps
        * (8 + n.astype(y.dtype) ** 0.25)
        * jnp.maximum(_condition(whiten, psi), _condition(inverse, phi))
    )

    estimate, residuals = jnp.zeros(d, y.dtype), y
    for _ in range(2):  # The solution, and one refinement.
        estimate += contract("ij,j->i", inverse, contract("ti,t->i", orthonormal, residuals))
        residuals = y - contract("ti,i->t", phi, estimate)
    blur = eps * (jnp.abs(y) + contract("ti,i->t", jnp.abs(phi), jnp.abs(estimate)))
    blur = (blur + rounding * jnp.abs(residuals)) ** 2 * (orthonormal**2).sum(1)

    right = jnp.concatenate([contract("ti,ij->tj", phi, inverse), residuals[:, None]], 1)
    if permutations is None:
        sums = split_products(p.words, orthonormal, right, blur)
    else:
        sums = _permuted_products(p, permutations, orthonormal, right, blur)
    valid = (rounding < MAX_ROUNDING) & jnp.isfinite(sums).all()
    sums = jnp.where(valid, sums, 0)
    maps = sums[..., :-1].reshape(2, -1, d, d + 1)
    errors = lax.stop_gradient((sums[..., -1], rounding))
    hides_rows = has_far_values(lax.stop_gradient(phi), least=3 * jnp.sqrt(errors[1]))
    slopes = maps[..., :d] + jnp.stack([spare, 0 * spare])[:, None]
    halves = Halves(maps[..., d], slopes, jnp.sqrt(errors[0]), errors[1], hides_rows)
    units = phi_units - y_units
    estimate = jnp.where(valid, rescale(estimate, -units), jnp.nan)
    return Region(estimate, basis, inverse, units, y_units, halves, p.wins, p.q)


def check_size(m: int, d: int, itemsize: int, max_bytes: float) -> None:
    """Refuse a region that is too large: with its bounds, it takes ten d × d matrices a sum."""
    remedy = "Use fewer columns or a smaller m"
    checks.fits(
        f"A region of {d:,} parameters with m = {m:,}", 10 * m * d * d * itemsize, max_bytes, remedy
    )


def region(
    p: Perturbations,
    y: Data,
    phi: Data,
    *,
    instruments: Data | None = None,
    max_bytes: float = checks.MAX_BYTES,
) -> Region:
    """The SPS confidence region for θ in y = Φθ + noise (Csáji, Campi and Weyer, 2015).

    With one column it is the paper's interval (Tables 1 and 2). The level is exact if the noise is
    independent and symmetric about zero. It works under `jit` and `vmap`, in its inputs' dtype.

    Args:
        p: The perturbations, from `initialize`, for n rows.
        y: The outputs, of shape (n,).
        phi: The regressors, of shape (n, d). They must be independent of the noise, unless there
            are `instruments`.
        instruments: For regressors that depend on the noise, such as lagged outputs: an array of
            the same shape that does not.
        max_bytes: A region takes about 10 m d² numbers, and is refused past this size (4 GiB).

    Returns:
        A `Region`, whose methods cost the same whatever n is.

    Example:
        >>> import jax, jax.numpy as jnp, sps_jax as sps
        >>> x = jnp.linspace(0, 1, 50)
        >>> p = sps.initialize(jax.random.key(0), 50, m=20, q=1)
        >>> r = sps.region(p, 1 + 2 * x + jnp.sin(99 * x) / 9, jnp.stack([jnp.ones(50), x], 1))
        >>> r.contains([[1, 2], [2, 1]]).tolist()
        [True, False]
    """
    given = {} if instruments is None else {"instruments": instruments}
    check_aligned(y=y, phi=phi, **given)
    outputs, regressors, *psi = checks.program_inputs(y=y, phi=phi, **given)
    check_outputs(p, outputs)
    if regressors.ndim != 2 or len(regressors) != p.n or regressors.shape[1] == 0:
        raise ValueError(
            f"phi has shape {regressors.shape}, but must have shape ({p.n}, d): a row for each "
            "y, and a column for each parameter. For a single regressor, pass phi[:, None]."
        )
    if p.n < regressors.shape[1]:
        raise ValueError(
            f"phi has {p.n} rows for {regressors.shape[1]} parameters. Add rows or drop columns."
        )
    if psi and psi[0].shape != regressors.shape:
        raise ValueError(
            f"instruments has shape {psi[0].shape}, but phi has shape {regressors.shape}. Pass "
            "one instrument for each column; a regressor independent of the noise is its own."
        )
    check_size(p.m, regressors.shape[1], outputs.itemsize, max_bytes)
    precision.check_digits(y, phi, p.words, outputs.dtype)
    return reduce_rows(p, outputs, regressors, psi[0] if psi else None, np.int32(p.n))

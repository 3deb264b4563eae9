"""The same work in NumPy, Numba, the obvious JAX and other libraries, for `benchmark.py` to time.

Every scalar sweep is a constant in U(-1, 1) noise with pinned signs, in float32, at sizes 3..n. It
returns the 0.9 quantiles of deviation, width and outer width, and the coverage.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy import optimize, signal

Result = tuple[np.ndarray, ...]


def _rank(count: int) -> int:
    return count - count // 10 - 1


def _signs(rng: np.random.Generator, shape: tuple[int, ...], n: int) -> np.ndarray:
    return np.unpackbits(rng.integers(0, 256, (*shape, n // 8), np.uint8), axis=-1)


def _select(values: np.ndarray, index: int) -> np.ndarray:
    """The index-th smallest along the last axis, which is reordered in place."""
    if values.shape[-1] > 1:
        values.partition(index, axis=-1)
    return values[..., index]


def _ends(first: np.ndarray, second: np.ndarray, q: int) -> Result:
    return _select(np.minimum(first, second), q - 1), _select(np.maximum(first, second), -q)


def numpy_sweep(trajectories: int, n: int, m: int, q: int) -> Result:
    """Cache-sized chunks, prefix sums and `partition`."""
    rng = np.random.default_rng(1)
    sizes = np.arange(1, n + 1, dtype=np.float32)[2:, None]
    measured = np.empty((3, n - 2, trajectories), np.float32)
    hits = np.zeros(n - 2)
    step = max(1, 256 // m)
    for first in range(0, trajectories, step):
        count = min(step, trajectories - first)
        noise = 2 * rng.random((count, n, 1), np.float32) - 1
        mask = _signs(rng, (count, m - 1), n).swapaxes(1, 2).astype(np.float32, order="C")
        mask[:, 0], mask[:, 1] = 1, 0
        whole, part, rows = (x.cumsum(1)[:, 2:] for x in (noise, mask * noise, mask))
        plus, minus, mean = part / rows, (whole - part) / (sizes - rows), whole / sizes
        radius = _select(np.maximum(abs(plus - mean), abs(minus - mean)), -q)
        lower, upper = _ends(plus, minus, q)
        found = np.stack([np.maximum(upper, -lower), upper - lower, 2 * radius])
        measured[..., first : first + count] = found.swapaxes(1, 2)
        hits += np.count_nonzero((lower <= 0) & (upper >= 0), axis=0)
    return (*_select(measured, _rank(trajectories)), hits / trajectories)


def numpy_vector_sweep(trajectories: int, sizes: range, d: int, m: int, q: int) -> Result:
    """Each coefficient's deviation and width, for Gaussian data at evenly spaced sizes.

    A matrix product gives each stretch's sums, and batched inverses give the halves' estimates.
    """
    rng = np.random.default_rng(1)
    measured = np.empty((2, len(sizes), d, trajectories), np.float32)
    ridge = np.float32(1e-6) * np.eye(d, dtype=np.float32)
    for j in range(trajectories):
        data = rng.standard_normal((len(sizes), sizes.step, d + 1), np.float32)
        products = (data[..., :d, None] * data[..., None, :]).reshape(len(sizes), sizes.step, -1)
        mask = _signs(rng, (len(sizes), m - 1), sizes.step).astype(np.float32)
        plus = (mask @ products).cumsum(0).reshape(len(sizes), m - 1, d, d + 1)
        whole = products.sum(1).cumsum(0).reshape(len(sizes), 1, d, d + 1)
        s = plus[..., d:] - plus[..., :d] @ np.linalg.solve(whole[..., :d], whole[..., d:])
        first, second = (np.linalg.inv(x[..., :d] + ridge) for x in (plus, whole - plus))
        shape = first + second
        centre = (first @ plus[..., d:] + second @ (whole - plus)[..., d:])[..., 0] / 2
        half = np.sqrt(abs(np.einsum("...ii->...i", shape) * (s * (shape @ s)).sum(-2))) / 2
        lower, upper = _ends(*(x.swapaxes(1, 2).copy() for x in (centre - half, centre + half)), q)
        measured[..., j] = np.maximum(upper, -lower), upper - lower
    return tuple(_select(measured, _rank(trajectories)))


def numpy_intervals(y: np.ndarray, phi: np.ndarray, m: int, q: int) -> Result:
    """An interval for each row of y, by matrix products over cache-sized pieces of the signs."""
    rng = np.random.default_rng(1)
    y, phi = np.atleast_2d(y, phi)
    series, n = y.shape
    terms = np.stack([phi * y, phi**2], axis=-1)
    plus = np.zeros((series, m - 1, 2), np.float32)
    length = min(n, 256)
    step = max(1, 800 // m)
    for first in range(0, series, step):
        for start in range(0, n, length):
            piece = terms[first : first + step, start : start + length]
            mask = _signs(rng, (len(piece), m - 1), length).astype(np.float32)
            plus[first : first + step] += mask @ piece
    minus = np.stack([(phi * y).sum(1), (phi**2).sum(1)], axis=-1)[:, None] - plus
    return _ends(plus[..., 0] / plus[..., 1], minus[..., 0] / minus[..., 1], q)


def numpy_interval_paths(y: np.ndarray, phi: np.ndarray, m: int, q: int) -> Result:
    """For each row of y, the endpoints at every size, by prefix sums over cache-sized pieces."""
    rng, (y, phi) = np.random.default_rng(1), np.atleast_2d(y, phi)
    ends = np.empty((2, *y.shape), np.float32)
    for series, terms in enumerate(np.stack([phi * y, phi**2], 1)[..., None]):
        whole, plus = terms.cumsum(1), np.zeros((2, 1, 1), np.float32)
        for start in range(0, y.shape[1], 512):
            piece = slice(start, start + 512)
            mask = _signs(rng, (len(whole[0, piece]),), m + 7)[:, : m - 1]
            plus = plus[:, -1:] + (terms[:, piece] * mask).cumsum(1)
            with np.errstate(all="ignore"):
                ends[:, series, piece] = _ends(
                    np.divide(*plus), np.divide(*whole[:, piece] - plus), q
                )
    return tuple(ends)


def numpy_ranks(signs: np.ndarray, thetas: np.ndarray, y: np.ndarray, phi: np.ndarray) -> Any:
    """The paper's Table 2 without ties, as one matrix product."""
    terms = phi * (y - thetas[:, None] * phi)
    return 1 + (abs(terms @ signs.T) < abs(terms.sum(1, keepdims=True))).sum(1)


def numpy_members(
    signs: np.ndarray, q: int, t: np.ndarray, y: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """For size · exp(-rate · t) + level: a loop, with the Jacobian by hand."""
    inside, ones = np.empty(len(points), bool), np.ones(len(t))
    for i, (size, rate, level) in enumerate(points):
        shape = np.exp(-rate * t)
        basis = np.linalg.qr(np.array([shape, t * shape, ones]).T)[0]
        terms = basis.T * (y - size * shape - level)
        sums, own = terms @ signs.T, terms.sum(1)
        inside[i] = np.count_nonzero(np.einsum("dr,dr->r", sums, sums) > own @ own) >= q
    return inside


@functools.cache
def _numba_kernel() -> Callable[..., None]:
    import numba

    @numba.njit(inline="always")
    def splitmix(state: Any) -> Any:
        state += np.uint64(0x9E3779B97F4A7C15)
        z = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        return state, z ^ z >> np.uint64(31)

    @numba.njit(inline="always")
    def largest(values: Any, top: Any) -> Any:
        top[:] = -np.inf
        for value in values:
            if value > top[-1]:
                place = len(top) - 1
                while place and top[place - 1] < value:
                    top[place] = top[place - 1]
                    place -= 1
                top[place] = value
        return top[-1]

    @numba.njit(parallel=True, error_model="numpy")
    def kernel(measured: Any, hits: Any, m: int, q: int) -> None:
        for j in numba.prange(measured.shape[2]):
            state = splitmix(np.uint64(j))[1]
            part, rows = np.zeros(m - 1, np.float32), np.zeros(m - 1, np.float32)
            reach, top = np.empty((3, m - 1), np.float32), np.empty(q, np.float32)
            words, whole = np.empty(m - 1, np.uint32), np.float32(0)
            for t in range(measured.shape[1] + 2):
                if t % 32 == 0:
                    for i in range(m - 1):
                        state, bits = splitmix(state)
                        words[i] = np.uint32(bits) if t else np.uint32(bits) >> 2 << 2 | 1
                state, bits = splitmix(state)
                noise = np.float32(np.int32(bits >> np.uint64(32))) * np.float32(2.0**-31)
                whole += noise
                size = np.float32(t + 1)
                mean = whole / size
                for i in range(m - 1):
                    bit = np.float32(np.int32(words[i] >> np.uint32(t % 32) & np.uint32(1)))
                    part[i] += bit * noise
                    rows[i] += bit
                    plus, minus = part[i] / rows[i], (whole - part[i]) / (size - rows[i])
                    reach[0, i], reach[1, i] = -min(plus, minus), max(plus, minus)
                    reach[2, i] = max(abs(plus - mean), abs(minus - mean))
                if t >= 2:
                    below, above = largest(reach[0], top), largest(reach[1], top)
                    measured[0, t - 2, j] = max(below, above)
                    measured[1, t - 2, j] = below + above
                    measured[2, t - 2, j] = 2 * largest(reach[2], top)
                    hits[j, t - 2] = below >= 0 and above >= 0

    return kernel


def numba_sweep(trajectories: int, n: int, m: int, q: int) -> Result:
    """Parallel loops with a running top q and a cheap generator, then `partition` on threads."""
    measured = np.empty((3, n - 2, trajectories), np.float32)
    hits = np.empty((trajectories, n - 2), bool)
    _numba_kernel()(measured, hits, m, q)
    with ThreadPoolExecutor() as pool:
        quantiles = pool.map(lambda values: _select(values, _rank(trajectories)), measured)
        return (*quantiles, hits.mean(0, dtype=np.float32))


def obvious_jax_sweep(key: Any, trajectories: int, n: int, m: int, q: int) -> tuple[Any, ...]:
    """`vmap`, `cumsum` and `sort`."""
    import jax
    import jax.numpy as jnp

    def trajectory(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        noise_key, sign_key = jax.random.split(key)
        noise = jax.random.uniform(noise_key, (n,), minval=-1, maxval=1)
        mask = (
            jax.random.bernoulli(sign_key, shape=(m - 1, n)).at[:, 0].set(True).at[:, 1].set(False)
        )
        plus, minus = ((side * noise).cumsum(1) / side.cumsum(1) for side in (mask, ~mask))
        mean = noise.cumsum() / jnp.arange(1, n + 1)
        lower = jnp.minimum(plus, minus).sort(axis=0)[q - 1]
        upper = jnp.maximum(plus, minus).sort(axis=0)[-q]
        radius = jnp.maximum(abs(plus - mean), abs(minus - mean)).sort(axis=0)[-q]
        measured = jnp.stack([jnp.maximum(upper, -lower), upper - lower, 2 * radius])
        return measured[:, 2:], ((lower <= 0) & (upper >= 0))[2:]

    measured, hits = jax.vmap(trajectory)(jax.random.split(key, trajectories))
    return (*measured.sort(axis=0)[_rank(trajectories)], hits.mean(0))


def numpy_bandit(means: np.ndarray, noise: np.ndarray, m: int) -> np.ndarray:
    """Each run's final regret in `bandit.py`. A step touches only the pulled arm's minus halves."""
    rng, (count, pulls) = np.random.default_rng(1), noise.shape
    runs, regret = np.arange(count), np.zeros(count)
    totals, sizes = np.zeros((2, count, len(means), m - 1), np.float32)
    indices = np.full((count, len(means)), np.inf, np.float32)
    for step in range(pulls):
        arms = indices.argmax(1)
        is_minus = _signs(rng, (count,), m + 7)[:, : m - 1].astype(np.float32)
        total, size = totals[runs, arms], sizes[runs, arms]
        size += is_minus
        total += is_minus * (means[arms] + noise[:, step])[:, None]
        totals[runs, arms], sizes[runs, arms] = total, size
        with np.errstate(invalid="ignore"):
            highest = (total / size).max(1)
        indices[runs, arms] = np.where(np.isnan(highest), np.inf, highest)  # An empty half accepts.
        regret += means.max() - means[arms]
    return regret


def numpy_anytime_paths(y: np.ndarray, phi: np.ndarray) -> Result:
    """`anytime.path` at its defaults for each row of y, by prefix sums over cache-sized chunks.

    It has no units, compensation, ladder or allowance for rounding, and its pilot is always 8 rows.
    """
    constant = -2 * math.log(0.05 * NormalDist().cdf(math.sqrt(-2 * math.log(0.05))))
    constant -= 2 * math.log(0.95)  # The rest of the risk is the ladder's.
    lower, upper = np.full_like(y, -np.inf), np.full_like(y, np.inf)
    estimate = np.empty_like(y)
    step = max(1, 2**15 // y.shape[1])
    for first in range(0, len(y), step):
        chunk = slice(first, first + step)
        moment, energy = phi[chunk] * y[chunk], phi[chunk] ** 2
        estimate[chunk] = moment.cumsum(1) / energy.cumsum(1)
        centre = estimate[chunk, 7:8]  # The pilot's estimate. Sums about it keep their digits.
        terms = moment - energy * centre
        rho = 100 / 8.2 * (terms[:, :8] ** 2).mean(1, keepdims=True)
        terms, energy = terms[:, 8:], energy[:, 8:]
        s, a, v, cross, c = (
            x.cumsum(1) for x in (terms, energy, terms**2, terms * energy, energy**2)
        )
        shift, vertex = s / a, cross / c
        minimum, curvature = 1 + (v - cross * vertex) / rho, c / a**2
        centre, theta_per_s = centre + shift, np.sqrt(rho) / a
        for direction, ends in [(-1, lower), (1, upper)]:
            gap = direction * (vertex - shift) / theta_per_s
            reach = _anytime_reach(minimum, curvature, gap, constant)
            ends[chunk, 8:] = centre + direction * theta_per_s * reach
    return lower, upper, estimate


def _anytime_reach(
    minimum: np.ndarray, curvature: np.ndarray, vertex: np.ndarray, constant: float
) -> np.ndarray:
    """An s = S/√ρ that is rejected, or inf, where 1 + V/ρ = minimum + curvature (s - vertex)²."""
    variance = minimum + curvature * vertex**2
    with np.errstate(all="ignore"):
        for factor in (1, 1, 1, 1, 1.002):
            b = factor * (np.log(variance) + constant)
            floor, slope = b * minimum, b * curvature * vertex
            at_zero = floor + slope * vertex
            s = at_zero / (np.sqrt(at_zero - b * curvature * floor) + slope)
            variance = minimum + curvature * (s - vertex) ** 2
        return np.where((s > 0) & (s**2 > variance * (np.log(variance) + constant)), s, np.inf)


def _largest_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    """The manual's bound, from the eigenvalues' mean and variance."""
    d = matrices.shape[-1]
    mean = np.trace(matrices, axis1=-2, axis2=-1) / d
    variance = np.einsum("...ij,...ji", matrices, matrices) / d - mean**2
    return mean + np.sqrt(abs(variance) * (d - 1))


@np.errstate(all="ignore")
def numpy_anytime_boxes(y: np.ndarray, phi: np.ndarray) -> Result:
    """`anytime.path` for d parameters, from row 5(d + 1) on, with NaN while it is unbounded.

    It takes the manual's steps from plain running sums, for all the rows of a stream at once.
    """
    d, boxes = phi.shape[-1], []
    pilot_rows, top = 4 * (d + 1), _largest_eigenvalue

    def log_det(matrices: np.ndarray) -> np.ndarray:
        return np.linalg.slogdet(matrices)[1]

    def times(factors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        return factors[:, None, None] * matrices

    for z in np.concatenate([phi, y[..., None]], -1).reshape(-1, y.shape[-1], d + 1):
        pilot = z[:pilot_rows].T @ z[:pilot_rows] / pilot_rows
        prior, leverage = pilot[:d, :d] * np.float32(d * 100 / 8.2), np.linalg.inv(pilot)
        constant = -2 * math.log(0.05) - log_det(prior)
        squares = z[pilot_rows:, :, None] * z[pilot_rows:, None]
        fourths = squares[:, :d, :d].reshape(-1, d * d, 1) * squares.reshape(len(squares), 1, -1)
        second, fourth = (x.cumsum(0)[d + 1 :] for x in (squares, fourths))

        def weighted(form: np.ndarray, fourth: np.ndarray = fourth) -> np.ndarray:
            return (fourth @ form.reshape(-1, (d + 1) ** 2, 1)).reshape(-1, d, d)

        gram = second[:, :d, :d]
        inverse = np.linalg.inv(gram)
        estimate = (inverse @ second[:, :d, d:])[..., 0]
        fit = np.pad(-estimate, [(0, 0), (0, 1)], constant_values=1)
        gradient = fit @ pilot
        scale, slope = np.sqrt((gradient * fit).sum(1)), np.sqrt(top(inverse @ pilot[:d, :d]))
        at_estimate = weighted(fit[:, :, None] * fit[:, None]) + times(scale**2, prior)
        curvature = weighted(np.pad(inverse, [(0, 0), (0, 1), (0, 1)])) + times(slope**2, prior)
        cubic = (fourth.reshape(len(fit), -1, d + 1) @ fit[..., None]).reshape(-1, d, d, d + 1)
        cubic = cubic[..., :d] + prior[..., None] * gradient[:, None, None, :d]
        whitened = (inverse[:, None] @ cubic @ inverse[:, None]).reshape(-1, d, d * d)
        c = np.sqrt(top(inverse @ cubic.reshape(-1, d, d * d) @ whitened.swapaxes(1, 2)))
        a0, a2 = top(inverse @ at_estimate), top(inverse @ curvature)

        b = log_det(weighted(leverage) + prior) + constant
        for rounds_left in reversed(range(4)):
            lead = np.where(b * a2 < 1, 1 - b * a2, np.nan)
            r = (b * c + np.sqrt((b * c) ** 2 + lead * b * a0)) / lead
            w = at_estimate + times(2 * r * c, gram) + times(r**2, curvature)
            if rounds_left:
                least_scale = np.maximum(scale - slope * r, leverage[d, d] ** -0.5)
                b = np.minimum(b, log_det(w) - 2 * d * np.log(least_scale) + constant)
        reach = np.sqrt(b[:, None] * (inverse @ w * inverse).sum(-1))
        boxes.append((estimate - reach, estimate + reach))
    return tuple(np.swapaxes(boxes, 0, 1))


def solver_radius(signs: np.ndarray, q: int, y: np.ndarray, phi: np.ndarray) -> list[float]:
    """The outer ellipsoid's, from the literature's m - 1 semidefinite programs, by cvxpy."""
    import cvxpy as cp

    d = phi.shape[1]
    form = cp.Parameter((d + 1, d + 1), symmetric=True)
    bound, weight = cp.Variable(), cp.Variable(nonneg=True)
    corner = np.diag([0.0] * d + [1.0])
    holds = weight * form + bound * corner >> np.eye(d + 1) - corner
    problem = cp.Problem(cp.Minimize(bound), [holds])
    basis, radii = np.linalg.qr(phi)[0], []
    columns = np.column_stack([-basis, y - basis @ (basis.T @ y)])
    for row in signs:
        perturbed = (basis.T * row) @ columns
        form.value = np.eye(d + 1) - corner - perturbed.T @ perturbed
        radii.append(problem.solve(cp.CLARABEL))
    return [sorted(radii)[-q]]


# The usual intervals below take one formula each, and are exact at best for Gaussian noise.


def t_intervals(y: np.ndarray, phi: np.ndarray) -> np.ndarray:
    from statsmodels.api import OLS

    return OLS(y, phi).fit().conf_int().T


def t_intervals_of_formula(formula: str, columns: dict[str, np.ndarray]) -> np.ndarray:
    from statsmodels.formula.api import ols

    return np.asarray(ols(formula, columns).fit().conf_int()).T


def median_intervals(y: np.ndarray, phi: np.ndarray) -> np.ndarray:
    from statsmodels.api import QuantReg

    return QuantReg(y, phi).fit().conf_int().T


def linearised_intervals(model: Callable[..., Any], t: np.ndarray, y: np.ndarray) -> Result:
    estimate, covariance = optimize.curve_fit(model, t, y)
    reach = 1.96 * np.diag(covariance) ** 0.5
    return estimate - reach, estimate + reach


def simulate_arx(u: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A system with two poles and two terms of the input, from rest."""
    return signal.lfilter([1], [1, -1.2, 0.5], signal.lfilter([0, 1, 0.5], [1], u) + noise)

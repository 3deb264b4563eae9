"""The anytime ellipsoid against its definition, written literally, and against its level."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from sps_jax import anytime

N, D = 600, 3  # One shape, so that few programs are compiled.
RNG = np.random.default_rng(0)
T, NOISE, PHI = np.arange(N), RNG.standard_normal(N), RNG.standard_normal((N, D))
THETA = np.array([1.0, -2.0, 0.5])
Y = PHI @ THETA + NOISE


def narrow(*arrays):
    return [np.float32(x) for x in arrays]


def state_after(y, phi, where=True, **settings):
    state = anytime.init(parameters=phi.shape[1], **settings)
    return anytime.update(state, *narrow(y, phi), where)


# The definition, in float64 and from the rows themselves.


class Literal:
    def __init__(self, y, phi, confidence=0.95, best_at=100):
        z = np.float32(np.c_[phi, y]).astype(float)[phi.any(1)]
        d = self.d = phi.shape[1]

        def has_full_rank(rows):
            return np.linalg.matrix_rank(rows / (np.abs(rows).max(0) + 1e-300), rtol=3e-6) > d

        first = next(k for k in range(4 * (d + 1), len(z)) if has_full_rank(z[:k]))
        self.units = np.abs(z).max(0)
        self.pilot, self.later = np.split(z / self.units, [first])
        self.pilot_gram = self.pilot[:, :d].T @ self.pilot[:, :d] / first
        self.prior = self.pilot_gram * d * best_at / 8.2
        self.constant = -2 * np.log(1 - confidence) - np.linalg.slogdet(self.prior)[1]
        self.to_theta = self.units[d] / self.units[:d]

    def accepts(self, theta):
        """Step 1."""
        fit = np.append(-theta / self.to_theta, 1)
        terms = self.later[:, :-1] * (self.later @ fit)[:, None]
        square = np.mean((self.pilot @ fit) ** 2)
        s, w = terms.sum(0), terms.T @ terms + square * self.prior
        return s @ np.linalg.solve(w, s) <= np.linalg.slogdet(w / square)[1] + self.constant

    def ellipsoid(self):
        """Steps 2 to 4, in whitened coordinates: the center, and the inverse of the shape."""
        d, phi, y = self.d, self.later[:, :-1], self.later[:, -1]
        whiten, center = np.linalg.inv(np.linalg.qr(phi, mode="r")), np.linalg.lstsq(phi, y)[0]
        psi, first_psi, fit = phi @ whiten, self.pilot[:, :-1] @ whiten, np.append(-center, 1)
        residuals, first_residuals = self.later @ fit, self.pilot @ fit
        prior = whiten.T @ self.prior @ whiten
        constant = self.constant - 2 * np.linalg.slogdet(whiten)[1]

        def top(matrix):
            values = np.linalg.eigvalsh(matrix)
            return values.mean() + values.std() * (d - 1) ** 0.5

        def gram(weights):
            return psi.T @ (psi * weights[:, None])

        scale = np.mean(first_residuals**2) ** 0.5
        slope = top(whiten.T @ self.pilot_gram @ whiten) ** 0.5
        factor = np.linalg.qr(self.pilot, mode="r") / len(self.pilot) ** 0.5
        m, k = gram(residuals**2) + scale**2 * prior, gram((psi**2).sum(1)) + slope**2 * prior
        gradient = first_residuals @ first_psi / len(first_psi)
        c = np.array([gram(psi[:, i] * residuals) + gradient[i] * prior for i in range(d)])
        a0, a1, a2 = top(m), top(np.einsum("kij,lij->kl", c, c)) ** 0.5, top(k)
        leverages = ((self.later @ np.linalg.inv(factor)) ** 2).sum(1)
        b = np.linalg.slogdet(gram(leverages) + prior)[1] + constant
        assert b * a2 < 1
        for last in (False, False, False, True):
            r = np.roots([1 - b * a2, -2 * b * a1, -b * a0]).max()
            w = m + 2 * r * a1 * np.eye(d) + r**2 * k
            least = max(scale - slope * r, abs(factor[d, d]))
            b = b if last else min(b, np.linalg.slogdet(w / least**2)[1] + constant)
        turn = self.to_theta[:, None] * whiten
        return self.to_theta * center, b * turn @ w @ turn.T


UNITS = np.array([1e-6, 1, 1e6])
CASES = {
    "plain": (Y, PHI),
    "units": (1e6 * Y, PHI * UNITS),
    "small units": (1e-6 * Y, PHI * UNITS),
    "large θ": (1000 * PHI @ THETA + NOISE, PHI),
    "correlated": (Y, PHI @ np.array([[1, 1, 1], [0, 0.1, 0], [0, 0, 0.1]])),
    "intercept and trend": (1000 + NOISE, np.c_[T**0, T, PHI[:, 0]]),
    "heteroscedastic": (NOISE * PHI[:, 0] ** 2, PHI),
    "outlier": (Y + 1e3 * (T == 300), PHI),
    "outlier in the pilot": (Y + 1e4 * (T == 3), PHI),
    "idle start": (Y, PHI * (T >= 100)[:, None]),
    "idle column": (Y, PHI * (T[:, None] >= [0, 0, 100])),
    "collinear start": (Y, np.where((T < 100)[:, None], PHI[:, :1] * [1, 0.3, -2], PHI)),
    "exact start": (PHI @ THETA + NOISE * (T >= 100), PHI),
    "quiet noise": (np.sign(NOISE) * np.where(T < 50, 1e-6, 1), np.sign(PHI)),
    "quiet φ": (NOISE, np.sign(PHI) * np.where(T < 30, 1e-3, 1)[:, None]),
}


@pytest.mark.parametrize("case", CASES)
def test_float32_is_just_outside_the_literal_ellipsoid_which_holds_all_that_is_accepted(case):
    literal = Literal(*CASES[case])
    center, spread = literal.ellipsoid()
    scales = np.diag(spread) ** 0.5
    rays = np.random.default_rng(1).normal(size=(60, D))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    rays = scales * (rays @ np.linalg.cholesky(spread / np.outer(scales, scales)).T)
    for stretch in (1, 1.3, 10, 1e6):
        assert not any(literal.accepts(center + stretch * ray) for ray in rays)
    assert literal.accepts(center)

    state = state_after(*CASES[case])
    found = anytime.ellipsoid(state)
    middle, shape, radius = (np.array(x, float) for x in found)
    offsets = center + rays - middle
    assert (np.einsum("ti,ij,tj->t", offsets, shape, offsets) <= radius).all()
    for box in (
        found.box(),
        anytime.interval(state),
        [x[-1] for x in anytime.path(*narrow(*CASES[case]))],
    ):
        ratios = (np.array(box[:2], float) - center) / [-scales, scales]
        assert ratios.min() > 1 and ratios.max() < 1.03


def test_the_settings_are_those_of_the_definition():
    settings = {"confidence": 0.999, "best_at": 1000}
    center, spread = Literal(Y, PHI, **settings).ellipsoid()
    upper = anytime.interval(state_after(Y, PHI, **settings)).upper
    np.testing.assert_allclose(upper - center, np.diag(spread) ** 0.5, rtol=1e-3)


@pytest.mark.parametrize(
    ("y", "phi"),
    [
        (Y, 0 * PHI),
        (Y, PHI * [1, 1, 0]),
        (Y, np.c_[T**0, 0.3 * T**0, PHI[:, 0]]),
        (Y, np.c_[PHI[:, :2], PHI[:, :2] @ [0.3, 0.7]]),
        (Y, np.c_[PHI[:, :2], PHI[:, :2] @ [0.3, 0.7] + 1e-4 * PHI[:, 2] * (T < 16)]),
        (PHI @ THETA, PHI),
        (NOISE, PHI * 1.1 ** T[:, None]),
    ],
)
def test_rows_that_cannot_settle_theta_leave_it_unbounded(y, phi):
    lower, upper, estimate = anytime.path(*narrow(y, phi))
    assert (lower == -np.inf).all() and (upper == np.inf).all() and np.isfinite(estimate).all()
    found = anytime.ellipsoid(state_after(y, phi))
    assert found.radius == np.inf and found.contains(1e9 * THETA)


def test_the_estimate_is_least_squares_from_all_rows_until_the_box_is_bounded():
    _, upper, estimate = anytime.path(*narrow(Y, PHI))
    for n in (3, 15, 16, 17, 60, N):
        rows = slice(16 if n == N else 0, n)
        assert np.isfinite(upper[n - 1]).all() == (n == N)
        np.testing.assert_allclose(estimate[n - 1], np.linalg.lstsq(PHI[rows], Y[rows])[0], 1e-4)
    np.testing.assert_array_equal(anytime.interval(state_after(Y[:0], PHI[:0])).estimate, 0 * THETA)


@pytest.mark.parametrize("row", [0, 15, 300])
@pytest.mark.parametrize("column", [0, D])
def test_a_faulty_row_gives_nan_from_then_on(row, column):
    z = np.float32(np.c_[PHI, Y])
    z[row, column] = np.inf if column else np.nan
    assert (np.isnan(anytime.path(z[:, D], z[:, :D])) == (row <= T)[:, None]).all()
    assert np.isnan(anytime.ellipsoid(state_after(z[:, D], z[:, :D])).radius)


def test_any_mix_of_rows_and_batches_follows_the_path():
    where = T % 7 > 0
    y, phi = narrow(np.where(where, Y, np.nan), np.where(where[:, None], PHI, np.nan))
    expected, state = np.array(anytime.path(y, phi, where=where)), anytime.init(parameters=D)
    for start in range(0, N, 25):
        for rows in range(start, start + 25) if start % 100 == 50 else [slice(start, start + 25)]:
            state = anytime.update(state, y[rows], phi[rows], where[rows])
        np.testing.assert_allclose(anytime.interval(state), expected[:, start + 24], atol=5e-4)
    assert state.n == where.sum()
    center, spread = Literal(Y[where], PHI[where]).ellipsoid()
    upper = anytime.interval(pickle.loads(pickle.dumps(state))).upper
    np.testing.assert_allclose(upper - center, np.diag(spread) ** 0.5, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("d", "n"), [(1, 300), (10, 2500), pytest.param(20, 8000, marks=pytest.mark.exhaustive)]
)
def test_any_number_of_parameters_in_float64(d, n, x64):
    z = np.random.default_rng(d).standard_normal((n, d + 1), np.float32)
    center, spread = Literal(z[:, d], z[:, :d]).ellipsoid()
    found = anytime.ellipsoid(state_after(z[:, d], z[:, :d]))
    np.testing.assert_allclose(found.center, center, rtol=1e-9)
    np.testing.assert_allclose(found.shape / found.radius @ spread, np.eye(d), atol=1e-8)


@pytest.mark.slow
def test_float32_keeps_its_digits_in_a_long_loop_of_single_rows():
    n = 200_000
    noise, x = np.random.default_rng(2).standard_normal((2, n))
    y, phi = narrow(1000 + 1000 * x + noise, np.c_[x**0, x])

    def step(state):
        return anytime.update(state, jnp.asarray(y)[state.n], jnp.asarray(phi)[state.n])

    state = lax.while_loop(lambda state: state.n < n, step, anytime.init(parameters=2))
    center, spread = Literal(y, phi).ellipsoid()
    ratios = np.abs(np.array(anytime.interval(state)[:2]) - center) / np.diag(spread) ** 0.5
    assert ratios.min() > 1 and ratios.max() < 1.15


@pytest.mark.parametrize("quiet", [[1, 1, 1, 1e-25], [1e-25, 1e-25, 1e-25, 1], [1e-25, 1, 1, 1]])
def test_the_quietest_pilot_is_outgrown(quiet):
    z = np.random.default_rng(3).standard_normal((15 * N, D + 1), np.float32)
    z[:30] *= np.float32(quiet)
    state = anytime.init(parameters=D)
    for rows in np.split(z, 15):
        state = anytime.update(state, rows[:, D], rows[:, :D])
        assert anytime.ellipsoid(state).contains(0 * THETA)
    assert (anytime.interval(state).upper < 1).all()


@pytest.mark.slow
def test_streams_may_be_spread_over_devices():
    y, phi = narrow(Y + np.arange(4)[:, None] * PHI[:, 0], PHI)
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
    paths = jax.vmap(lambda y: anytime.path(y, phi).upper[-1])
    found = jax.jit(jax.shard_map(paths, mesh=mesh, in_specs=P("x"), out_specs=P("x")))(y)
    np.testing.assert_allclose(found, [anytime.path(x, phi).upper[-1] for x in y], rtol=1e-4)


# The level and the width.

KINDS = ["Gaussian", "±1", "Cauchy", "heteroscedastic", "feedback"]


def draw(kind, d, rows, streams=2000):
    """y, φ and θ. Under feedback, the plant is y' = 1.2 y + u + noise."""
    rng = np.random.default_rng(KINDS.index(kind))
    phi, noise = rng.normal(size=(rows, streams, d)), rng.normal(size=(rows, streams))
    if kind == "feedback":
        y = np.zeros(streams)
        for t in range(rows):
            phi[t] = np.c_[y, -0.8 * y + np.sign(phi[t, :, 1])]
            y = phi[t] @ [1.2, 1] + noise[t]
    elif kind != "Gaussian":
        shapes = {"±1": np.abs(noise), "Cauchy": rng.normal(size=noise.shape)}
        noise /= shapes.get(kind, 1 / np.abs(phi[..., 0]))
    theta = np.resize([1.2, 1], d)
    return *narrow(phi @ theta + noise, phi), theta


@functools.partial(jax.jit, static_argnums=3)
def at_each_look(y, phi, theta, between):
    """For each stream: whether it holds θ, and the first coefficient's half-width."""

    def look(state, rows):
        state = anytime.update(state, *rows)
        found = anytime.ellipsoid(state)
        return state, (found.contains(theta), found.box().upper[0] - found.center[0])

    def stream(y, phi):
        rows = y.reshape(-1, between), phi.reshape(-1, between, len(theta))
        return lax.scan(look, anytime.init(parameters=len(theta)), rows)[1]

    return jax.vmap(stream, in_axes=1)(y, phi)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "between"), [(1000, 25), pytest.param(3000, 1, marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_few_streams_ever_miss(kind, rows, between):
    covered, half_widths = at_each_look(*draw(kind, 2, rows), between)
    missed, unbounded = 1 - covered.all(1).mean(), between * np.isinf(half_widths).sum(1)
    print(f"{kind}: {missed:.2%} ever missed, and {np.median(unbounded):g} unbounded")
    assert missed <= 0.05
    assert np.quantile(unbounded, 0.9) < 300  # An unbounded ellipsoid never misses.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("d", "most"),
    [(2, 2.15), *(pytest.param(*x, marks=pytest.mark.exhaustive) for x in [(3, 2.55), (5, 3.5)])],
)
def test_the_width_beside_the_z_intervals(d, most):
    y, phi, theta = draw("Gaussian", d, 1000)
    half_widths = at_each_look(y, phi, theta, 25)[1]
    variances = np.linalg.inv(phi.transpose(1, 2, 0) @ phi.swapaxes(0, 1))[:, 0, 0]
    ratio = np.median(half_widths[:, -1] / (1.96 * variances**0.5))
    print(f"d = {d}: {ratio:.3f}, and {25 * np.median(np.isinf(half_widths).sum(1))} unbounded")
    assert ratio <= most


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: anytime.init(parameters=21), "at most 20 parameters"),
        (lambda: anytime.path(Y, np.ones((N, 21))), "at most 20 parameters"),
        (lambda: anytime.init(parameters=0), "parameters >= 1"),
        (lambda: anytime.init(parameters=2.0), "must be an integer"),
        (lambda: anytime.path(Y, PHI, scale=1), "scale is for a scalar θ"),
        (lambda: anytime.path(Y, PHI, side="lower"), "side is for a scalar θ"),
        (lambda: anytime.ellipsoid(anytime.init()), "parameters=d"),
        (lambda: anytime.update(anytime.init(), 1.0, THETA), "parameters=d"),
        (lambda: anytime.update(anytime.init(parameters=D), 1.0), r"shape \(3,\) for one y"),
        (lambda: anytime.path(Y, PHI.T), r"must be \(n,\) and \(n, d\)"),
        (lambda: anytime.update(anytime.init(parameters=D), Y[:D], THETA), r"\(k, 3\) for k"),
        (lambda: anytime.path(Y + 1e7 * PHI[:, 0], PHI), "round these data to float32"),
        (lambda: anytime.path(1.0 * (NOISE > 1), np.abs(PHI)), "not symmetric"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

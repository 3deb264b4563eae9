import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy import signal

import sps_jax as sps

import reference
from literal_system import Orders, System

KEY, RUNS = jax.random.key(0), 6000
T = np.linspace(0, 4, 20)


@pytest.fixture(autouse=True, scope="module")
def _double():
    with jax.enable_x64(True):
        yield


def decay(theta):
    return theta[0] * jnp.exp(-theta[1] * T)


def linear(phi, theta):
    return phi @ theta


@pytest.mark.parametrize("n", [3, 35])
@given(st.integers(0, 10**6), st.booleans())
@pytest.mark.slow
def test_a_linear_curve_has_regions_verdicts(n, seed, whole_numbers):
    rng = np.random.default_rng(seed)
    phi, noise = rng.normal(size=(n, 2)), rng.normal(size=n)
    phi, noise = (np.round(2 * phi), np.round(noise)) if whole_numbers else (phi, noise)
    p, y = sps.initialize(jax.random.key(seed), n, m=8, q=2), phi.sum(1) + noise
    points, r = np.array([[1, 1], [0, 1], [0.5, 2], [-3, 40]]), sps.region(p, y, phi)
    found = sps.curve_region(p, y, Partial(linear, phi))
    if np.isfinite(r.estimate).all():
        np.testing.assert_array_equal(found.p_value(points), r.p_value(points))
        np.testing.assert_array_equal(found.contains(points), r.contains(points))


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_a_curve_agrees_with_the_literal_version(loss):
    rng, p = np.random.default_rng(0), sps.initialize(KEY, 20, m=40, q=4, blocks=2)
    y, points = decay([2, 1]) + rng.normal(size=20) / 9, rng.normal([2, 1], 0.15, (60, 2))

    def literal(theta):
        jacobian = np.exp(-theta[1] * T)[:, None] * np.c_[T**0, -theta[0] * T]
        residuals = np.array(y - decay(theta))
        noise = np.sign(residuals) if loss == "absolute" else residuals
        return reference.model_p_value(p, noise, lambda _: jacobian)

    expected = [*map(literal, points)]
    assert len(set(expected)) > 5
    np.testing.assert_allclose(sps.curve_region(p, y, decay, loss=loss).p_value(points), expected)


@pytest.mark.slow
def test_a_system_agrees_with_the_literal_version():
    """A y = B/F u + C/D w, with SciPy's filters and finite differences."""
    rng, p = np.random.default_rng(0), sps.initialize(KEY, 40, m=20, q=2, blocks=4)
    u, truth = rng.normal(size=40), np.array([-0.4, 1.0, 0.5, 0.3, 0.2, -0.5])

    def simulate(x, w):
        drive = signal.lfilter([0, 0, *x[1:3]], [1, x[5]], u) + signal.lfilter(
            [1, x[3]], [1, x[4]], w
        )
        return signal.lfilter([1], [1, x[0]], drive)

    def residuals(x, y):
        error = signal.lfilter([1, x[0]], [1], y) - signal.lfilter([0, 0, *x[1:3]], [1, x[5]], u)
        return signal.lfilter([1, x[4]], [1, x[3]], error)

    def literal(x):
        def jacobian(noise):
            outputs, steps = simulate(x, noise), 1e-20j * np.eye(6)
            return np.array([residuals(x + step, outputs).imag for step in steps]).T

        return reference.model_p_value(p, residuals(x, y), jacobian)

    y, points = simulate(truth, rng.normal(size=40) / 3), rng.normal(truth, 0.07, (30, 6))
    model = System(u[None], u[:0], Orders(False, 1, (2,), 1, 1, (1,), (2,)))
    expected = [*map(literal, points)]
    assert len(set(expected)) > 5
    found = sps.system_region(p, y, model.residuals, model.simulate).p_value(points)
    np.testing.assert_allclose(found, expected)


def assert_covers(region_of, truth, noise):
    """`region_of(p, noise)` holds the truth in 80 % of the runs."""

    def covers(key, w):
        return region_of(sps.initialize(key, len(w), m=10, q=2), w).contains(truth)

    share = jax.jit(jax.vmap(covers))(jax.random.split(KEY, RUNS), noise).mean()
    reference.assert_share(share, 0.8, RUNS)


@pytest.mark.slow
def test_coverage_of_curves():
    truth, normal = np.array([2.0, 1.0]), np.random.default_rng(0).normal(size=(RUNS, 20))
    clean = decay(truth)
    assert_covers(lambda p, w: sps.curve_region(p, clean * (1 + w / 3), decay), truth, normal)
    skewed = np.exp(normal) - 1
    assert_covers(
        lambda p, w: sps.curve_region(p, clean + w, decay, loss="absolute"), truth, skewed
    )


@pytest.mark.slow
def test_coverage_where_the_jacobian_loses_rank_or_is_undefined():
    def model(theta):
        return theta[0] * jnp.exp(-theta[1] * T) + jnp.sqrt(theta[2] * T) + 0.1

    noise = np.random.default_rng(0).choice([-0.1, 0.1], (RUNS, 20))
    assert_covers(lambda p, w: sps.curve_region(p, 0.1 + w, model), np.array([0.0, 1, 0]), noise)


@pytest.mark.parametrize(
    ("orders", "truth", "rows"),
    [
        pytest.param(
            Orders(False, 1, (1,), 0, 0, (0,), (1,)), [-0.98, 1], 15, marks=pytest.mark.exhaustive
        ),
        (Orders(True, 1, (1,), 1, 0, (0,), (1,)), [5, -0.7, 1, 0.5], 25),
        pytest.param(
            Orders(False, 0, (1,), 0, 0, (1,), (1,)), [1, -0.8], 25, marks=pytest.mark.exhaustive
        ),
    ],
    ids=["ARX", "ARMAX", "output error"],
)
@pytest.mark.slow
def test_coverage_of_systems(orders, truth, rows):
    rng, known = np.random.default_rng(0), orders.known_rows
    model = System(rng.normal(size=(1, rows + known)), np.full(known, 3.0), orders)

    def region(p, w):
        return sps.system_region(
            p, model.simulate(jnp.array(truth), w), model.residuals, model.simulate
        )

    assert_covers(region, truth, rng.laplace(size=(RUNS, rows)))


@pytest.mark.slow
def test_coverage_in_closed_loop():
    rng, truth = np.random.default_rng(0), jnp.array([1.1, 1.0])  # Unstable without its controller.
    wanted = rng.normal(size=20)

    def simulate(theta, noise):
        def step(y, now):
            return (theta[0] * y + theta[1] * (now[0] - 0.6 * y) + now[1],) * 2

        return jax.lax.scan(step, 0.0, (wanted, noise))[1]

    def residuals(theta, y):
        before = jnp.r_[0, y[:-1]]
        return y - theta[0] * before - theta[1] * (wanted - 0.6 * before)

    noise = rng.standard_t(2, (RUNS, 20))
    assert_covers(
        lambda p, w: sps.system_region(p, simulate(truth, w), residuals, simulate), truth, noise
    )


@pytest.mark.slow
def test_an_undefined_point_is_no_member():
    p, points = sps.initialize(KEY, 20, m=10, q=2), [[[2, -1e3], [np.nan, 1], [2, 1]]]
    y, model = (
        decay([2, 1]) + np.sin(99 * T) / 99,
        System(T[None], T[:0], Orders(False, 0, (1,), 0, 0, (1,), (0,))),
    )
    r = sps.curve_region(p, y, decay)
    assert r.contains(points).tolist() == [[False, False, True]]
    assert np.isnan(r.p_value(points)).tolist() == [[True, True, False]]
    assert np.isnan(sps.system_region(p, y, model.residuals, model.simulate).p_value([1, 1e30]))


@pytest.mark.slow
def test_many_rows_are_summed_in_pieces():
    rng, p = np.random.default_rng(0), sps.initialize(KEY, 9001, m=1000, q=50)
    y, points = rng.normal(size=9001), np.linspace(-0.04, 0.04, 9)
    found = sps.curve_region(p, y, lambda theta: jnp.full(9001, theta[0])).p_value(points[:, None])
    np.testing.assert_allclose(found, (1001 - sps.rank(p, points, y)) / 1000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: sps.curve_region(p, T, decay, loss="huber"), "loss is"),
        (lambda p: sps.curve_region(p, T[:5], decay), "n=20"),
        (lambda p: sps.curve_region(p, T, T), "must be a function"),
        (lambda p: sps.curve_region(p, T, decay).contains(1.0), r"\(\.\.\., d\)"),
        (
            lambda p: sps.curve_region(p, T, lambda x: decay(x)[:, None]).contains([1, 1]),
            "returned shape",
        ),
        (
            lambda p: sps.system_region(p, T, lambda x, y: y[1:], lambda x, w: w).contains([1]),
            "residuals returned",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(sps.initialize(KEY, 20, m=4, q=1))


def test_a_curve_that_underflows_does_not_tie_every_sum():
    year = np.arange(1995.0, 2025)
    y = 120 * np.exp(0.08 * (year - 1995)) + 15 * np.random.default_rng(3).normal(size=30)
    p = sps.initialize(KEY, 30, m=100, q=5)
    region = sps.curve_region(p, y, lambda t: t[0] * jnp.exp(t[1] * year))
    assert region.p_value([1e-68, -1.0]) == 0.01


@pytest.mark.slow
def test_the_level_is_exact_where_a_curve_has_no_slope():
    def holds(key):
        p, y = sps.initialize(key, 20, m=20, q=2), jax.random.normal(key, (20,))
        return sps.curve_region(p, y, lambda t: t[0] ** 2 * T).contains([0.0])

    reference.assert_share(jax.vmap(holds)(jax.random.split(KEY, RUNS)).mean(), 0.9, RUNS)


@pytest.mark.slow
def test_a_systems_p_values_do_not_depend_on_the_units_of_theta():
    y = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=40))

    def p_values(unit):
        def residuals(theta, y):
            return y - theta[0] / unit * jnp.append(0, y[:-1])

        def simulate(theta, noise):
            return jax.lax.scan(lambda x, w: (theta[0] / unit * x + w,) * 2, 0.0, noise)[1]

        region = sps.system_region(sps.initialize(KEY, 40, m=20, q=1), y, residuals, simulate)
        return region.p_value(unit * np.array([[0.0], [0.6], [0.7]]))

    np.testing.assert_array_equal([p_values(1e200), p_values(1e-200)], [p_values(1.0)] * 2)

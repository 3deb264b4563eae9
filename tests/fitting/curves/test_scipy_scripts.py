"""Models and calls as they are written for SciPy's curve_fit."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from matplotlib import pyplot
from scipy import integrate, optimize, special

import sps_jax as sps

RNG, T = np.random.default_rng(0), np.linspace(0, 4, 30)
Y = 2 * np.exp(-T) + RNG.normal(size=30) / 10
POINTS = RNG.normal([2, 1], 0.08, (200, 2))


def decay(t, size, rate):
    return size * np.exp(-rate * t)


def traced(t, size, rate):
    return size * jnp.exp(-rate * t)


def fit(f=decay, x=T, y=Y, p0=(1, 1), **options):
    return sps.fit_curve(f, x, y, p0, **{"m": 100} | options)


@pytest.fixture(scope="module")
def twin():
    return fit(traced)


@pytest.mark.slow
def test_numpy_and_jax_give_one_region(twin):
    host = fit()
    assert "jax.numpy" in host.notes[-1] and twin.notes == []
    np.testing.assert_array_equal(host.p_value(POINTS), twin.p_value(POINTS))
    room = 0.03 * (twin.upper - twin.lower)
    assert (abs(np.array([host.lower - twin.lower, host.upper - twin.upper])) < room).all()
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(host)).p_value(POINTS), host.p_value(POINTS)
    )
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(host.region.contains)(POINTS)


def _solved(t, size, rate):
    options = {"t_eval": t, "rtol": 1e-9, "atol": 1e-11, "method": "DOP853"}
    return integrate.solve_ivp(lambda _, y: -rate * y, (0, 4), [size], **options).y[0]


def _branching(t, size, rate):
    if rate < 0:
        raise ValueError("The rate is negative.")
    return size * special.exp2(-rate * t / np.log(2))


def _reverse_mode(t, size, rate):
    return odeint(lambda y, _: -rate * y, size, t)


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [_solved, _branching, _reverse_mode])
def test_other_ways_to_write_the_same_model(twin, model):
    with jax.numpy_rank_promotion("allow"):
        f = fit(model, search=False)
        np.testing.assert_allclose(f.estimate, twin.estimate, rtol=1e-5)
        np.testing.assert_allclose(f.p_value(POINTS[:30]), twin.p_value(POINTS[:30]), atol=0.011)


def test_a_host_model_keeps_what_it_read():
    settings = {"power": 1.0}
    f = fit(lambda t, size, rate: decay(t, size, rate) ** settings["power"], search=False)
    before, settings["power"] = f.p_value(POINTS), 2.0
    np.testing.assert_array_equal(f.p_value(POINTS), before)


@pytest.mark.slow
@pytest.mark.parametrize("form", [tuple, lambda x: optimize.Bounds(*x)])
def test_bounds_cut_the_region(twin, form):
    bounds = ([0, 0], [np.inf, twin.estimate[1] - 0.02])
    f = fit(p0=[1, 0.5], bounds=form(bounds))
    expected = optimize.curve_fit(decay, T, Y, [1, 0.5], bounds=bounds)[0]
    np.testing.assert_allclose(f.estimate, expected, rtol=1e-5)
    allowed = POINTS[:, 1] <= bounds[1][1]
    np.testing.assert_array_equal(f.region.contains(POINTS), twin.region.contains(POINTS) & allowed)
    assert f.upper[1] == bounds[1][1] and f.summary().count("(bound)") == 1
    assert f.to_dict()["upper_on_bound"] == [False, True]


@pytest.mark.slow
def test_a_fixed_parameter_leaves_a_linear_fit():
    f, line = fit(fixed={"rate": 1.0}), sps.fit(Y, np.exp(-T), m=100)
    assert f.names == ["size"] and f.to_dict()["fixed"] == {"rate": 1.0}
    np.testing.assert_allclose([f.lower, f.upper], [line.lower, line.upper], rtol=1e-3)


def test_the_rest_of_scipys_call(twin):
    options = {"sigma": 0.3, "absolute_sigma": True, "maxfev": 5000, "jac": "3-point"}
    f = fit(x=np.r_[T, 1], y=np.r_[Y, np.nan], nan_policy="omit", search=False, **options)
    np.testing.assert_array_equal(f.p_value(POINTS), twin.p_value(POINTS))
    assert f.dropped == 1
    with pytest.raises(TypeError, match=r"popt = f\.estimate"):
        _, _ = f


def test_a_covariance_matrix_whitens():
    covariance = 0.6 ** abs(np.subtract.outer(np.arange(30), np.arange(30)))
    f = fit(sigma=covariance, search=False)
    np.testing.assert_allclose(
        f.estimate, optimize.curve_fit(decay, T, Y, sigma=covariance)[0], 1e-5
    )
    assert "Gaussian" in f.summary()


def impedance(omega, resistance, tau):
    return resistance / (1 + 1j * omega * tau)


@pytest.mark.slow
def test_complex_rows_share_a_sign():
    z = impedance(T, 2, 1) + (1 + 1j) * RNG.normal(size=30) / 10
    f = fit(impedance, y=z)

    def stacked(t, *theta):
        return np.r_[impedance(T, *theta).real, impedance(T, *theta).imag]

    by_hand = fit(
        stacked, np.r_[T, T], np.r_[z.real, z.imag], blocks=np.r_[0:30, 0:30], search=False
    )
    np.testing.assert_array_equal(f.p_value(POINTS), by_hand.p_value(POINTS))
    np.testing.assert_allclose(f.residuals, z - impedance(T, *f.estimate), atol=1e-12)
    lower, upper, middle = f.predict([1.0])
    assert lower.imag < middle.imag < upper.imag and lower.real < middle.real < upper.real
    assert len(sps.plot.fit(f).collections) == 2
    pyplot.close("all")


@pytest.mark.slow
def test_a_long_thin_curved_valley_is_followed_to_its_ends():
    """The model is linear in (b, c) = (first, second - 400 first²), and so has a known region."""
    y = np.sin(9 * T) + RNG.normal(size=30)
    columns = np.c_[np.sin(9 * T), 30 * np.cos(T)]
    line = sps.fit(y, columns, m=100)
    f = fit(lambda t, b, c: columns @ np.array([b, c - 400 * b * b]), y=y, p0=[1, 400])
    grid = np.stack(np.meshgrid(*np.linspace(line.lower, line.upper, 300).T), -1).reshape(-1, 2)
    first = grid[line.region.contains(grid), 0]
    np.testing.assert_allclose([f.lower[0], f.upper[0]], [first.min(), first.max()], atol=0.02)


def test_a_model_in_single_precision(twin):
    f = fit(lambda t, size, rate: decay(t, size, rate).astype(np.float32), search=False)
    np.testing.assert_allclose(f.estimate, twin.estimate, rtol=1e-3)
    np.testing.assert_allclose(f.p_value(POINTS), twin.p_value(POINTS), atol=0.011)


def test_variables_from_meshgrid():
    def bump(xy, height, width):
        return (height * np.exp(-(xy[0] ** 2 + xy[1] ** 2) / width)).ravel()

    grid = tuple(np.meshgrid(np.linspace(-2, 2, 6), np.linspace(-1, 1, 5)))
    z = bump(grid, 2, 1) + Y - 2 * np.exp(-T)
    expected = optimize.curve_fit(bump, grid, z)[0]
    np.testing.assert_allclose(fit(bump, grid, z, search=False).estimate, expected, rtol=1e-5)

"""Curves, systems and medians, whose ends come from a search."""

import io
import math

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import optimize, signal

import sps_jax as sps
from sps_jax.fitting.search import Terrain, search

RNG = np.random.default_rng(0)
X = np.linspace(80, 800, 14)
Y = 240 * (1 - np.exp(-5.5e-4 * X)) + RNG.normal(size=14) / 3  # A thin, bent ridge.


def rise(x, top, rate):
    return top * (1 - jnp.exp(-rate * x))


@pytest.fixture(scope="module")
def curve():
    return sps.fit_curve(rise, X, Y, [250, 5e-4])


def grid_members(f):
    """Members on a dense grid that is sheared along the region, and reaches well past its ends."""
    (first, _), slope = f.estimate, np.polyfit(*f._model.members.T, 1)
    across = f._model.members[:, 1] - np.polyval(slope, f._model.members[:, 0])
    along = first + 1.2 * np.linspace(f.lower[0] - first, f.upper[0] - first, 250)
    a, b = np.meshgrid(along, np.linspace(1.3 * across.min(), 1.3 * across.max(), 250))
    grid = np.stack([a, b + np.polyval(slope, a)], -1).reshape(-1, 2)
    return grid[f.region.contains(grid)]


def assert_ends(f, members, share):
    room = share * (f.upper - f.lower)
    assert (abs(members.min(0) - f.lower) < room).all()
    assert (abs(members.max(0) - f.upper) < room).all()


def test_a_curves_ends_and_band_are_those_of_a_grid(curve):
    expected = optimize.curve_fit(lambda x, a, b: a * (1 - np.exp(-b * x)), X, Y, [250, 5e-4])[0]
    np.testing.assert_allclose(curve.estimate, expected, rtol=1e-6)
    assert (curve.names, curve.to_dict()["ends"]) == (["top", "rate"], "searched")
    assert "not a guarantee" in " ".join(curve.summary().split())
    assert_ends(curve, members := grid_members(curve), 0.02)
    x = np.array([100, 500, 2000])
    values, band = members[:, :1] * (1 - np.exp(-members[:, 1:] * x)), curve.predict(x)
    assert_ends(band, values, 0.03)
    assert curve.p_value({"rate": curve.estimate[1], "top": curve.estimate[0]}) == 1


@pytest.mark.slow
def test_no_random_walk_gets_far_past_the_ends():
    x, rng = np.linspace(0, 5, 60), np.random.default_rng(1)
    y = 3 * np.exp(-x) + 1 + rng.laplace(size=60) / 6
    f = sps.fit_curve(
        lambda x, *p: p[0] * jnp.exp(-p[1] * x["t"]) + p[2], {"t": x}, y, [1, 1, 1], m=200
    )
    walkers, seen, width = np.tile(f.estimate, (96, 1)), [], f.upper - f.lower
    for _ in range(1000):
        moved = walkers + rng.normal(size=(96, 3)) * width * 10 ** rng.uniform(-2, -0.7, (96, 1))
        seen.append(walkers := np.where(f.region.contains(moved)[:, None], moved, walkers))
    assert f.names == ["p0", "p1", "p2"]
    assert_ends(f, np.vstack(seen), 0.05)


def test_an_endless_arm_is_searched_for_the_other_ends():
    """A ball, with a thin arm along the first axis that opens into a fan far from it."""

    def contains(points):
        a, b, c = points.T
        arm = (a > 0) & (np.abs(b) < np.where(a > 800, 50, 0.5)) & (np.abs(c) < 0.5)
        return (np.linalg.norm(points, axis=1) < 10) | arm

    def linearised(_, points):
        return np.tile(np.eye(3), (len(points), 1, 1)), 0 * points

    for seed in range(5):
        terrain = Terrain(np.zeros(3), 1.0, contains, linearised, 48)
        lower, upper, _ = search(terrain, lambda x: x, np.random.default_rng(seed))
        assert upper[0] == np.inf
        assert min(-lower[1], upper[1]) > 48
        np.testing.assert_allclose([lower[0], lower[2], upper[2]], [-10, -10, 10], rtol=0.05)


def test_a_region_that_runs_on_is_infinite():
    """Data that do not level off fit a line, which is the curve's limit as `top` grows."""
    f = sps.fit_curve(rise, X, Y + 4 * np.sin(X), [250, 5e-4], m=1000, confidence=0.99)
    slope = X @ (Y + 4 * np.sin(X)) / (X @ X)
    assert f.region.contains([1e9, slope / 1e9])
    assert f.upper[0] == np.inf
    assert "unbounded for 'top'" in f.notes[-1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x, a, b: a * np.exp(-b * x)}, "jax.numpy"),
        ({"f": lambda x, a, b: math.exp(a) * x + b}, "jax.numpy"),
        ({"p0": [1, -9]}, "not finite at p0"),
        ({"p0": [1, 9]}, "did not converge.*p0"),
        ({"p0": [1]}, "p0 has 1"),
        ({"y": Y[:5]}, "5 rows, but x has 14"),
        ({"x": np.c_[X, X]}, r"x\.T"),
        ({"sigma": 0 * X}, "sigma has a zero"),
        ({"loss": "huber"}, "loss is"),
    ],
)
def test_curve_refusals(changes, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        sps.fit_curve(**{"f": rise, "x": X, "y": Y, "p0": [250, 5e-4]} | changes)


def test_the_median_of_one_column_has_exact_ends():
    rng = np.random.default_rng(2)
    for y, phi in [
        (rng.lognormal(size=20), np.ones(20)),
        (rng.integers(0, 5, 20), rng.integers(-2, 3, 20)),
    ]:
        f = sps.fit(y, phi, loss="absolute", m=100)
        p, points = f.region._region._p, np.unique(y[phi != 0] / phi[phi != 0])

        def member(theta, y=y, phi=phi, p=p):
            terms = phi * np.sign(y - phi * theta)
            others, own = abs(np.array(p.signs) @ terms), abs(terms.sum())
            return np.where(others == own, p.order[1:] > p.order[0], others > own).sum() >= 5

        inside = [x for x in points if member(x - 1e-9) or member(x) or member(x + 1e-9)]
        assert (f.lower[0], f.upper[0], f.ends) == (min(inside), max(inside), "joint")
        losses = abs(y - phi * np.r_[f.estimate, points][:, None]).sum(1)
        assert losses[0] == pytest.approx(losses.min())
    assert sps.fit([1, 2, 4], loss="absolute").upper == np.inf


def test_median_regression():
    x = RNG.normal(size=60)
    y = 1 + 2 * x + RNG.lognormal(size=60) - 1
    y[0] = 1e9
    f = sps.fit("y ~ x", data={"x": x, "y": y}, loss="absolute", m=200)
    expected = sm.QuantReg(np.minimum(y, 99), sm.add_constant(x)).fit(p_tol=1e-9).params
    np.testing.assert_allclose(f.estimate, expected, atol=1e-4)
    assert_ends(f, grid_members(f), 0.02)
    as_curve = sps.fit_curve(lambda x, a, b: a + b * x, x, y, loss="absolute", m=200)
    np.testing.assert_allclose(as_curve.estimate, expected, atol=1e-2)
    for call in (lambda: f.interval("x"), lambda: f.test("x")):
        with pytest.raises(ValueError, match="least squares"):
            call()
    for option in ({"marginal": True}, {"instruments": x}):
        with pytest.raises(ValueError, match="cannot be used with"):
            sps.fit(y, x, loss="absolute", **option)


U, W = RNG.normal(size=(2, 80)), RNG.laplace(size=80) / 5


@pytest.mark.slow
def test_arx_needs_no_instruments():
    y = signal.lfilter([0, 1], [1, -0.7], U[0]) + signal.lfilter([1], [1, -0.7], W)
    f, (outputs, phi) = sps.fit_system(y, U[0], na=1, nb=1), sps.arx_regressors(y, U[0], na=1, nb=1)
    np.testing.assert_allclose(f.estimate * [-1, 1], np.linalg.lstsq(phi, outputs)[0], rtol=1e-7)
    assert (f.names, f.n) == (["A1", "B1"], 79)
    assert f.region.contains([-0.7, 1])
    lower, upper, response = f.predict(np.ones(30))
    np.testing.assert_allclose(
        response, signal.lfilter([0, f.estimate[1]], [1, f.estimate[0]], np.ones(30))
    )
    assert lower[-1] < 1 / 0.3 < upper[-1] < 1.5 * lower[-1]
    assert "95 % band" in sps.plot.fit(f).get_legend_handles_labels()[1]
    pyplot.close("all")


@pytest.mark.slow
def test_box_jenkins_with_two_inputs():
    y = 50 + signal.lfilter([0, 1], [1, -0.5], U[0]) + 2 * U[1] + signal.lfilter([1, 0.4], [1], W)
    f = sps.fit_system(
        y, {"gas": U[0], "air": U[1]}, nb=1, nc=1, nf=[1, 0], delay=[1, 0], intercept=True, m=20
    )
    assert f.names == ["intercept", "B1[gas]", "B1[air]", "C1", "F1[gas]"]
    truth = np.array([50, 1, 2, 0.4, -0.5])
    np.testing.assert_allclose(f.estimate, truth, atol=0.2)
    assert ((f.lower < truth) & (truth < f.upper)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Every order is 0"),
        ({"nb": 1}, "u and nb go together"),
        ({"u": U[0], "na": 1}, "u and nb go together"),
        ({"u": U[0], "nb": [1, 1]}, "2 entries"),
        ({"na": 50}, "Too few rows"),
        ({"u": U[0] * np.nan, "nb": 1}, r"missing value.*Fill it in\.$"),
    ],
)
def test_system_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        sps.fit_system(W, **arguments)


def test_plots(curve):
    ax = sps.plot.fit(curve)
    x, line = next(x for x in ax.lines if x.get_label() == "fit").get_data()
    np.testing.assert_allclose(line, curve.estimate[0] * (1 - np.exp(-curve.estimate[1] * x)))
    ax = sps.plot.region(curve)
    drawn = ax.collections[0].get_paths()[0].vertices
    assert_ends(curve, drawn, 0.1)
    ax.figure.savefig(io.BytesIO())
    pyplot.close("all")

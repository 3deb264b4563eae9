import io
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize

import sps_jax as sps

from grids import assert_ends, grid_members

DATA = Path(__file__).parents[1] / "data"
RNG = np.random.default_rng(0)
X = np.linspace(80, 800, 14)
Y = 240 * (1 - np.exp(-5.5e-4 * X)) + RNG.normal(size=14) / 3  # A thin, bent ridge.


def rise(x, top, rate):
    return top * (1 - jnp.exp(-rate * x))


@pytest.fixture(scope="module")
def curve():
    return sps.fit_curve(rise, X, Y, [250, 5e-4])


@pytest.mark.slow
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


@pytest.mark.exhaustive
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


@pytest.mark.slow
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
        ({"f": lambda x, a, b: a * math.exp(-b * x)}, "f raised TypeError.*all of x at once"),
        ({"f": lambda x, a, b: np.ones(3) * a * b}, r"returned float64\[3\].*14 rows"),
        ({"f": lambda x, a, b: 1j * a * x + b}, "must give a real number"),
        ({"bounds": (0, [200, 1])}, "top = 250, outside its bounds"),
        ({"bounds": (1, 0)}, "lower bound of 'top'"),
        ({"fixed": {"tip": 1}}, "fixed names 'tip'"),
        ({"fixed": {"top": 1, "rate": 1}}, "Every parameter is fixed"),
        ({"sigma": np.ones((14, 14))}, "positive definite"),
        ({"iid": True, "blocks": 2}, "Leave one out"),
        ({"full_output": True}, "no argument 'full_output'"),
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


@pytest.mark.slow
def test_plots(curve):
    ax = sps.plot.fit(curve)
    x, line = next(x for x in ax.lines if x.get_label() == "fit").get_data()
    np.testing.assert_allclose(line, curve.estimate[0] * (1 - np.exp(-curve.estimate[1] * x)))
    ax = sps.plot.region(curve)
    drawn = ax.collections[0].get_paths()[0].vertices
    assert_ends(curve, drawn, 0.1)
    ax.figure.savefig(io.BytesIO())
    pyplot.close("all")


@pytest.mark.slow
def test_a_dose_of_zero():
    dose, response = np.loadtxt(DATA / "zero_dose.csv", delimiter=",", skiprows=1).T
    f = sps.fit_curve(
        lambda dose, top, half, slope: top / (1 + (dose / half) ** slope),
        dose,
        response,
        [100, 1, 1],
    )
    np.testing.assert_allclose(f.estimate, [98.53016, 1.93909, 0.61605], atol=1e-5)
    assert f.p_value(f.estimate) == 1 and f.notes == []


@pytest.mark.slow
def test_a_wrong_derivative_does_not_pass_for_convergence():
    def model(x, level, slope):
        return jax.lax.stop_gradient(2 * level) - level + slope * x

    try:
        estimate = sps.fit_curve(model, X, Y, [0, 0], m=20).estimate
    except RuntimeError as error:
        assert "did not converge" in str(error)
    else:
        np.testing.assert_allclose(estimate, np.polyfit(X, Y, 1)[::-1], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1e100), (1, 1e-100), (1e100, 1), (1, 0)])
def test_a_start_on_another_scale_still_reaches_the_answer(loss, x_unit, y_unit):
    f = sps.fit_curve(lambda x, a, b: a + b * x, x_unit * X, y_unit * Y, loss=loss, m=20)
    linear, units = sps.fit(Y, X, intercept=True, loss=loss, m=20), np.array([1, 1 / x_unit])
    np.testing.assert_allclose(f.estimate, y_unit * units * linear.estimate, 1e-6, 1e-300)
    assert f.region.contains(f.estimate)
    assert not any("on the host" in note for note in f.notes)


@pytest.mark.slow
def test_a_compiled_curves_region_works_under_jit(curve):
    points = np.array([curve.estimate, 2 * curve.estimate])
    assert jax.jit(curve.region.contains)(points).tolist() == [True, False]

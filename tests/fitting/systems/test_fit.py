import functools
import json

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import optimize, signal

import sps_jax as sps

from grids import grid_members
from literal_system import MODELS, System

RNG = np.random.default_rng(0)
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
@pytest.mark.parametrize("model", MODELS)
def test_the_fit_and_its_region_are_those_of_whole_simulations(model, x64):
    (orders, truth), rng = MODELS[model], np.random.default_rng(0)
    u, known = rng.normal(size=50), orders.known_rows
    literal = System(u[None], rng.normal(size=known), orders)
    y = np.array(jax.jit(literal.simulate)(np.array(truth, float), rng.normal(size=50 - known)))
    f = sps.fit_system(y, u, **orders._asdict(), start="rest", confidence=0.9, m=30, search=False)

    slopes = jax.jacfwd(lambda theta: (literal.residuals(theta, y),) * 2, has_aux=True)
    jacobian, residuals = jax.jit(slopes)(f.estimate)
    np.testing.assert_allclose(f.residuals, residuals, atol=1e-9)
    np.testing.assert_allclose(np.linalg.lstsq(jacobian, residuals)[0], 0, atol=1e-5)

    points = rng.normal(truth, np.geomspace(0.005, 0.2, 30)[:, None])
    p = sps.initialize(jax.random.key(0), 50 - known, m=30, q=3)
    expected = sps.system_region(p, y, literal.residuals, literal.simulate).p_value(points)
    assert len(np.unique(expected)) > 5
    np.testing.assert_allclose(f.p_value(points), expected)


@pytest.mark.exhaustive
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
        ({"u": U[0] * np.nan, "nb": 1}, r'missing value.*missing="drop"'),
        ({"na": 1, "start": "zero"}, "start is 'zero'"),
    ],
)
def test_system_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        sps.fit_system(W, **arguments)


def test_autoregression_is_that_of_statsmodels():
    sunspots = sm.datasets.sunspots.load().data.SUNACTIVITY
    f, expected = (
        sps.fit_system(sunspots, na=9, intercept=True, search=False),
        sm.tsa.AutoReg(sunspots, 9).fit(),
    )
    np.testing.assert_allclose(f.estimate * np.r_[1, -np.ones(9)], expected.params, rtol=1e-8)
    np.testing.assert_allclose(f.residuals, expected.resid, atol=1e-8)
    found = json.loads(json.dumps(f.to_dict(), allow_nan=False))
    assert (found["lower"][0], found["ends"], found["start"]) == (None, "none", "given")
    assert f.p_value(f.estimate) == 1 and np.isnan(f.predict().upper).all()


@pytest.mark.slow
def test_the_start_is_told_from_the_experiment():
    u, w = np.random.default_rng(1).normal(size=(2, 300))
    y = signal.lfilter([0, 1], [1, -0.9], 3 + u) + w / 3
    run = functools.partial(sps.fit_system, nb=1, nf=1, search=False)
    cut = run(y[100:], 3 + u[100:])
    assert cut.to_dict()["start"] == "unknown" and "approximate" in cut.summary()
    assert cut.p_value([1, -0.9]) > 0.05

    def projected(theta):
        error = y[100:] - signal.lfilter([0, theta[0]], [1, theta[1]], 3 + u[100:])
        decay = (-theta[1]) ** np.arange(200)
        return error - decay * (decay @ error) / (decay @ decay)

    np.testing.assert_allclose(cut.estimate, optimize.least_squares(projected, [1, -0.9]).x, 1e-5)
    np.testing.assert_allclose(cut.residuals, projected(cut.estimate), atol=1e-9)
    with pytest.raises(ValueError, match="does not start at rest"):
        run(np.where(np.arange(300) == 9, np.nan, y), u, missing="drop", start="rest")


@pytest.mark.slow
def test_a_level_far_from_zero_changes_no_p_value():
    y, offsets = signal.lfilter([0, 1], [1, -0.7], U[0]) + W, np.linspace(-0.1, 0.1, 9)

    def p_values(level):
        f = sps.fit_system(level + y, U[0], na=1, nb=1, intercept=True, search=False)
        return f.p_value(f.estimate + np.outer(offsets, [level, 1, 0]))

    assert len(np.unique(p_values(0))) > 4
    np.testing.assert_array_equal(p_values(1e8), p_values(0))


def test_a_gap_is_never_closed_up():
    y = signal.lfilter([0, 1], [1, -0.7], U[0]) + W
    y[[30, 32]] = np.nan
    f = sps.fit_system(y, U[0], na=1, nb=1, missing="drop", search=False)
    expected = sm.OLS(y[1:], np.c_[-y[:-1], U[0, :-1]], missing="drop").fit()
    np.testing.assert_allclose(f.estimate, expected.params)
    np.testing.assert_allclose(f.residuals, expected.resid, atol=1e-9)
    assert (f.n, f.dropped, f.to_dict()["records"]) == (75, 2, 3)
    with pytest.raises(ValueError, match="steps ahead"):
        f.predict(5)


@pytest.mark.exhaustive
def test_bode_and_validation_plots():
    y = signal.lfilter([0, 0, 1], [1, -0.7], U[0]) + W
    f = sps.fit_system(y, U[0], nb=1, nf=1, delay=2)
    gain, phase = sps.plot.bode(f, dt=0.5)
    frequencies, line = gain.lines[0].get_data()
    response = signal.freqz(f.polynomials["B"], f.polynomials["F"], frequencies / 2)[1]
    np.testing.assert_allclose(line, 20 * np.log10(abs(response)))
    np.testing.assert_allclose(
        phase.lines[0].get_ydata(), np.degrees(np.unwrap(np.angle(response)))
    )

    members, band = grid_members(f), gain.collections[0].get_paths()[0].vertices
    gains = 20 * np.log10(members[:, 0] / abs(1 + members[:, 1] * np.exp(-0.5j * frequencies[0])))
    drawn = band[band[:, 0] == frequencies[0], 1]
    edges = [[x.min(), x.max()] for x in (drawn, gains)]
    np.testing.assert_allclose(*edges, atol=0.03 * np.ptp(gains))

    simulated = sps.plot.validation(f)[0].lines[1].get_ydata()
    np.testing.assert_allclose(simulated, y - f.residuals, atol=1e-9)
    with pytest.raises(TypeError, match="fit_system"):
        sps.plot.bode(sps.fit(y))
    pyplot.close("all")

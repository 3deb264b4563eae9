import numpy as np
import pytest
from matplotlib import pyplot
from scipy import signal

import sps_jax as sps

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

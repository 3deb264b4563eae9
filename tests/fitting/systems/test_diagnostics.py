import functools
import re

import numpy as np
import pytest
from scipy import signal

import sps_jax as sps


def test_feedback_is_named():
    rng, (y, u) = np.random.default_rng(0), np.zeros((2, 300))
    for t in range(1, 300):
        y[t] = 0.8 * y[t - 1] + u[t - 1] + rng.normal()
        u[t] = rng.normal() - 0.5 * y[t]
    (note,) = sps.fit_system(y, u, na=1, nb=1, search=False).notes
    assert "feedback" in note and "system_region" in note


@pytest.mark.exhaustive
def test_correlated_noise_gets_remedies_that_work():
    u, w = np.random.default_rng(0).normal(size=(2, 1000))
    y = signal.lfilter([0, 1], [1, -0.6], u) + signal.lfilter([0.2], [1, -0.9], w)
    run = functools.partial(sps.fit_system, y, u, nb=1, nf=1, search=False)
    (note,) = run().notes
    assert run(blocks=int(re.search(r"blocks=(\d+)", note)[1])).notes == []
    assert "nc=1, nd=2" in note and run(nc=1, nd=2).notes == []
    assert "longer blocks" in run(blocks=2).notes[0]
    assert "intercept=True" in sps.fit_system(y + 19, u, nb=1, nf=1, search=False).notes[0]


@pytest.mark.slow
def test_a_regression_has_residuals_and_a_note_on_them():
    x, w = np.random.default_rng(0).normal(size=(2, 300))
    y = x + signal.lfilter([1], [1, -0.8], w)
    f = sps.fit(y, x, weights=1 + x**2)
    np.testing.assert_allclose(f.residuals, y - f.estimate * x)
    assert "blocks=" in f.notes[0] and f.polynomials is None


@pytest.mark.slow
def test_rest_is_not_taken_beside_a_unit_root_of_c():
    w = np.random.default_rng(1).normal(size=200)
    y = w - 0.99 * np.r_[0, w[:-1]]
    assert sps.fit_system(y, nc=1, search=False).to_dict()["start"] == "unknown"

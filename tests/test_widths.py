"""The script behind the docs' table of widths."""

import numpy as np
import pytest
from statsmodels.api import OLS

import sps_jax as sps

import widths

pytestmark = pytest.mark.slow


def test_its_t_interval_is_that_of_statsmodels_on_each_design():
    for _, measured, others in widths.designs():
        phi = np.column_stack([*measured.values(), *others.values()])
        noise = np.random.default_rng(1).normal(size=(1, len(phi)))
        lower, upper = OLS(noise[0], phi).fit().conf_int(0.05)[0]
        np.testing.assert_allclose(widths.t_widths(noise, phi, 0), upper - lower, rtol=1e-6)


def test_it_measures_the_interval_that_fit_gives(x64, monkeypatch):
    monkeypatch.setattr(widths, "DRAWS_PER_KEY", 1)
    phi = np.column_stack([sps.datasets.hubble()[0], np.ones(24)])
    noise = np.random.default_rng(1).normal(size=(1, 24))
    fitted = sps.fit(noise[0], phi, marginal=True)
    expected = (fitted.upper[0] - fitted.lower[0]) / widths.t_widths(noise, phi, 0)
    np.testing.assert_allclose(widths.width_ratios(phi, 0, keys=1), expected, rtol=1e-6)

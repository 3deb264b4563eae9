"""How often each check of an assumption speaks, over more data sets than could be fitted."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from sps_jax.fitting.inputs.series import series_sample
from sps_jax.fitting.result.model import Noise
from sps_jax.fitting.result.quantisation import coarse_step
from sps_jax.fitting.result.violations import on_skewness, on_unequal_spread
from sps_jax.fitting.systems import diagnostics
from sps_jax.regions.armax.model import Orders

SYMMETRIC = {
    "Gaussian": lambda rng, x: rng.normal(size=len(x)),
    "Laplace": lambda rng, x: rng.laplace(size=len(x)),
    "t2": lambda rng, x: rng.standard_t(2, len(x)),
    "Cauchy": lambda rng, x: rng.standard_cauchy(len(x)),
    "two-point": lambda rng, x: rng.choice([-1.0, 1.0], len(x)),
    "heteroscedastic": lambda rng, x: x**2 * rng.normal(size=len(x)),
    "mostly zero": lambda rng, x: rng.normal(size=len(x)) * (rng.random(len(x)) < 0.2),
}


def revenue(rng, x):
    return rng.lognormal(0, 1.5, len(x)) * (rng.random(len(x)) < 0.1)


def share_told(check, draw, sizes, runs):
    """Over fits of a mean, and of a line in a skewed regressor."""
    rng, told = np.random.default_rng(0), 0
    for run in range(runs):
        x = rng.exponential(size=sizes[run // 2 % len(sizes)])
        phi, y = np.vander(x, 1 + run % 2), draw(rng, x)
        told += bool(check(Noise(y - phi @ np.linalg.lstsq(phi, y)[0], phi, None, False)))
    return told / runs


def is_skewed(noise):
    return on_skewness(noise, remedy="")


@pytest.mark.parametrize("kind", SYMMETRIC)
def test_symmetric_noise_is_rarely_called_skewed(kind):
    assert share_told(is_skewed, SYMMETRIC[kind], (30, 200, 1000), runs=600) < 0.02


def test_revenue_that_is_mostly_zero_is_nearly_always_called_skewed():
    assert share_told(is_skewed, revenue, (300,), runs=200) > 0.95


@pytest.mark.parametrize("kind", ["Gaussian", "Cauchy", "two-point"])
def test_noise_of_one_distribution_is_rarely_called_heteroscedastic(kind):
    assert share_told(on_unequal_spread, SYMMETRIC[kind], (10, 40, 200), runs=300) < 0.02


@pytest.mark.parametrize("n", [4, 12, 80])
def test_unrounded_values_are_rarely_called_rounded(n):
    """Lines at even steps, and groups, lie near a grid too."""
    rng, runs, alarms = np.random.default_rng(0), 200, 0
    for run in range(runs):
        x = np.arange(n) % [n, 2][run % 2]
        y = rng.choice([0, 1, 3, 30]) * x + rng.normal(size=n)
        residuals = y - np.polyval(np.polyfit(x, y, 1), x)
        alarms += coarse_step(y, noise=residuals.std()) is not None
    assert alarms <= 0.02 * runs


OUTPUT_ERROR = Orders(False, 0, (1,), 0, 0, (1,), (1,))


@pytest.mark.slow
@pytest.mark.parametrize("n", [40, 400])
def test_white_noise_rarely_gets_a_note(n):
    rng, runs, alarms = np.random.default_rng(0), 600, 0
    for run in range(runs):
        u = signal.lfilter([1], [1, -0.9], rng.normal(size=n))
        noise = [rng.normal(size=n), rng.standard_cauchy(n), u * rng.normal(size=n)][run % 3]
        alarms += bool(
            diagnostics.on_correlation([noise], OUTPUT_ERROR)
            or diagnostics.on_feedback([noise], {"u": [u]})
            or diagnostics.has_offset(noise, np.ones((n, 1)))
        )
    assert alarms <= 0.02 * runs


def test_no_fixed_step_is_taken_for_a_gap():
    for hours in [*range(1, 49), *range(72, 24 * 400, 24)]:
        y = pd.Series(np.arange(60.0), pd.date_range("2000-01-03", periods=60, freq=f"{hours}h"))
        found = series_sample(y, None, experiments=None, blocks=None, missing="drop")
        assert (found.lengths, found.notes, found.violations) == ([60], [], {}), hours

"""The note for a sensor whose step is larger than the noise."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import sps_jax as sps

import structured

X, NOISE = np.linspace(0, 1, 80), np.random.default_rng(0).normal(size=80)
U = np.sign(np.sin(20 * X))
# A signal, and how to fit it.
FITS = {
    "mean": (20.2 + 0 * X, sps.fit),
    "weighted line": (20 + 2 * X, lambda y: sps.fit(y, X, intercept=True, weights=1 + X)),
    "curve": (
        5 * np.exp(-X),
        lambda y: sps.fit_curve(lambda x, a, b: a * jnp.exp(-b * x), X, y, [1, 1], search=False),
    ),
    "system": (
        lfilter([0, 1], [1, -0.7], U),
        lambda y: sps.fit_system(y, U, na=1, nb=1, search=False),
    ),
}


def rounded(values, step):
    return step * np.round(values / step)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FITS)
def test_every_least_squares_fit_gets_the_note(kind):
    clean, fit = FITS[kind]
    coarse, fine = (" ".join(fit(rounded(clean + NOISE / 10, x)).notes) for x in (0.5, 0.05))
    assert "grid whose step, 0.5, is larger than the noise" in coarse and "grid" not in fine


@pytest.mark.slow
def test_a_median_gets_none():
    assert "grid" not in " ".join(sps.fit(rounded(20.2 + NOISE / 10, 0.5), loss="absolute").notes)


@pytest.mark.parametrize(
    ("y", "advice"),
    [
        (NOISE > 0.5, "yes-or-no"),
        (np.array([0, 1, 1]), "yes-or-no"),  # Too few rows to show a grid.
        (1 + (NOISE > 0.5), "a rating or a code"),
        (np.random.default_rng(0).poisson(0.3, 80), "a count"),
        (rounded(20.2 + NOISE / 10, 0.5), "dither"),
    ],
)
def test_only_a_reading_is_told_to_add_dither(y, advice):
    note = sps.fit(y, m=20).violations["rounded"]
    assert advice in note and ("dither" in note) == (advice == "dither")


@given(structured.columns(80, ("sorted", "smooth", "random")), structured.units(), st.booleans())
def test_a_step_is_found_in_any_unit_and_after_printing(signal, unit, printed):
    step = 5 / 1023  # Ten bits over five volts.
    y = 0.123 + rounded(20 * step * signal + step * NOISE / 5, step)
    y = np.round(y, 3) if printed else y
    note = sps.fit(unit * y, signal, intercept=True, m=20).violations["rounded"]
    assert float(re.search(r"step, (\S+),", note)[1]) / unit == pytest.approx(step, rel=0.02)


@pytest.mark.slow
def test_a_spike_is_no_grid():
    u = 1.0 * (np.arange(120) >= 20)
    y = lfilter([0, 0.2], [1, -0.9], u) + np.random.default_rng(1).normal(size=120) / 50
    y[60] = 100
    assert "grid" not in " ".join(sps.fit_system(y, u, nb=1, nf=1, m=20, search=False).notes)


@pytest.mark.parametrize("height", [10, 1e4, 1e30])
@pytest.mark.parametrize("rows", [slice(40, 41), slice(40, None)])
@pytest.mark.parametrize("resolution", [1e-9, 0.01])
def test_clusters_of_distinct_values_are_no_grid(height, rows, resolution):
    y = rounded(NOISE / 50, resolution)
    y[rows] += height
    assert "rounded" not in sps.fit(y, m=20).violations


def test_a_grid_is_found_after_arithmetic_and_with_a_stray_row():
    tare = rounded(100 * X, 0.1)
    y = (tare + rounded(NOISE / 15, 0.1)) - tare
    y[0] += 0.003
    assert len(np.unique(y)) > len(np.unique(y.round(9)))
    assert "step, 0.1," in sps.fit(y, m=20).violations["rounded"]

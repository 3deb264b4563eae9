"""Series with missing values or missing rows."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import sps_jax as sps

pytestmark = pytest.mark.slow
U, W = np.random.default_rng(0).normal(size=(2, 80))
Y = lfilter([1], [1, -1.5, 0.55], 1 + lfilter([0, 1], [1], U) + W)
PRESENT = ~np.isin(np.arange(80), [20, 22, 40, 41, 42, 43, 60])
arx = functools.partial(sps.fit_system, na=2, nb=1, intercept=True, m=20, search=False)


def literal_p_value(theta):
    """With the whole series known: simulate it anew, flipping only the noise that is observed."""
    rows = np.flatnonzero(np.convolve(PRESENT, [1, 1, 1])[:80] == 3)
    with jax.enable_x64(True):
        signs = np.asarray(sps.initialize(jax.random.key(0), len(rows), m=20, q=1).signs)
    a, drive = np.r_[1, theta[1:3]], theta[0] + lfilter([0, theta[3]], [1], U)
    lengths = []
    for flips in [np.ones(len(rows)), *signs]:
        noise = lfilter(a, [1], Y) - drive
        noise[rows] *= flips
        y = lfilter([1], a, drive + noise)
        phi = np.column_stack([np.ones(len(rows)), y[rows - 1], y[rows - 2], U[rows - 1]])
        lengths.append(np.linalg.norm(np.linalg.qr(phi)[0].T @ noise[rows]))
    return np.mean(np.array(lengths) >= lengths[0])


def test_an_autoregression_is_simulated_across_its_gaps():
    hours = pd.date_range("2020", periods=80, freq="h")[PRESENT]
    holes = arx(*np.where(PRESENT, [Y, U], np.nan), missing="drop")
    dated = arx(pd.Series(Y[PRESENT], hours), pd.Series(U[PRESENT], hours))
    points = holes.estimate + np.random.default_rng(1).normal(size=(40, 4)) * [0.2, 0.01, 0.01, 0.1]
    expected = [literal_p_value(theta) for theta in points]
    assert len(set(expected)) > 8
    for f in (holes, dated):
        np.testing.assert_allclose(f.p_value(points), expected)
        assert "is exact at 95 %" in f.to_dict()["notes"][0]


@pytest.mark.parametrize(("pause", "reason"), [(2.5, "no whole number"), (10**9, "too long")])
def test_a_gap_that_cannot_be_simulated_makes_the_level_approximate(pause, reason):
    times = np.arange(80) + pause * (np.arange(80) >= 40)
    claim = arx(pd.Series(Y, times), pd.Series(U, times)).to_dict()["notes"][0]
    assert "approximate" in claim and reason in claim


def test_a_gap_in_time_is_cut_like_missing_values():
    y, hours = lfilter([0, 0.5], [1, -0.9], U) + W / 10, pd.date_range("2020", periods=80, freq="h")
    keep = np.r_[0:30, 50:80]
    run = functools.partial(sps.fit_system, nb=1, nf=1, m=20, search=False)
    dated = run(pd.Series(y, hours).iloc[keep], pd.Series(U, hours).iloc[keep])
    apart = run(y[keep], U[keep], experiments=keep > 40, start="unknown")
    np.testing.assert_array_equal(dated.estimate, apart.estimate)
    assert dated.region.contains([0.5, -0.9]) and "approximate" in dated.summary()


@pytest.mark.parametrize("orders", [{"na": 2}, {"nf": 1}], ids=["ARX", "output error"])
def test_series_with_other_gaps_share_their_programs(orders, caplog):
    def fit(holes):
        y = lfilter([0, 1], [1, -0.5], U) + W / 3
        y[holes] = np.nan
        f = sps.fit_system(y, U, nb=1, **orders, missing="drop", m=40, search=False)
        assert f.p_value(f.estimate) == 1

    with jax.log_compiles():
        fit([20, 50])
        assert "Compiling" in caplog.text
        caplog.clear()
        fit([0, 9, 33, 34, 61, 79])
    assert "Compiling" not in caplog.text

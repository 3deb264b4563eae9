"""A fit whose data contradict an assumption says which, and claims no level."""

import csv

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import sps_jax as sps

X, W = np.random.default_rng(0).normal(size=(2, 300))


@pytest.mark.slow
def test_a_skewed_mean_claims_no_level_and_names_the_median(tmp_path):
    rng = np.random.default_rng(0)
    y = rng.lognormal(0, 1.5, 300) * (rng.random(300) < 0.1)
    f = sps.fit(y, m=100, marginal=True)
    assert f.notes == [f.violations["skewed"]] and 'loss="absolute"' in f.notes[0]
    assert "right" in f.notes[0] and "left" in sps.fit(-y, m=100).notes[0]
    found = f.to_dict()
    assert (found["violations"], found["holds"]) == (["skewed"], ["not claimed"])
    assert found["notes"][0].startswith("The level of 95 % is not claimed")
    assert "95 %, not claimed" in f.summary() and "exactly" not in f.summary()
    f.to_csv(tmp_path / "fit.csv")
    (row,) = csv.DictReader((tmp_path / "fit.csv").read_text().splitlines())
    assert row["violations"] == "skewed"

    assert sps.fit(y, m=100, loss="absolute").violations == {}
    symmetric = sps.fit(W, m=100)
    assert "violations" not in symmetric.to_dict() and "level is exact" in symmetric.summary()


@pytest.mark.slow
def test_curves_and_systems_are_told_of_skewed_noise():
    noise = np.random.default_rng(1).exponential(size=300) - 1
    curve = sps.fit_curve(lambda x, a: a * jnp.sin(x), X, np.sin(X) + noise, m=20, search=False)
    y = signal.lfilter([1], [1, -0.5], noise)
    system = sps.fit_system(y, na=1, m=20, search=False)
    assert list(curve.violations) == list(system.violations) == ["skewed"]


@pytest.mark.slow
def test_blocks_are_judged_as_wholes():
    """One block's shared effect skews the rows, but is one symmetric draw."""
    y = W + 30 * (np.arange(300) < 30)
    assert sps.fit(y, m=100, blocks=30).violations == {}
    assert "skewed" in sps.fit(np.random.default_rng(0).permutation(y), m=100).violations


@pytest.mark.slow
def test_correlated_rows_and_unequal_spread_are_named():
    series = signal.lfilter([1], [1, -0.9], W)
    assert list(sps.fit(series, m=100).violations) == ["correlated"]
    y = X + np.exp(X) * W
    assert list(sps.fit(y, X, m=100, iid=True).violations) == ["heteroscedastic"]
    assert sps.fit(y, X, m=100).violations == {}


def test_an_outlier_that_tilts_the_fit_is_no_correlation():
    t, noise = np.linspace(0, 4, 1500), np.random.default_rng(0).normal(size=1500) / 10
    outlier = 100.0 * (np.arange(1500) == 300)
    assert not sps.fit(2 * t + noise + outlier, t, intercept=True).violations
    dependent = noise + np.roll(noise, 1)
    assert "correlated" in sps.fit(2 * t + dependent + outlier, t, intercept=True).violations

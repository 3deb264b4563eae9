"""No member lies far beyond a searched endpoint, by a search that shares nothing with ours."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import sps_jax as sps


def system(rng):
    u, a = rng.normal(size=150), [1, -1.2, 0.5]
    y = lfilter([0, 1, 0.5], a, u) + lfilter([1], a, rng.laplace(size=150))
    return sps.fit_system(y, u, na=2, nb=2)


def curve(rng, n=50):
    t = np.linspace(0, 4, n)
    y = 2 * np.exp(-t) + rng.normal(size=n) / 10
    return sps.fit_curve(lambda t, a, b, c: a * jnp.exp(-b * t) + c, t, y, m=100)


def long_curve(rng):
    return curve(rng, 400)


def median(rng):
    x = rng.normal(size=(90, 2))
    return sps.fit(x.sum(1) + rng.laplace(size=90), x, intercept=True, loss="absolute", m=200)


def long(rng):
    x = rng.normal(size=(400, 2))
    return sps.fit(x.sum(1) + rng.laplace(size=400), x, loss="absolute", m=200)


def wander(f, rng, steps=40, size=1024):
    """Members, from random steps about those that lie farthest out along each axis."""
    members, covariance = f.estimate[None], np.diag((f.upper - f.lower) / 8) ** 2
    for _ in range(steps):
        order = np.argsort(members, axis=0)
        bases = members[rng.choice(np.r_[order[:8], order[-8:]].ravel(), size)]
        moves = rng.multivariate_normal(0 * f.estimate, covariance, size)
        trials = bases + moves * 10 ** rng.uniform(-2, 0, (size, 1))
        members = np.vstack([members, trials[f.region.contains(trials)]])
        covariance = np.cov(members.T)
    return members


@pytest.mark.slow
@pytest.mark.parametrize("fit", [system, curve, median])
def test_no_member_is_half_a_per_cent_beyond_the_ends(fit):
    rng = np.random.default_rng(0)
    f = fit(rng)
    members = wander(f, rng)
    beyond = np.array([f.lower - members.min(0), members.max(0) - f.upper]) / (f.upper - f.lower)
    assert -0.01 < beyond.max() < 0.005  # The first bound shows that the wandering got there.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "limit", "never", "share"),
    [
        (system, "systems.model._SKETCHED_ABOVE", np.inf, 0.005),
        (long, "linear.medians._SKETCHED_ABOVE", np.inf, 0.01),
        (long_curve, "nonlinear.sketches._MOST_BEND", 0, 0.005),
    ],
)
def test_sketches_reach_the_same_ends(monkeypatch, fit, limit, never, share):
    sketched = fit(np.random.default_rng(0))
    monkeypatch.setattr(f"sps_jax.fitting.{limit}", never)
    f = fit(np.random.default_rng(0))
    gaps = np.abs([f.lower - sketched.lower, f.upper - sketched.upper])
    assert 0 < (gaps / (f.upper - f.lower)).max() < share


@pytest.mark.slow
def test_a_long_curve_that_bends_keeps_the_far_end_of_its_region():
    """A sketch at the estimate would cut a third off this interval."""
    rng, t = np.random.default_rng(2), np.linspace(0, 5, 600)
    y = 3 * t / (6 + t) + rng.standard_t(4, len(t)) * 0.6 / 1.4
    f = sps.fit_curve(lambda t, a, b: a * t / (b + t), t, y, [3, 6], m=200)
    halves = np.linspace(f.estimate[1], 1.2 * f.upper[1], 1024)
    shapes = t / (halves[:, None] + t)
    ridge = np.c_[shapes @ y / (shapes**2).sum(1), halves]  # The best size for each.
    assert 0.9 * f.upper[1] < halves[f.region.contains(ridge)].max() < 1.005 * f.upper[1]

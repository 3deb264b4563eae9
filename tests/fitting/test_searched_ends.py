"""No member lies far beyond a searched endpoint, by a search that shares nothing with ours."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import sps_jax as sps
from sps_jax.fitting.linear import medians
from sps_jax.fitting.systems import model


def system(rng):
    u, a = rng.normal(size=150), [1, -1.2, 0.5]
    y = lfilter([0, 1, 0.5], a, u) + lfilter([1], a, rng.laplace(size=150))
    return sps.fit_system(y, u, na=2, nb=2)


def curve(rng):
    t = np.linspace(0, 4, 50)
    y = 2 * np.exp(-t) + rng.normal(size=50) / 10
    return sps.fit_curve(lambda t, a, b, c: a * jnp.exp(-b * t) + c, t, y, m=100)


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
    ("fit", "module", "share"), [(system, model, 0.005), (long, medians, 0.01)]
)
def test_sketches_reach_the_same_ends(monkeypatch, fit, module, share):
    ends = []
    for least in (0, np.inf):
        monkeypatch.setattr(module, "_SKETCHED_ABOVE", least)
        f = fit(np.random.default_rng(0))
        ends.append(np.array([f.lower, f.upper]))
    assert 0 < (np.abs(ends[0] - ends[1]) / (f.upper - f.lower)).max() < share

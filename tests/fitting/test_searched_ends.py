"""No member lies far beyond a searched endpoint, by a search that shares nothing with ours."""

import jax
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


@pytest.mark.slow
def test_a_long_curve_with_a_kink_keeps_its_islands():
    """A sketch has none, and its lower endpoint for the kink is 1.925."""
    t = np.linspace(0, 4, 1500)
    y = 1 + np.maximum(t - 2, 0) + 0.3 * np.random.default_rng(1).normal(size=len(t))
    f = sps.fit_curve(lambda t, a, b, c: a + b * jnp.maximum(t - c, 0), t, y, [1, 1, 2])
    member = [0.96698, 0.95671, 1.9149]
    assert f.region.contains(member) and f.lower[2] < member[2] + 0.0005


@pytest.mark.slow
def test_the_medians_of_unequal_groups_against_every_cell_of_their_region():
    """The test is constant between a group's neighbouring values, and adds up over the groups."""
    groups, shortfalls = np.repeat([0, 1, 2], [300, 45, 15]), []
    signs = np.vstack([np.ones(360), sps.initialize(jax.random.key(0), 360, m=100, q=5).signs])
    for seed in range(8):
        y = groups + np.random.default_rng(seed).laplace(size=360)
        edges, parts = [np.sort(y[groups == j]) for j in range(3)], []
        for j, own in enumerate(edges):
            residuals = y[groups == j, None] - (own[1:] + own[:-1]) / 2
            parts.append((signs[:, groups == j] @ np.sign(residuals)) ** 2 / len(own))
        lengths = np.array([sum(np.ix_(*row)) for row in zip(*parts, strict=True)], np.float32)
        cells = np.nonzero((lengths > lengths[0] + 1e-4).sum(0) >= 5)
        lower, upper = np.array(
            [own[[i.min(), i.max() + 1]] for own, i in zip(edges, cells, strict=True)]
        ).T
        f = sps.fit(y, np.eye(3)[groups], loss="absolute", m=100)
        shortfalls.append(np.array([f.lower - lower, upper - f.upper]) / (upper - lower))
    assert np.mean(np.array(shortfalls) > 0.005) < 0.1 and np.mean(shortfalls) < 0.005

"""The absolute loss on ratings, counts and rounded values."""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

import sps_jax as sps

import reference

RATINGS = pd.read_csv(Path(__file__).parents[1] / "data" / "ratings.csv")


@pytest.mark.slow
def test_ratings_hold_their_medians():
    f = sps.fit("stars ~ group", data=RATINGS, loss="absolute")
    assert f.estimate.tolist() == [3, 1] and f.p_value([3, 1]) > 0.99
    lattice = np.stack(np.meshgrid(np.arange(0, 7, 0.5), np.arange(-4, 5, 0.5)), -1).reshape(-1, 2)
    members = lattice[f.region.contains(lattice)]
    np.testing.assert_array_equal([f.lower, f.upper], [members.min(0), members.max(0)])
    assert (f.upper - f.lower <= 2).all()


@pytest.mark.slow
@given(st.integers(0, 10**6))
@settings(max_examples=20)
def test_a_point_is_a_member_if_some_choice_of_signs_is(seed):
    rng = np.random.default_rng(seed)
    phi, noise = np.c_[np.ones(14), rng.normal(size=14)], rng.choice([-1, 1], 14, p=[0.1, 0.9])
    noise[:5] = 0
    p = sps.initialize(jax.random.key(seed), 14, m=40, q=4)
    with jax.enable_x64(True):
        region = sps.curve_region(p, noise, Partial(jnp.dot, phi), loss="absolute")
        found = float(region.p_value([0, 0]))
    choices = (np.r_[x, noise[5:]] for x in itertools.product([-1, 1], repeat=5))
    assert found >= max(reference.model_p_value(p, x, lambda _: phi) for x in choices) - 1e-9


@pytest.mark.exhaustive
def test_many_tied_groups_have_the_endpoints_of_their_lattice():
    group = np.arange(240) % 4
    stars = (
        np.random.default_rng(1).choice([1, 2, 3, 4], 240, p=[0.1, 0.3, 0.35, 0.25]) + group // 2
    )
    f = sps.fit("stars ~ C(group)", data={"stars": stars, "group": group}, loss="absolute", m=200)
    medians = np.array(list(itertools.product(np.arange(1.0, 6), repeat=4)))
    lattice = np.c_[medians[:, 0], medians[:, 1:] - medians[:, :1]]
    members = lattice[f.region.contains(lattice)]
    np.testing.assert_allclose([f.lower, f.upper], [members.min(0), members.max(0)], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "y", [[3] * 20, [0] * 15 + [1] * 5, [3] * 9 + [4] * 11, [1, 2, 2, 2, 3] * 9]
)
def test_the_estimate_is_inside_its_interval(y):
    f = sps.fit(y, loss="absolute")
    assert min(y) <= f.lower <= np.median(y) == f.estimate <= f.upper <= max(y)


@pytest.mark.slow
def test_weights_multiply_the_absolute_residuals():
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=40), rng.normal(size=40), rng.integers(0, 9, 40)
    for phi in (np.ones((40, 1)), np.c_[np.ones(40), x]):
        f = sps.fit(y, phi, weights=weights, loss="absolute", m=20)
        repeated = sm.QuantReg(y.repeat(weights), phi.repeat(weights, 0)).fit(p_tol=1e-10)
        np.testing.assert_allclose(f.estimate, repeated.params, atol=1e-4)
        assert f.n == np.count_nonzero(weights) < 40


def test_rows_without_weight_are_not_counted():
    f = sps.fit(np.arange(20.0), weights=np.arange(20) < 4)
    assert (f.n, f.dropped) == (4, 0)
    assert "there are 4." in f.notes[0]

"""The public literal version against exact arithmetic, and the fast sweep against it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sps_jax as sps
from sps_jax import distributions as laws

import reference as exact
from schedules import with_plain_kernels

KEY = jax.random.key(0)
_small = st.lists(st.integers(-3, 3), min_size=5, max_size=5).map(lambda x: np.array(x, float))


@jax.jit
def _literal(key, theta, y, phi):
    signs, order = sps.reference.initialize(key, 5, 8)
    verdict = sps.reference.indicator(theta, y, phi, signs, order, 2)
    return signs, order, verdict, sps.reference.endpoints(y, phi, signs, order, 2)


@given(st.integers(0, 999), st.integers(-2, 2), _small, _small)
def test_it_is_the_papers_tables_with_ties_and_zeros(seed, theta, y, phi):
    signs, order, verdict, ends = jax.device_get(_literal(jax.random.key(seed), theta, y, phi))
    assert verdict == (exact.rank(signs, order, theta, y, phi) <= 6)
    expected = (
        *exact.interval(signs, order, 2, y, phi),
        exact.outer_radius(signs, order, 2, y, phi),
    )
    np.testing.assert_allclose(ends, expected, atol=1e-5)


@pytest.mark.parametrize(
    "scenario",
    [
        sps.Scenario(5.0, laws.Uniform(1.0), laws.Cauchy(1.0)),
        pytest.param(sps.Scenario(0.0, laws.Rademacher(1.0)), marks=pytest.mark.slow),
    ],
    ids=["heavy regressors", "ties"],
)
def test_the_fast_sweep_and_the_plain_one_are_the_literal_one(scenario, x64):
    arguments = (KEY, scenario, [70, *range(1, 40)], 200)
    expected = sps.reference.sweep(*arguments, m=20, q=2, delta=0.3)
    assert jnp.isinf(expected.width).any()

    def run(key):
        return sps.sweep(key, *arguments[1:], m=20, q=2, delta=0.3)

    np.testing.assert_allclose(run(KEY), expected, rtol=1e-9)
    with with_plain_kernels():
        np.testing.assert_allclose(jax.jit(run)(KEY), expected, rtol=1e-9)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sps_jax as sps

from reference import assert_share

KEY = jax.random.key(0)


def test_signs_are_fair_and_uncorrelated():
    signs = np.asarray(sps.initialize(KEY, 1000, m=201, q=1).signs)
    for product in (signs, signs[1:] * signs[:-1], signs[:, 32:] * signs[:, :-32]):
        assert_share((product > 0).mean(), 0.5, product.size)


def test_permutation_is_uniform():
    orders = jax.vmap(lambda k: sps.initialize(k, 1, m=4, q=1).order)(jax.random.split(KEY, 12000))
    found, counts = np.unique(orders, axis=0, return_counts=True)
    assert len(found) == 24
    assert stats.chisquare(counts).pvalue > 1e-4


def test_signs_do_not_depend_on_n_x64_or_the_kind_of_key():
    p = sps.initialize(KEY, 70, m=9, q=2)
    with jax.enable_x64(True):
        wide = sps.initialize(jax.random.PRNGKey(0), 100, m=9, q=2)
        np.testing.assert_array_equal(p.signs, wide.signs[:, :70])
        np.testing.assert_array_equal(p.order, wide.order)


def test_pinned_fixes_only_the_first_two_signs():
    free, pinned = (sps.initialize(KEY, 70, m=30, q=1, pinned=x).signs for x in (False, True))
    assert (pinned[:, :2] == np.array([[1, -1]])).all()
    np.testing.assert_array_equal(free[:, 2:], pinned[:, 2:])


def test_from_signs_round_trip_also_in_batches():
    p = sps.initialize(KEY, 45, m=6, q=2)
    again = jax.jit(lambda s, o: sps.Perturbations.from_signs(s, q=2, order=o))(p.signs, p.order)
    assert (again.n, again.m, again.q, again.confidence) == (45, 6, 2, 4 / 6)
    np.testing.assert_array_equal(again.signs, p.signs)
    np.testing.assert_array_equal(again.order, p.order)
    batch = jax.vmap(lambda k: sps.initialize(k, 45, m=6, q=2))(jnp.stack([KEY, KEY]))
    np.testing.assert_array_equal(batch.signs[1], p.signs)


@pytest.mark.slow
def test_rows_of_a_block_share_a_sign():
    plain = sps.initialize(KEY, 34, m=12, q=1).signs
    by_length = sps.initialize(KEY, 100, m=12, q=1, blocks=3).signs
    np.testing.assert_array_equal(by_length, np.repeat(plain, 3, axis=1)[:, :100])
    labels = np.array([2**40, -5, 0, 2**40, -5])  # 2^40 and 0 are equal as int32.
    by_label = sps.initialize(KEY, 5, m=12, q=1, blocks=labels).signs
    np.testing.assert_array_equal(by_label, plain[:, [2, 0, 1, 2, 0]])
    traced = jax.jit(lambda b: sps.initialize(KEY, 5, m=12, q=1, blocks=b))(labels.clip(max=9))
    np.testing.assert_array_equal(traced.signs, by_label)


@given(st.integers(1, 999), st.integers(1, 2000))
def test_choose_m_q_is_the_smallest_exact_pair(thousandths, at_least):
    m, q = sps.choose_m_q(thousandths / 1000, at_least=at_least)
    assert m == next(k for k in range(at_least, 4000) if k * thousandths % 1000 == 0)
    assert 1000 * (m - q) == thousandths * m


def test_choose_m_q_reads_through_rounding():
    assert sps.choose_m_q(np.float32(0.95)) == sps.choose_m_q(1 - 0.05) == (100, 5)
    assert sps.choose_m_q(2 / 3) == (102, 34)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sps.initialize(KEY, 5, m=10, q=10), "q must be between 1 and"),
        (lambda: sps.initialize(KEY, 5, m=10, q=0), "q must be between 1 and"),
        (lambda: sps.initialize(KEY, 0, m=10, q=1), "n >= 1"),
        (lambda: sps.initialize(KEY, 5.0, m=10, q=1), "n must be an integer"),
        (lambda: sps.initialize(KEY, 1, m=10, q=1, pinned=True), "n >= 2"),
        (lambda: sps.initialize(KEY, 4, m=10, q=1, pinned=True, blocks=4), "two blocks"),
        (lambda: sps.initialize(KEY, 4, m=10, q=1, blocks=[1, 2]), "blocks has shape"),
        (lambda: sps.initialize(KEY, 2, m=10, q=1, blocks=[0.5, 1]), "integer labels"),
        (lambda: sps.initialize(KEY, 4, m=10, q=1, blocks=0), "blocks >= 1"),
        (lambda: sps.initialize(0, 5, m=10, q=1), "jax.random.key"),
        (lambda: sps.initialize(jax.random.split(KEY), 5, m=10, q=1), "vmap"),
        (lambda: sps.initialize(KEY, 10**9, m=1000, q=1), "max_bytes"),
        (lambda: sps.Perturbations.from_signs([[1, 0]], q=1), "signs must be"),
        (lambda: sps.Perturbations.from_signs([1, -1], q=1), "signs has shape"),
        (lambda: sps.Perturbations.from_signs([[1, -1]], q=1, order=[1, 1]), "permutation"),
        (lambda: sps.choose_m_q(95), "0.95"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

"""Both schedules' filters and Gram matrices are the plain float64 ones, on structured input."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import signal

from sps_jax.kernels import filters, grams

import structured

pytestmark = pytest.mark.usefixtures("x64")
TIMES, ORDER = 601, 25
COUNTS = np.arange(88) % 30 > 2
FILTERS = {"CPU": jax.jit(filters._step_by_step), "accelerator": jax.jit(filters._in_blocks)}
GRAMS = {"CPU": grams._in_blocks, "accelerator": grams._in_one_product}


def seasonal(pole, period, strength, seed):
    """(1 - pole q⁻¹)(1 - strength q^-period), a little moved. Powers of its poles nearly meet."""
    whole = np.convolve([1, -pole], np.r_[1, np.zeros(period - 1), -strength])
    return whole[1:] + 1e-4 * np.random.default_rng(seed).normal(size=period + 1)


def from_reflections(order, seed):
    """A stable polynomial, by Levinson's recursion."""
    tail = np.zeros(0)
    for reflection in np.random.default_rng(seed).uniform(-0.7, 0.7, order):
        tail = np.r_[tail + reflection * tail[::-1], reflection]
    return tail


SEEDS, POLES = st.integers(0, 2**16), st.sampled_from([0.5, -0.9, 0.99, 1.0, 1.01])
TAILS = st.one_of(
    st.builds(seasonal, POLES, st.sampled_from([4, 12, 16, 24]), st.just(0.95), SEEDS),
    st.builds(from_reflections, st.integers(1, ORDER), SEEDS),
    st.lists(POLES, min_size=1, max_size=3).map(lambda poles: np.poly(poles)[1:]),
)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", FILTERS)
@given(structured.scaled_columns(TIMES), TAILS)
@example(structured.column("random", TIMES, 0), seasonal(0.5, 16, 0.95, seed=0))
def test_a_filter_is_scipys_up_to_order_25(schedule, values, tail):
    expected = signal.lfilter([1], np.r_[1, tail], values)
    found = FILTERS[schedule](values, np.pad(tail, (0, ORDER - len(tail))), np.ones(TIMES))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("schedule", FILTERS)
def test_a_filter_takes_a_short_batch_and_keeps_its_dtype(schedule):
    values, tail = np.random.default_rng(0).normal(size=(2, 3, 4)), np.array([-1.5, 0.7, 0.1])
    found = FILTERS[schedule](
        values.astype(np.float32), tail.astype(np.float32), np.ones(2, np.float32)
    )
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, signal.lfilter([1], np.r_[1, tail], values, 0), atol=1e-6)


@pytest.mark.parametrize("schedule", FILTERS)
def test_a_filter_starts_again_from_rest(schedule):
    live, tail = np.arange(20) % 10 < 8, np.array([-1.5, 0.7])
    once = np.r_[signal.lfilter([1], np.r_[1, tail], np.ones(8)), 0, 0]
    np.testing.assert_allclose(FILTERS[schedule](np.ones(20), tail, 1.0 * live), np.tile(once, 2))


@functools.partial(jax.jit, static_argnums=0)
def gram(schedule, shared, first, second):
    own = [None, grams.Lagged(first, 1), grams.Lagged(first, 3), grams.Lagged(second, 0)]
    return GRAMS[schedule](shared * COUNTS[None], own, COUNTS.astype(shared.dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("schedule", GRAMS)
@given(st.lists(structured.scaled_columns(88, most=9), min_size=6, max_size=6))
def test_a_gram_matrix_is_numpys(schedule, dtype, series):
    series = np.array(series, dtype)
    signs = np.random.default_rng(0).choice([-1, 1], (88, 3)).astype(dtype)
    shared, (first, second) = series[:4], series[4:, ..., None] * signs[None]

    columns = np.repeat(shared[..., None], 3, -1).astype(float)
    columns[1, 1:] += first[:-1]
    columns[2, 3:] += first[:-3]
    columns[3] += second
    columns[:, ~COUNTS] = 0
    lengths = np.linalg.norm(columns, axis=1)
    error = gram(schedule, shared, first, second) - np.einsum("itr,jtr->ijr", columns, columns)
    assert (np.abs(error) <= 20 * np.finfo(dtype).eps * lengths[:, None] * lengths[None]).all()

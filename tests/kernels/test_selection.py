import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sps_jax.kernels.selection import cpu as selection
from sps_jax.kernels.selection import kth_smallest
from sps_jax.kernels.selection.counting import by_counting
from sps_jax.kernels.selection.gpu import _by_merging, by_digits
from sps_jax.kernels.selection.window import Window, window_size
from sps_jax.simulation.statistics import quantile_rank

import structured


def awkward(rows, dtype):
    rng = np.random.default_rng(rows)
    normal = rng.normal(size=rows)
    columns = [
        normal,
        np.sort(normal),
        rng.standard_cauchy(rows) ** 3,
        rng.integers(-2, 3, rows),
        np.full(rows, 7.0),
        np.full(rows, np.inf),
        np.full(rows, -np.inf),
        normal * 1e37,
        rng.choice([-np.inf, -0.0, 0.0, np.inf], rows),
        np.where(rng.random(rows) < 0.3, np.inf, normal),
    ]
    return np.stack(columns, 1).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [5, 32, 333, 5000])
@pytest.mark.slow
def test_counting_and_digits_equal_sorting(rows, dtype, x64):
    values = awkward(rows, dtype)
    select = jax.jit(lambda v, k: (by_counting(v, k, rows), by_digits(v, k)))
    edges = [(values <= 0).sum(0) + step for step in (0, 1)]
    for k in set(np.clip([*np.linspace(1, rows, 23).astype(int), 2, *np.ravel(edges)], 1, rows)):
        np.testing.assert_array_equal(select(values, np.int32(k)), [np.sort(values, 0)[k - 1]] * 2)


@pytest.mark.parametrize(
    ("rows", "k"), [(1, 1), (19, 1), (19, 17), (12, 6), (33, 8), (99, 5), (99, 50)]
)
def test_every_method_equals_sorting(rows, k):
    values = awkward(rows, np.float32)
    found = jax.jit(lambda v: (kth_smallest(v, k), _by_merging(v, min(k, 12))[-1]))(values)
    np.testing.assert_array_equal(found, np.sort(values, 0)[[k - 1, min(k, 12) - 1]])


@pytest.mark.parametrize("rows", [257, 999, pytest.param(9000, marks=pytest.mark.slow)])
def test_the_least_of_many_is_found_in_any_place(rows):
    places = np.unique(np.r_[: min(rows, 1000), rows - 300 : rows].clip(0))
    values = np.hstack([awkward(rows, "f"), np.arange(rows)[:, None] != places], dtype="f")
    np.testing.assert_array_equal(jax.jit(lambda v: kth_smallest(v, 1))(values), values.min(0))


@pytest.mark.parametrize("rows", range(1, 14))
def test_the_network_selects_from_every_input_of_zeros_and_ones(rows, monkeypatch):
    """By the zero-one principle, it then selects from any input."""
    monkeypatch.setattr(selection, "smaller", np.minimum)
    monkeypatch.setattr(selection, "larger", np.maximum)
    values = np.arange(2**rows) >> np.arange(rows)[:, None] & 1
    for k in range(1, rows + 1):
        np.testing.assert_array_equal(selection._smallest(list(values), k), np.sort(values, 0)[:k])


@jax.jit
def _selected(values):
    rows = len(values)
    return [selection._by_network(values, 4), _by_merging(values, 4)[-1], by_digits(values, 4)], [
        by_counting(values, k, rows) for k in (4, rows // 2)
    ]


@pytest.mark.slow
@given(st.lists(structured.scaled_columns(80, 30), min_size=4, max_size=4))
def test_every_method_on_structured_columns(columns):
    values = np.float32(np.stack(columns, 1))
    values[abs(values) < np.finfo(np.float32).tiny] = 0
    ordered, (fixed, counted) = np.sort(values, 0), _selected(values)
    np.testing.assert_array_equal([*fixed, *counted], ordered[[3, 3, 3, 3, 39]])


def through_a_window(values, ranks, block):
    count = values.shape[1]
    window = Window(np.empty((len(values), window_size(ranks, count) + block), int), ranks, count)
    for start in range(0, count, block):
        part = values[:, start : start + block]
        window.values[:, window.filled : window.filled + part.shape[1]] = part
        window.add(part.shape[1])
    return window.result(ranks[:, None])


@given(
    st.integers(1, 9000), st.floats(0, 1), st.integers(16, 3000), st.sampled_from([2, 50, 10**9])
)
def test_a_window_equals_sorting(count, share, block, distinct):
    values = np.random.default_rng(count).integers(0, distinct, (5, count))
    ranks = np.clip(int(share * count) + np.array([0, -9, 20]), 1, count)
    np.testing.assert_array_equal(
        through_a_window(values, ranks, block), np.sort(values)[:, ranks - 1].T
    )


def test_a_stream_that_is_not_in_random_order_gives_no_wrong_answer():
    for values in (np.arange(9000), -np.arange(9000)):
        with pytest.raises(RuntimeError, match="a quantile was lost"):
            through_a_window(values[None], np.array([4500]), 500)


@given(st.integers(1, 999), st.integers(1, 10**4), st.sampled_from([1, 10, 1000]))
def test_a_quantiles_rank_is_the_exact_ceiling(thousandths, count, multiple):
    delta, count = thousandths / 1000, count * multiple
    expected = math.ceil((1 - Fraction(thousandths, 1000)) * count)
    assert quantile_rank(delta, count) == expected
    if count <= 1000 or multiple == 1000:
        assert jax.jit(quantile_rank, static_argnums=1)(delta, count) == expected

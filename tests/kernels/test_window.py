import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sps_jax.kernels.selection.window import Window, window_size


def select(values, ranks, block):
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
    np.testing.assert_array_equal(select(values, ranks, block), np.sort(values)[:, ranks - 1].T)


def test_a_stream_that_is_not_in_random_order_gives_no_wrong_answer():
    for values in (np.arange(9000), -np.arange(9000)):
        with pytest.raises(RuntimeError, match="a quantile was lost"):
            select(values[None], np.array([4500]), 500)

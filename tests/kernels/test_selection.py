import jax
import numpy as np
import pytest

from sps_jax.kernels.selection import cpu as selection
from sps_jax.kernels.selection import kth_smallest
from sps_jax.kernels.selection.counting import by_counting
from sps_jax.kernels.selection.gpu import _by_merging, by_digits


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

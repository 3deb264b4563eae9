"""Each kernel's plain, CPU and GPU versions against one answer from NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sps_jax.kernels.half_sums import half_sums
from sps_jax.kernels.platform import Platform, assuming
from sps_jax.kernels.prefix_sums import Cut, map_prefixes
from sps_jax.kernels.scans import prefixes, walk
from sps_jax.kernels.selection import kth_smallest_of_each
from sps_jax.kernels.sums import Terms, product_count

WORDS, VECTORS, SERIES = 4, 5, 3
SIZES = np.array([1, 2, 31, 32, 33, 100, 128], np.int32)
RNG = np.random.default_rng(0)
SIGNS = RNG.integers(2**32, size=(WORDS, VECTORS, SERIES), dtype=np.uint32)
SIGNS[:, 0, 0] = 0  # A half without rows.
IS_PLUS = (SIGNS[:, None] >> np.arange(32).reshape(32, 1, 1) & 1).reshape(-1, VECTORS, SERIES) == 1
IN_HALF = np.stack([IS_PLUS, ~IS_PLUS], 1)
MOMENT, ENERGY = np.float32(RNG.normal(size=(2, 32 * WORDS, SERIES)) ** [[[1]], [[2]]])


@pytest.fixture(params=Platform, ids=lambda x: x.name.lower(), autouse=True)
def _version(request):
    with assuming(request.param):
        yield


def test_half_sums_with_and_without_a_far_value():
    compiled = jax.jit(lambda moment: half_sums(SIGNS[..., 0], Terms(moment, ENERGY[:, 0]), False))
    for moment in (MOMENT[:, 0], np.where(np.arange(128) == 40, 1e20, MOMENT[:, 0])):
        expected = [
            np.einsum("thv,t->hv", IN_HALF[..., 0], np.float64(x)) for x in (moment, ENERGY[:, 0])
        ]
        found = compiled(moment)
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
        assert found.energy[0, 0] == 0


def at_sizes(terms, report, cut):
    def source(number):
        in_words = jax.tree.map(lambda x: x.reshape(WORDS, 32, *x.shape[1:]), terms)
        return jax.tree.map(lambda x: jnp.asarray(x)[number], (SIGNS, in_words))

    return jax.jit(lambda sizes: map_prefixes(source, sizes, report, cut))(SIZES)


@pytest.mark.parametrize("cut", [Cut(1, 4, 7, 8), Cut(2, 2, 5, 32)], ids=["whole", "in steps"])
def test_prefix_sums_of_one_parameter(cut):
    def report(prefix):
        values = [jnp.asarray(x) for x in (*prefix.halves, prefix.totals)]
        return values if values[-1].ndim == 2 else [jnp.moveaxis(x, -2, 0) for x in values]

    *halves, totals = at_sizes(Terms(MOMENT, ENERGY), report, cut)
    for found, terms in zip(halves, np.float64([MOMENT, ENERGY]), strict=True):
        expected = (IN_HALF * terms[:, None, None]).cumsum(0)[SIZES - 1]
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
    assert not halves[1][:, 0, 0, 0].any()
    expected = np.stack([MOMENT, ENERGY, abs(MOMENT)], 1).cumsum(0, float)[SIZES - 1]
    np.testing.assert_allclose(totals, expected, rtol=1e-5, atol=1e-5)


def test_prefix_sums_of_several():
    def report(prefix):
        prefix = [prefix.plus.swapaxes(-2, -1), prefix.totals]
        return prefix if prefix[1].ndim == 2 else [x.swapaxes(0, 1) for x in prefix]

    terms = np.random.default_rng(1).normal(size=(32 * WORDS, product_count(2), SERIES))
    plus, totals = at_sizes(np.float32(terms), report, Cut(2, 2, 5, 32))
    expected = np.einsum("tks,tvs->tkvs", terms[:, :-1], IS_PLUS).cumsum(0)[SIZES - 1]
    np.testing.assert_allclose(plus, expected, atol=1e-4)
    np.testing.assert_allclose(totals, terms.cumsum(0)[SIZES - 1], atol=1e-4)


@pytest.mark.parametrize(
    ("count", "lanes", "ks"), [(19, 4, [1, 3]), (19, 4, [17]), (70, 4, [7]), (300, 120, [1, 40])]
)
def test_selection_and_its_derivative(count, lanes, ks):
    values = np.random.default_rng(count).normal(size=(2, count, lanes)).astype(np.float32)
    values[0, :2, 0], values[1, :, 1] = np.inf, values[1, :, 1].round()

    def select(values):
        return jnp.array(kth_smallest_of_each(list(values), ks))

    expected = np.sort(values, 1)[:, np.array(ks) - 1].swapaxes(0, 1)
    np.testing.assert_array_equal(jax.jit(select)(values), expected)
    np.testing.assert_array_equal(
        jax.jit(lambda x: jax.jvp(select, [x], [2 * x])[1])(values), 2 * expected
    )


@pytest.mark.parametrize("series", [1, 32])
def test_a_walk_reports_every_running_total(series):
    def totals(rows):
        return walk(jnp.add, jnp.sqrt, jnp.zeros(()), rows, functools.partial(prefixes, jnp.add))

    _, found = jax.jit(jax.vmap(totals))(np.tile(ENERGY[:, 0], (series, 1)))
    np.testing.assert_allclose(found[-1] ** 2, ENERGY[:, 0].cumsum(0, float), rtol=1e-5)

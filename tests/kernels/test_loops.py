"""A wide batch, which one CPU takes in pieces, gives what its members give alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sps_jax as sps
from sps_jax.kernels import loops


@pytest.fixture(autouse=True)
def _small_pieces_on_one_device(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    monkeypatch.setattr(loops, "_PIECE", 1000)
    yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 1, 16, 17, 23])
def test_pieces_keep_the_order_of_a_batch_and_its_slopes(size):
    function = loops.in_pieces(lambda x, shared: (x**2 @ shared, shared), cost=250)
    x, shared = np.arange(2.0 * size * 3).reshape(2, size, 3), jnp.array([1.0, 2.0, 4.0])
    batched = jax.vmap(jax.vmap(function, (0, None)), (0, None))
    assert ("scan" in str(jax.make_jaxpr(batched)(x, shared))) == (size > 12)
    np.testing.assert_array_equal(batched(x, shared)[0], x**2 @ np.array(shared))
    np.testing.assert_array_equal(batched(x, shared)[1], np.broadcast_to(shared, x.shape))
    slope = jax.grad(lambda x: batched(x, shared)[0].sum())(x)
    np.testing.assert_array_equal(slope, 2 * x * np.broadcast_to(shared, x.shape))


@pytest.mark.slow
def test_a_wide_batch_of_intervals():
    keys = jax.random.split(jax.random.key(0), 19)
    y = np.random.default_rng(0).normal(size=(19, 30))
    y[5, 7] = np.nan

    def one(key, y):
        return sps.interval(sps.initialize(key, 30, m=10, q=2), y)

    expected = np.transpose([one(*x) for x in zip(keys, y, strict=True)])
    np.testing.assert_allclose(jax.vmap(one)(keys, y), expected, atol=1e-6)

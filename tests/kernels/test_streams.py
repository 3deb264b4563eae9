"""The random bits behind draws and signs."""

import jax
import numpy as np
import pytest

import sps_jax as sps
from sps_jax.kernels import streams
from sps_jax.streams import sign_buffer

KEY = jax.random.key(0)


@pytest.mark.parametrize("wide", [False, True])
def test_unrolled_generator_is_jaxs_threefry(wide):
    with jax.enable_x64(wide):
        key = jax.random.key(42)
        ours = streams.as_key(streams.seed_of(key))
        np.testing.assert_array_equal(
            jax.random.normal(ours, (3, 5)), jax.random.normal(key, (3, 5))
        )
        for make in (lambda k: jax.random.split(k, (2, 3)), lambda k: jax.random.fold_in(k, 7)):
            np.testing.assert_array_equal(*(jax.random.key_data(make(k)) for k in (ours, key)))


@pytest.mark.parametrize("m", [2, 33, 34, 100])
def test_the_buffer_holds_the_signs_of_initialize_at_every_row(m):
    signs, seed = np.asarray(sps.initialize(KEY, 100, m=m, q=1).signs), jax.random.key_data(KEY)
    filled = jax.jit(lambda row: sign_buffer.filled(seed, row, m - 1))
    advanced = jax.jit(lambda buffer, row: sign_buffer.advanced(buffer, seed, row))
    buffer = filled(-1)
    for row in range(100):
        buffer = advanced(buffer, row)
        np.testing.assert_array_equal(buffer, filled(row))
        is_plus = np.ravel(buffer)[: m - 1] >> row % 32 & 1
        np.testing.assert_array_equal(is_plus, signs[:, row] > 0)

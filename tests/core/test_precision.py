import warnings

import jax
import numpy as np
import pytest

import sps_jax as sps

U, E = np.random.default_rng(0).normal(size=(2, 300))
P = sps.initialize(jax.random.key(0), 300, m=20, q=1)


@pytest.mark.slow
def test_helpers_keep_float64():
    y = 1e5 + 0.002 * U + 0.0002 * E
    outputs, phi = sps.fir_regressors(y[:, None], list(U), nb=1, delay=0)
    np.testing.assert_array_equal([outputs, phi[:, 0]], [y, U])
    np.testing.assert_array_equal(sps.lagged_instruments(y, phi, delay=0)[:, 0], y)
    f = sps.fit(outputs, phi, intercept=True)
    assert 0.0019 < f.lower[1] < 0.002 < f.upper[1] < 0.0021


@pytest.mark.parametrize(
    "call",
    [
        lambda: sps.interval(P, 1e7 + 0.3 + 0.05 * E),
        lambda: sps.interval_path(P, list(1e6 * U + 0.01 * E), U),
        lambda: sps.rank(P, 0, 1e-50 * E),
        lambda: sps.region(P, U + 0.01 * E, np.c_[U**0, 1e6 + U]),
        lambda: sps.outer_interval(P, 10**9 + (10 * E).astype(int)),
    ],
)
@pytest.mark.slow
def test_lost_digits_are_not_silent(call):
    with pytest.warns(UserWarning, match=r"float32.*sps\.fit.*jax_enable_x64") as caught:
        call()
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_ordinary_data_are_quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for y, phi in [(300 + 0.1 * E, None), (5 * U + E, U), (0.3 * U, U), (1e25 * E, 1e-25 * U)]:
            sps.interval(P, y, phi)
        sps.interval(P, np.float32(1e7 + E))
        with jax.enable_x64(True):
            sps.interval(P, 1e7 + 0.05 * E)


@pytest.mark.slow
def test_the_ends_of_an_exact_fit_allow_for_rounding():
    for theta in np.linspace(0.1, 9, 20):
        for found in (sps.interval(P, theta * U, U), sps.interval_path(P, theta * U, U)):
            assert float(np.ravel(found.lower)[-1]) < theta < float(np.ravel(found.upper)[-1])

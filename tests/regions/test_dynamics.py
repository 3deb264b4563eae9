import jax
import numpy as np
import pytest

import sps_jax as sps

from reference import assert_share


def test_columns_are_the_stated_lags():
    y, u = np.arange(6), 10 * np.arange(6)
    outputs, phi = sps.arx_regressors(y, u, na=2, nb=2, delay=2)
    assert outputs.tolist() == [3, 4, 5]
    assert phi.tolist() == [[2, 1, 10, 0], [3, 2, 20, 10], [4, 3, 30, 20]]
    assert sps.lagged_instruments(u + 1, phi)[:2].tolist() == [[21, 11, 1, 1], [31, 21, 11, 1]]
    outputs, phi = sps.fir_regressors(y, u, nb=2, delay=0)
    assert (outputs[0], phi[0].tolist()) == (1, [10, 0])


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [0.0, 0.5])
def test_instruments_give_exact_coverage_for_arx(feedback, x64):
    rng, runs = np.random.default_rng(0), 20_000
    reference, noise = rng.normal(size=(runs, 13)), rng.laplace(size=(runs, 13))
    y, u = np.zeros((2, runs, 13))
    for t in range(13):
        y[:, t] = 0.9 * y[:, t - 1] + u[:, t - 1] + noise[:, t]
        u[:, t] = reference[:, t] - feedback * y[:, t]

    def covers(key, y, u, reference):
        outputs, phi = sps.arx_regressors(y, u, na=1, nb=1)
        p = sps.initialize(key, 12, m=10, q=2)
        psi = sps.lagged_instruments(reference, phi)
        return sps.region(p, outputs, phi, instruments=psi).contains(np.array([0.9, 1]))

    keys = jax.random.split(jax.random.key(0), runs)
    assert_share(jax.vmap(covers)(keys, y, u, reference).mean(), 0.8, runs)


def test_bad_input():
    with pytest.raises(ValueError, match="same length"):
        sps.arx_regressors([1, 2], [1], na=1, nb=1)
    with pytest.raises(ValueError, match="longer series"):
        sps.fir_regressors([1, 2], [1, 2], nb=2)
    with pytest.raises(ValueError, match="whole series"):
        sps.lagged_instruments([1, 2], np.ones((3, 2)))

import numpy as np
import pytest
from scipy import special, stats

import sps_jax as sps
from sps_jax.distributions import Cauchy, Normal

SCENARIO = sps.Scenario(0.0, Normal(1.0))
HALF = {"confidence": 0.5, "m": 2}


@pytest.mark.parametrize("epsilon", [1.0, 0.2, 0.05])
@pytest.mark.slow
def test_simulation_finds_the_exact_n_below_the_bounds(epsilon):
    def within(n):
        k = np.arange(n + 1)
        halves = special.erf(epsilon * np.sqrt(np.array([k, n - k]) / 2))
        return stats.binom.pmf(k, n, 0.5) @ halves.prod(0) + 2.0**-n  # Or the region is empty.

    found = sps.plan(SCENARIO, epsilon, **HALF)
    low, high = found.simulated_range
    assert low <= found.simulated <= high
    assert within(found.sharp) >= 0.9
    assert found.sharp <= min(found.published, 1.1 * high + 3)
    error = 4 * (0.9 * 0.1 / found.trajectories) ** 0.5
    assert within(found.simulated - 1) - error < 0.9 < within(found.simulated) + error
    rate = -np.log((1 + np.exp(-(epsilon**2) / 2)) / 2)
    assert found.published == np.ceil(1 + np.log(40) / rate)
    assert f"{found.sharp:,}" in repr(found)


def test_heavy_tails_get_the_simulated_answer_alone():
    found = sps.plan(sps.Scenario(0.0, Cauchy(1.0), Cauchy(1.0)), 0.2, **HALF)
    assert (found.published, found.sharp) == (None, None)
    assert "not subgaussian" in repr(found)


def test_refusals():
    for epsilon in (1e-3, 0.03):  # Refused outright, and by simulation.
        with pytest.raises(ValueError, match="max_n = 5,000"):
            sps.plan(SCENARIO, epsilon, max_n=5000, **HALF)
    with pytest.raises(ValueError, match="trajectories >="):
        sps.plan(SCENARIO, 1, 1e-7)
    with pytest.raises(ValueError, match="epsilon"):
        sps.plan(SCENARIO, 0)

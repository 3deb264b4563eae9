"""The steps of a plan against their definitions, which its simulation would blur."""

import jax
import numpy as np
import pytest

from sps_jax.planning.populations import PilotRows, whole_blocks
from sps_jax.planning.simulated_sizes import find_crossing


@pytest.mark.parametrize("start", [1, 30, 5000])
@pytest.mark.parametrize("rate", [3.0, 0.2, 0.004])
def test_the_search_for_a_crossing_takes_few_estimates(start, rate):
    def true(n):
        return min(1.0, 50 * np.exp(-rate * n) / n**0.5)

    def estimate(n, floor=1e-30):
        asked.append(n)
        seen = true(n) * np.exp(0.05 * rng.normal())
        return (seen, 0.05 * seen) if seen > floor else (np.nan, np.nan)

    asked, rng = [], np.random.default_rng(start)
    needed = next(n for n in range(1, 10**5) if true(n) <= 1e-9)
    low, size, high = find_crossing(estimate, 1e-9, start, 10**5)
    assert low <= size <= high and abs(size - needed) <= 1 + 4 * 0.05 / rate
    assert high - low <= 1 + 5 * 0.05 / rate and len(asked) <= 14
    assert find_crossing(lambda n: estimate(n, floor=1e-6), 1e-9, start, 10**5) is None
    assert find_crossing(estimate, 1e-9, 1, needed // 2).size == np.inf


def test_a_drawn_block_has_the_sums_of_a_pilots_block(x64):
    random, labels = np.random.default_rng(0), np.array([7, 7, 2, 7, 5, 5, 7, 9, 5, 9, 7, 9])
    phi, y = random.normal(size=(12, 2)) * [1, 1e6], random.normal(size=12)
    hat = phi @ np.linalg.pinv(phi)
    pilot = PilotRows(phi, np.linalg.qr(phi)[0], np.zeros(2), y - hat @ y)
    population = whole_blocks(pilot, labels, in_order=True)
    assert [population.rows_in(x) for x in range(6)] == [0, 5, 6, 9, 12, 17]
    assert (population.blocks, population.blocks_in(11)) == (2, 3)
    noise, drawn = map(np.asarray, population.source.draw(jax.random.key(99), 8))
    for label, w, x in zip([7, 2, 5, 9], noise.reshape(4, 2), drawn.reshape(4, 2, 2), strict=True):
        own = labels == label
        values, vectors = np.linalg.eigh(np.eye(own.sum()) - hat[own][:, own])
        enlarged = vectors / np.sqrt(values) @ vectors.T @ pilot.residuals[own]
        np.testing.assert_allclose(x.T @ x, phi[own].T @ phi[own])
        moment = phi[own].T @ enlarged
        np.testing.assert_allclose(np.outer(x.T @ w, x.T @ w), np.outer(moment, moment), 1e-6)

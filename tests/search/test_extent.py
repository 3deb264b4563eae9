import numpy as np
import pytest

from sps_jax.search.extent import find_extent
from sps_jax.search.problem import Problem


@pytest.mark.slow
def test_an_endless_arm_is_searched_for_the_other_ends():
    """A ball, with a thin arm along the first axis that opens into a fan far from it."""

    def contains(points):
        a, b, c = points.T
        arm = (a > 0) & (np.abs(b) < np.where(a > 800, 50, 0.5)) & (np.abs(c) < 0.5)
        return (np.linalg.norm(points, axis=1) < 10) | arm

    def linearised(points, _):
        return np.tile(np.eye(3), (len(points), 1, 1)), np.zeros_like(points)

    for seed in range(5):
        problem = Problem(np.zeros(3), 1.0, contains, linearised, 48)
        lower, upper, _ = find_extent(problem, lambda x: x, np.random.default_rng(seed))
        assert upper[0] == np.inf
        assert min(-lower[1], upper[1]) > 48
        np.testing.assert_allclose([lower[0], lower[2], upper[2]], [-10, -10, 10], rtol=0.05)

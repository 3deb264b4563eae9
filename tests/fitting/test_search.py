import numpy as np
import pytest
from scipy.optimize import linprog

from sps_jax.fitting.search.extent import find_extent
from sps_jax.fitting.search.problem import Metric, Problem


def problem(contains, d):
    metric = Metric(lambda x: (x, np.eye(d)[None]), np.zeros(d), 1.0, is_linear=True)
    return Problem(np.zeros(d), contains, metric, population=16 * d)


@pytest.mark.parametrize("seed", range(4))
def test_the_ends_of_a_polytope_are_those_of_linear_programs(seed):
    """Steps from the best member alone jam in its corners, 4 to 15 % short."""
    rng = np.random.default_rng(seed)
    faces = rng.normal(size=(40, 4)) / 6

    def contains(points):
        return (faces @ points.T <= 1).all(0)

    def reach(direction):
        return -linprog(-direction, faces, np.ones(40), bounds=(None, None)).fun

    lower, upper, _ = find_extent(problem(contains, 4), lambda x: x, rng)
    expected = np.array([[reach(sign * axis) for axis in np.eye(4)] for sign in (-1, 1)])
    short = (expected - [-lower, upper]) / expected.sum(0)
    assert short.min() > -1e-9 and short.max() < 0.005


@pytest.mark.slow
def test_an_endless_arm_is_searched_for_the_other_ends():
    """A ball, with a thin arm along the first axis that opens into a fan far from it."""

    def contains(points):
        a, b, c = points.T
        arm = (a > 0) & (np.abs(b) < np.where(a > 800, 50, 0.5)) & (np.abs(c) < 0.5)
        return (np.linalg.norm(points, axis=1) < 10) | arm

    for seed in range(5):
        lower, upper, _ = find_extent(
            problem(contains, 3), lambda x: x, np.random.default_rng(seed)
        )
        assert upper[0] == np.inf
        assert min(-lower[1], upper[1]) > 48
        np.testing.assert_allclose([lower[0], lower[2], upper[2]], [-10, -10, 10], rtol=0.05)

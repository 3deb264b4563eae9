"""One-sided intervals, and ties that are accepted."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sps_jax as sps

from reference import assert_share

KEY = jax.random.key(0)


def in_region(signs, order, q, theta, y, phi, side):
    """Table 2 with the sums in place of their squares. The data are small dyadic numbers."""
    sums = np.vstack([np.ones(len(y)), signs]) @ (np.array(phi) * (y - theta * np.array(phi)))
    ranked = list(zip(sums if side == "lower" else -sums, order, strict=True))
    return sum(other > ranked[0] for other in ranked[1:]) >= q


@pytest.mark.parametrize(
    ("side", "q"), [("lower", 1), pytest.param("upper", 4, marks=pytest.mark.slow)]
)
@given(st.data())
def test_one_side_agrees_with_the_definition(side, q, source):
    def vector(values):
        return st.lists(st.sampled_from(values), min_size=4, max_size=4)

    y, phi = source.draw(vector([0, 1, -1, 2, 3])), source.draw(vector([1, 0, -1, 2]))
    signs = source.draw(st.lists(vector([1, -1]), min_size=5, max_size=5))
    order = source.draw(st.permutations(range(6)))
    p, grid = sps.Perturbations.from_signs(signs, q=q, order=order), np.arange(-64, 65) / 16
    expected = np.array([in_region(signs, order, q, x, y, phi, side) for x in grid])
    np.testing.assert_array_equal(sps.indicator(p, grid, y, phi, side=side), expected)

    lower, upper, _ = np.array(sps.interval(p, y, phi, side=side))
    clear = (abs(grid - lower) > 1e-5) & (abs(grid - upper) > 1e-5)
    np.testing.assert_array_equal(((lower < grid) & (grid < upper))[clear], expected[clear])
    assert expected.any() or (lower, upper) == (np.inf, -np.inf)


RUNS, SIZES, RNG = 10_000, np.array([1, 2, 3, 5, 10]), np.random.default_rng(0)
CAUCHY = RNG.standard_cauchy((RUNS, 10)).astype("f")
DISCRETE = RNG.choice([-1, 0, 1], (RUNS, 10)).astype("f")


@functools.cache
def perturbations(ties):
    return jax.vmap(lambda key: sps.initialize(key, 10, m=10, q=2, ties=ties))(
        jax.random.split(KEY, RUNS)
    )


@functools.partial(jax.jit, static_argnums=2)
@functools.partial(jax.vmap, in_axes=(0, 0, None))
def trial(p, noise, side):
    """At each of the sizes: the indicator at θ* = 0, and the interval."""
    masks = (jnp.arange(10)[None] < SIZES[:, None]).astype(float)
    covered = jax.vmap(lambda phi: sps.indicator(p, 0.0, noise, phi, side=side))(masks)
    return covered, sps.interval_path(p, noise, sample_sizes=SIZES, side=side)


@pytest.mark.slow
def test_one_side_has_the_exact_level_from_one_row():
    covered, path = trial(perturbations("random"), CAUCHY, "upper")
    assert_share(covered.mean(0), 0.8, RUNS)
    assert_share((path.upper >= 0).mean(0), 0.8, RUNS)
    covered, path = trial(perturbations("random"), DISCRETE, "upper")
    assert_share(covered.mean(0), 0.8, RUNS)
    assert (path.upper[covered] > -1e-6).all() and (path.upper[~covered] < 1e-6).all()


@pytest.mark.slow
@pytest.mark.parametrize("side", ["both", "upper"])
@pytest.mark.parametrize("noise", [CAUCHY, DISCRETE], ids=["Cauchy", "discrete"])
def test_accepted_ties_are_conservative_and_never_empty(side, noise):
    covered, path = trial(perturbations("accept"), noise, side)
    exactly_covered, exact = trial(perturbations("random"), noise, side)
    assert (exact.lower > exact.upper).any()
    assert (path.lower <= path.upper).all()
    assert (covered >= exactly_covered).all()
    assert (path.lower <= exact.lower).all() and (path.upper >= exact.upper).all()


def test_accepting_ties_keeps_the_signs():
    exact, accepting = (sps.initialize(KEY, 10, m=10, q=2, ties=x) for x in ("random", "accept"))
    np.testing.assert_array_equal(accepting.words, exact.words)
    assert accepting.wins.all() and not exact.wins.all()


def test_bad_names():
    p = sps.initialize(KEY, 10, m=10, q=2)
    with pytest.raises(ValueError, match="ties is True"):
        sps.initialize(KEY, 10, m=10, q=2, ties=True)
    for call in (sps.interval, sps.interval_path, lambda p, y, **x: sps.indicator(p, 0, y, **x)):
        with pytest.raises(ValueError, match="side is 'two-sided'"):
            call(p, np.ones(10), side="two-sided")


@pytest.mark.parametrize(("side", "sign"), [("lower", 1), ("upper", -1)])
def test_the_open_side_holds_a_point_whose_residuals_would_overflow(side, sign):
    phi, noise = np.float32(1e15 * np.random.default_rng(0).normal(size=(2, 40)))
    p, far = sps.initialize(jax.random.key(0), 40, m=20, q=1), np.float32([1e9, 1e30, 3e38])
    assert sps.indicator(p, sign * far, 2 * phi + noise, phi, side=side).all()
    assert not sps.indicator(p, -sign * far, 2 * phi + noise, phi, side=side).any()

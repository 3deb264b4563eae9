"""Figures and claims of the manual that no example on its pages prints."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import sps_jax as sps
from sps_jax.distributions import BoundedAway, Rademacher

DOCS = Path(__file__).parent.parent / "docs"


def cells(page, label):
    """The numbers in each cell of the table row that starts with `label`."""
    (row,) = re.findall(rf"(?m)^\| {re.escape(label)} \|(.*)\|$", (DOCS / page).read_text("utf-8"))
    return [np.array(re.findall(r"[\d.]+", cell), float) for cell in row.split("|")]


@pytest.mark.parametrize("m", [20, 100, 1000])
def test_the_chance_of_an_unbounded_interval(m):
    """The number of sign vectors that would win a tie is uniform on 0..m - 1."""
    exact = [stats.binom.sf(m // 20 - 1, range(m), 2.0 ** (1 - n)).mean() for n in (5, 6, 7, 10)]
    np.testing.assert_array_equal(
        np.ravel(cells("method.md", f"{m:,}")), np.rint(np.dot(100, exact))
    )


def test_each_row_for_bounded_regressors_has_its_own_bound():
    """The simulated size cancels from a ratio of two cells."""
    published, sharp, outer = cells("evidence.md", "Bounded, knowing only φ_min")
    _, known, known_outer = cells("evidence.md", "Bounded, knowing the distribution (plotted)")

    def radii(bound, regressor, **options):
        bounds = (
            bound(1.0, regressor, m=m, q=q, **options) for m, q in [(2, 1), (20, 1), (100, 5)]
        )
        return np.array([x.radius(0.1, 400) for x in bounds])

    least, drawn = (sps.bounds.bounded, 0.5), (sps.bounds.unbounded, BoundedAway(0.5, 1.5))
    size = radii(*least) / published
    np.testing.assert_allclose(radii(*least, sharp=True) / size, sharp, rtol=0.01)
    np.testing.assert_allclose(radii(*drawn, sharp=True) / size, known, rtol=0.01)
    ratios = radii(*least, sharp=True, outer=True) / radii(*drawn, sharp=True, outer=True)
    np.testing.assert_allclose(ratios, outer / known_outer, rtol=0.01)


@pytest.mark.slow
def test_a_tail_can_fall_much_faster_than_the_large_deviation_bound():
    """Noise of ±1 strays by over 1 only through an empty half, whose chance halves each row."""
    sizes, runs = np.array([3, 7]), 40_000
    paths = sps.simulate(
        jax.random.key(0), sps.Scenario(0.0, Rademacher(1.0)), sizes, runs, m=2, q=1
    )
    strays = np.mean(np.maximum(-paths.lower, paths.upper) > 1.01, axis=0)
    exact = 0.5**sizes
    assert (abs(strays - exact) < 4 * np.sqrt(exact / runs)).all()
    first, next_ = sps.bounds.large_deviation(1.0, m=2, q=1).tail(1.01, np.array([40, 41]))
    assert 0.75 < next_ / first < 1

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import sps_jax as sps
from sps_jax.fitting.common.basis import orthonormal
from sps_jax.fitting.inputs.columns import Columns
from sps_jax.fitting.nonlinear import deviations

from grids import assert_ends, grid_members

RNG = np.random.default_rng(0)


@pytest.mark.slow
def test_the_median_of_one_column_has_exact_ends():
    rng = np.random.default_rng(2)
    for y, phi in [
        (rng.lognormal(size=20), np.ones(20)),
        (rng.integers(0, 5, 20), rng.integers(-2, 3, 20)),
    ]:
        f = sps.fit(y, phi, loss="absolute", m=100)
        p, points = (
            sps.initialize(jax.random.key(0), 20, m=100, q=5),
            np.unique(y[phi != 0] / phi[phi != 0]),
        )

        def member(theta, y=y, phi=phi, p=p):
            terms = phi * np.sign(y - phi * theta)
            others, own = abs(np.array(p.signs) @ terms), abs(terms.sum())
            return np.where(others == own, p.order[1:] > p.order[0], others > own).sum() >= 5

        inside = [x for x in points if member(x - 1e-9) or member(x) or member(x + 1e-9)]
        assert (f.lower[0], f.upper[0], f.ends) == (min(inside), max(inside), "joint")
        losses = abs(y - phi * np.r_[f.estimate, points][:, None]).sum(1)
        assert losses[0] == pytest.approx(losses.min())
    assert sps.fit([1, 2, 4], loss="absolute").upper == np.inf


@pytest.mark.slow
def test_median_regression():
    x = RNG.normal(size=60)
    y = 1 + 2 * x + RNG.lognormal(size=60) - 1
    y[0] = 1e9
    f = sps.fit("y ~ x", data={"x": x, "y": y}, loss="absolute", m=200)
    expected = sm.QuantReg(np.minimum(y, 99), sm.add_constant(x)).fit(p_tol=1e-9).params
    np.testing.assert_allclose(f.estimate, expected, atol=1e-4)
    assert_ends(f, grid_members(f), 0.04)  # The search finds slivers that the grid misses.
    as_curve = sps.fit_curve(lambda x, a, b: a + b * x, x, y, loss="absolute", m=200)
    np.testing.assert_allclose(as_curve.estimate, expected, atol=1e-2)
    lower, upper, _ = f.interval("x")
    assert 0.5 < (upper - lower) / (f.upper[1] - f.lower[1]) < 1
    assert f.test("x", upper + 0.01) <= 0.05 < f.test("x", f.estimate[1])
    with pytest.raises(ValueError, match="cannot be used with"):
        sps.fit(y, x, loss="absolute", instruments=x)


def test_freeing_few_rows_at_a_time_gives_the_same_estimate(monkeypatch):
    rng = np.random.default_rng(0)
    phi = np.c_[np.ones(900), rng.normal(size=900), np.arange(900) < 3]
    y, basis = rng.standard_cauchy(900), orthonormal(Columns(list("abc"), phi, True))
    expected = deviations.least_deviations(y, basis)
    monkeypatch.setattr(deviations, "_ROWS_AT_FIRST", 40)
    np.testing.assert_allclose(deviations.least_deviations(y, basis), expected)


@pytest.mark.slow
def test_groups_of_a_similar_length_share_their_programs(caplog):
    y, x = np.random.default_rng(3).normal(size=(2, 60))
    sps.fit(y, x, intercept=True, loss="absolute", m=200)
    with jax.log_compiles():
        sps.fit(y[:47], x[:47], intercept=True, loss="absolute", m=200)
    assert not [x for x in caplog.messages if x.startswith("Compiling")]

import jax
import numpy as np
import pytest
from scipy import special, stats

import sps_jax as sps
from sps_jax import distributions as laws

from reference import assert_share

KEY = jax.random.key(0)


class Triangular(laws.Distribution):
    half_width: float

    def sample(self, key, shape, dtype):
        return self.half_width * jax.random.triangular(key, -1, 0, 1, shape, dtype)


@pytest.mark.slow
def test_first_rows_do_not_depend_on_n():
    scenario = sps.Scenario(5.0, laws.TimeVarying(Triangular(1.0)), laws.Normal(1.0))
    (p, *short), (longer, *long) = (sps.draw(KEY, scenario, n, m=5, q=1) for n in (33, 100))
    np.testing.assert_array_equal(short, np.array(long)[:, :33])
    np.testing.assert_array_equal(p.signs, longer.signs[:, :33])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("noise", "regressor", "m", "q", "pinned", "impl"),
    [
        (laws.Uniform(1.0), laws.Normal(1.0), 2, 1, True, "threefry2x32"),
        (laws.Rademacher(1.0), laws.Constant(1.0), 10, 3, False, "rbg"),
        (laws.TimeVarying(Triangular(1.0)), laws.Normal(1.0), 300, 280, False, "threefry2x32"),
    ],
)
def test_trajectory_j_is_a_draw(noise, regressor, m, q, pinned, impl, x64):
    key, scenario = jax.random.key(3, impl=impl), sps.Scenario(5.0, noise, regressor)
    kw = {"m": m, "q": q, "pinned": pinned}
    paths = sps.simulate(key, scenario, [70, 2, 70, 33], 101, **kw)
    for column, n in [(0, 70), (1, 2), (2, 70)]:
        for j in [*range(12), 100]:
            p, y, phi = sps.draw(jax.random.fold_in(key, j), scenario, n, **kw)
            outer = sps.outer_interval(p, y, phi)
            radius = max(outer.upper - outer.estimate, 0)
            expected = [*sps.interval(p, y, phi), radius, sps.indicator(p, 5.0, y, phi)]
            np.testing.assert_allclose([x[j, column] for x in paths], expected, 1e-9, 1e-12)


NOISES = {
    "gaussian": (laws.Normal(1.0), laws.Normal(1.0)),
    "cauchy": (laws.Cauchy(1.0), laws.Normal(1.0)),
    "heteroscedastic": (laws.Heteroscedastic(laws.Laplace(1.0), 2.0), laws.Normal(1.0)),
    "discrete": (laws.Rademacher(0.1), laws.Constant(0.3)),
    "zero": (laws.Constant(0.0), laws.Normal(1.0)),
}


@pytest.mark.parametrize("name", NOISES)
def test_coverage_is_exact(name):
    scenario, runs = sps.Scenario(0.5, *NOISES[name]), 40_000
    assert_share(
        sps.simulate(KEY, scenario, [2, 5, 50], runs, m=20, q=2).covered.mean(0), 0.9, runs
    )


@pytest.mark.parametrize("name", NOISES)
@pytest.mark.slow
def test_the_indicators_coverage_is_exact(name):
    scenario, runs = sps.Scenario(0.5, *NOISES[name]), 40_000
    p, y, phi = jax.vmap(lambda k: sps.draw(k, scenario, 50, m=20, q=2))(
        jax.random.split(KEY, runs)
    )
    for n in (2, 5, 50):

        def covers(signs, order, y, phi, n=n):
            prefix = sps.Perturbations.from_signs(signs[:, :n], q=2, order=order)
            return sps.indicator(prefix, 0.5, y[:n], phi[:n])

        assert_share(jax.jit(jax.vmap(covers))(p.signs, p.order, y, phi).mean(), 0.9, runs)


@pytest.mark.slow
def test_deviation_follows_the_exact_gaussian_law():
    scenario, runs = sps.Scenario(0.0, laws.Normal(2.0)), 50_000
    paths = sps.simulate(KEY, scenario, [3, 25, 400], runs, m=2, q=1, pinned=True)
    for n, deviation in zip((3, 25, 400), np.maximum(paths.upper, -paths.lower).T, strict=True):
        k = np.arange(n - 1)
        for epsilon in np.array([2, 4, 6]) / n**0.5:
            both = [special.erf(epsilon * np.sqrt(rows / 2) / 2) for rows in (k + 1, n - k - 1)]
            exact = (stats.binom.pmf(k, n - 2, 0.5) * both[0] * both[1]).sum()
            assert_share((deviation < epsilon).mean(), exact, runs)


@pytest.mark.slow
def test_extreme_units_in_float32():
    def run(unit):
        scenario = sps.Scenario(5.0, laws.Uniform(unit), laws.Normal(unit))
        return sps.simulate(KEY, scenario, [40], 50, m=4, q=1).upper

    for unit in (1e25, 1e-25):
        np.testing.assert_allclose(run(unit), run(1.0), rtol=1e-6)


def test_a_result_that_cannot_fit_is_refused():
    scenario = sps.Scenario(5.0, laws.Normal(1.0))
    with pytest.raises(ValueError, match=r"101 GB.*4 GiB.*sweep.*max_bytes"):
        sps.simulate(KEY, scenario, range(3, 401), 15 * 10**6, m=2, q=1)
    run = jax.eval_shape(lambda: sps.simulate(KEY, scenario, [9], 10**9, m=2, q=1, max_bytes=1e11))
    assert run.lower.shape == (10**9, 1)


@pytest.mark.slow
def test_a_resampled_design_draws_rows_at_random_each_with_its_own_noise():
    x = np.arange(1.0, 8)
    scenario = sps.Scenario([0.0], laws.Empirical(10 * x), laws.Design(x, resample=True))
    _, y, phi = sps.draw(KEY, scenario, 7000, m=2, q=1)
    np.testing.assert_array_equal(abs(y), 10 * phi[:, 0])
    assert_share(np.bincount(np.array(phi[:, 0], int))[1:] / 7000, 1 / 7, 7000)
    assert_share(np.mean(phi[1:] == phi[:-1]), 1 / 7, 6999)

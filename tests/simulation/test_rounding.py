"""Noise that is lost in the rounding of y gives the right answer or NaN, at each sample size."""

import contextlib
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sps_jax as sps
from sps_jax.distributions import Cauchy, Constant, Normal, Rademacher

from reference import assert_share
from schedules import as_if_called_on_a_gpu, both_schedules

KEY, LEVEL, SIZES = jax.random.key(0), {"m": 20, "q": 2}, [21, 70]
pytestmark = pytest.mark.slow


def quiet_at_first(theta, instruments=False):
    def draw(key, n):
        y = theta + jax.random.normal(key, (n,)) * jnp.where(jnp.arange(n) < 35, 1e-4, 1)
        return (y, jnp.ones(n), jnp.ones(n))[: 2 + instruments]

    return sps.Process(theta, draw)


@pytest.mark.parametrize(
    ("instruments", "schedule"),
    [
        (False, contextlib.nullcontext),
        (True, contextlib.nullcontext),
        (False, as_if_called_on_a_gpu),
        pytest.param(True, as_if_called_on_a_gpu, marks=pytest.mark.exhaustive),
    ],
)
def test_only_the_quiet_size_is_lost(schedule, instruments):
    expected = sps.sweep(KEY, quiet_at_first(0.0, instruments), SIZES, 200, **LEVEL)
    with schedule(), pytest.warns(UserWarning, match=r"NaN at n = 21:.*theta = 0.*x64"):
        found = sps.sweep(KEY, quiet_at_first(1e4, instruments), SIZES, 200, **LEVEL)
    assert np.isnan(np.array(found)[1:, 0]).all()
    np.testing.assert_allclose(np.array(found)[:, 1], np.array(expected)[:, 1], rtol=0.01)


def test_simulate_and_a_saved_study_lose_the_same_size(tmp_path):
    with pytest.warns(UserWarning, match="NaN at n = 21:"):
        paths = sps.simulate(KEY, quiet_at_first(1e4), SIZES, 200, **LEVEL)
    assert np.isnan(paths.upper).mean(0).tolist() == [1, 0] and not paths.covered[:, 0].any()
    for _ in range(2):  # The second is read from the pieces.
        with pytest.warns(UserWarning, match="'sps' for 'scenario' are NaN at n = 21:"):
            s = sps.study(
                KEY, quiet_at_first(1e4), SIZES, 200, levels=[(20, 2)], directory=tmp_path
            )
        assert np.isnan(s.record().sweep.width).tolist() == [True, False]


def test_rows_without_a_regressor_do_not_hide_the_loss():
    def draw(key, n):
        phi = jnp.where(jnp.arange(n) % 7 == 0, 1.0, 0.0)
        return 2e7 * phi + jax.random.normal(key, (n,)), phi

    with pytest.warns(UserWarning, match="NaN at n = 21, 70"):
        assert np.isnan(sps.sweep(KEY, sps.Process(2e7, draw), SIZES, 200, **LEVEL).width).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("instruments", [False, True])
def test_noise_that_is_often_zero_is_not_taken_for_lost(instruments):
    def draw(key, n):
        noise = 0.1 * jax.random.randint(key, (n,), -1, 2)
        return (0.3 * 50 + noise, jnp.full(n, 0.3), jnp.ones(n))[: 2 + instruments]

    found = sps.sweep(KEY, sps.Process(50.0, draw), [1, 2, 4, 10], 20_000, **LEVEL)
    assert_share(found.coverage, 0.9, 20_000)


@pytest.mark.parametrize("as_process", [False, True])
def test_a_deviation_that_equals_epsilon_is_counted(as_process):
    def draw(key, n):
        return 5 + 0.1 * jax.random.rademacher(key, (n,)), jnp.ones(n)

    source = sps.Process(5.0, draw) if as_process else sps.Scenario(5.0, Rademacher(0.1))
    table = sps.study(KEY, source, [12], 400_000, levels=[(2, 1)], epsilon=0.1).columns()
    k = np.arange(1, 12)
    first, second = 2.0 ** (1 - k), 2.0 ** (k - 11)  # That all of a half's noises agree.
    exact = stats.binom.pmf(k, 12, 0.5) @ (first + second - first * second) + 2.0**-12
    assert_share(table["value"][table["statistic"] == "tail"], exact, 400_000)


@pytest.mark.filterwarnings("error")
def test_neither_a_far_regressor_nor_a_rival_on_counts_is_taken_for_lost():
    def far(theta):
        phi = np.where(np.arange(70) == 3, 1e4, 1)
        return sps.Process(theta, lambda key, n: (theta * phi + jax.random.normal(key, (n,)), phi))

    widths = [sps.sweep(KEY, far(x), SIZES, 200, **LEVEL).width for x in (10.0, 0.0)]
    np.testing.assert_allclose(*widths, rtol=1e-4)

    def median(key, y, phi, n):
        return (jnp.sort(jnp.where(phi > 0, y, jnp.inf))[n // 2],) * 2

    counts = sps.Process(
        3.0, lambda key, n: (3 + jax.random.normal(key, (n,)).round(), jnp.ones(n))
    )
    table = sps.study(KEY, counts, SIZES, 200, levels=[], rivals={"median": median}).columns()
    assert (table["value"][table["statistic"] == "coverage"] > 0.8).all()


def test_a_lost_width_has_no_gradient_of_zero():
    def width(scale):
        def draw(key, n):
            return 1e8 + scale * jax.random.normal(key, (n,)), jnp.ones(n)

        return sps.simulate(KEY, sps.Process(1e8, draw), [40], 9, m=2, q=1).outer_radius.mean()

    assert np.isnan(jax.jit(jax.grad(width))(1.0))


def test_a_bias_of_rounding_is_weighed_against_the_standard_error():
    @jax.jit
    def coverage(theta, signal):
        process = sps.Process(
            theta, lambda key, n: (signal + jax.random.normal(key, (n,)), jnp.full(n, 0.7))
        )
        return sps.sweep(KEY, process, [20, 2000], 2000, **LEVEL).coverage

    for theta, is_lost in [(3e3 + 3, [0, 0]), (1e5 + 3, [0, 1]), (3e6 + 3, [1, 1])]:
        found = np.array(coverage(theta, 0.7 * theta))
        assert np.isnan(found).tolist() == is_lost
        assert_share(found[~np.isnan(found)], 0.9, 2000)


@pytest.mark.parametrize("schedule", both_schedules())
def test_one_far_value_neither_makes_ties_nor_hides_a_loss(schedule):
    @jax.jit
    def coverage(theta, scale):
        def draw(key, n):
            noise = jax.random.normal(key, (n,)) * jnp.where(jnp.arange(n) == 0, 3, scale)
            return theta + noise, jnp.ones(n)

        return sps.sweep(KEY, sps.Process(theta, draw), [20], 20_000, m=20, q=1).coverage

    with schedule():
        kept, lost = coverage(0.0, 1e-6), coverage(293.15, 3e-4)
    assert_share(kept, 0.95, 20_000)
    assert np.isnan(lost)


@pytest.mark.filterwarnings("error")
def test_noise_that_is_mostly_zero_keeps_its_level():
    def draw(key, n):
        noise, chance = jax.random.normal(key, (2, n))
        return 1 + noise * (chance > 1.28), jnp.ones(n)

    assert_share(sps.sweep(KEY, sps.Process(1.0, draw), [2, 30], 4000, **LEVEL).coverage, 0.9, 4000)


def z_interval(key, y, phi, n):
    estimate, reach = phi @ y / (phi @ phi), 0.01645 / jnp.linalg.norm(phi)
    return estimate - reach, estimate + reach


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("regressor", [Constant(1.0), Cauchy(1.0)], ids=["kelvin", "Cauchy"])
def test_a_rival_at_a_large_theta_gives_what_it_gives_at_zero(regressor, tmp_path):
    def values(theta, **options):
        scenario = sps.Scenario(theta, Normal(0.01), regressor)
        options |= {"levels": [(20, 2)], "rivals": {"z": z_interval}, "baseline": "z"}
        return sps.study(KEY, scenario, [1000], 500, **options).columns()["value"]

    expected = values(0.0)
    for _ in range(2):  # The second is read from the directory.
        found = values(293.15, directory=tmp_path)
        np.testing.assert_allclose(found, expected, rtol=1e-3)
    shutil.rmtree(tmp_path / "pieces")
    np.testing.assert_array_equal(values(293.15, directory=tmp_path), found)


def test_endpoints_that_cannot_be_written_beside_theta_are_nan():
    def paths(theta):
        return sps.simulate(KEY, sps.Scenario(theta, Normal(1.0)), [10, 10_000], 50, **LEVEL)

    with pytest.warns(UserWarning, match="NaN at n = 10000:"):
        found, expected = paths(1e5), paths(0.0)
    assert np.isnan(found.upper).mean(0).tolist() == [0, 1]
    np.testing.assert_array_equal(found[3:], expected[3:])


@pytest.mark.parametrize("schedule", both_schedules())
def test_a_size_does_not_depend_on_a_far_larger_regressor_later(schedule):
    def draw(key, n):
        return jax.random.normal(key, (420,))[:n], 1.2 ** jnp.arange(n)

    def width(sizes):
        return sps.sweep(KEY, sps.Process(0.0, draw), sizes, 200, **LEVEL).width[0]

    expected = width([20])
    with schedule():
        np.testing.assert_allclose(width([20, 420]), expected, rtol=1e-5)
    assert np.isnan(jax.jit(lambda: width([20, 420]))())


def test_nor_does_a_path():
    p, y, _ = sps.draw(KEY, sps.Scenario(0.0, Normal(1.0)), 420, **LEVEL)
    phi = np.float32(1.2 ** np.arange(420))
    expected = sps.interval(sps.initialize(KEY, 20, **LEVEL), y[:20], phi[:20])
    np.testing.assert_allclose(np.array(sps.interval_path(p, y, phi))[:, 19], expected, rtol=1e-4)
    assert np.isnan(jax.jit(sps.interval_path)(p, y, phi).upper[19])

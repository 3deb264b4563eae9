"""`marginal=True` in a simulation: each coefficient's own interval."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sps_jax as sps
from sps_jax import distributions as laws

import reference

pytestmark = pytest.mark.slow
KEY, NORMAL, RUNS = jax.random.key(0), laws.Normal(1.0), 2000
OPTIONS = {"m": 100, "q": 5, "marginal": True}
GAUSSIAN = sps.Scenario([1.0, -2.0, 0.0, 3.0], NORMAL, NORMAL)
T = np.arange(60.0)


def test_each_coverage_is_the_level_and_the_width_is_near_that_of_t():
    paths = jax.device_get(sps.simulate(KEY, GAUSSIAN, [120], RUNS, **OPTIONS))
    lower, upper, estimate, covered = (x[:, 0] for x in (*paths[:3], paths.covered))
    reference.assert_share(covered.mean(0), 0.95, RUNS)
    np.testing.assert_array_equal(covered, (lower <= GAUSSIAN.theta) & (GAUSSIAN.theta <= upper))

    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(RUNS))
    y, phi = map(np.array, jax.vmap(lambda key: sps.draw(key, GAUSSIAN, 120, m=2, q=1)[1:])(keys))
    inverse = np.linalg.pinv(phi)
    np.testing.assert_allclose(estimate, np.einsum("kdn,kn->kd", inverse, y), atol=1e-4)
    residuals = y - np.einsum("knd,kd->kn", phi, estimate)
    errors = np.linalg.norm(inverse, axis=2) * np.linalg.norm(residuals, axis=1)[:, None] / 116**0.5
    assert 1 < np.median((upper - lower) / (2 * stats.t.ppf(0.975, 116) * errors)) < 1.12

    few = sps.simulate(KEY, GAUSSIAN, [120], 5, **OPTIONS)
    np.testing.assert_allclose(few.upper[:, 0], upper[:5], rtol=1e-5)


def test_under_jit_and_on_a_mesh_with_too_few_rows_for_tiles():
    scenario = sps.Scenario([1.0, 2.0], laws.Rademacher(0.1), laws.Rademacher(1.0))
    run = functools.partial(sps.sweep, scenario=scenario, sample_sizes=[1, 9, 60], **OPTIONS)
    mesh = jax.make_mesh((4,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))
    found = jax.jit(lambda key: run(key, trajectories=RUNS, mesh=mesh))(KEY)
    assert found.coverage.shape == found.width.shape == (3, 2)
    assert np.isinf(found.width[0]).all() and np.isfinite(found.width[2]).all()
    assert (found.coverage[:2] > 0.93).all()
    reference.assert_share(found.coverage[2], 0.95, RUNS)


def test_a_study_of_a_fixed_design_is_saved_and_replays(tmp_path):
    """The dummy has too few rows for tiles, and float32 could not hold the trend."""
    phi = np.c_[T**0, 1e8 + T, T % 20 == 3]
    scenario = sps.Scenario([0.0] * 3, laws.Laplace(1.0), laws.Design(phi))

    def never(key, y, phi, n):
        return jnp.ones(3), jnp.full(3, 2.0)

    options = {"rivals": {"never": never}, "baseline": "never", "effects": 0.0}
    sps.study(KEY, scenario, [60], RUNS, marginal=True, directory=tmp_path, **options)
    saved = sps.load_study(tmp_path)
    table, record = saved.columns(), saved.record()
    coverage, power, difference = (
        table["value"][(table["method"] == "sps") & (table["statistic"] == x)]
        for x in ("coverage", "power", "coverage_difference")
    )
    reference.assert_share(coverage[:2], 0.95, RUNS)
    assert saved.marginal and coverage[2] > 0.93
    np.testing.assert_allclose(difference, coverage, atol=1e-6)
    np.testing.assert_allclose(power, 1 - coverage, atol=1e-6)
    assert record.sweep.width[0, 1] < 2.2 * 2 * 1.96 * 2**0.5 / np.linalg.norm(T - T.mean())

    sps.save(tmp_path / "sweep.npz", record)
    loaded = sps.load(tmp_path / "sweep.npz")
    assert loaded.marginal and sps.replay(loaded).matches
    np.testing.assert_array_equal(loaded.sweep.coverage, coverage[None])
    assert len(sps.plot.coverage(loaded).lines) == 4


def clusters(key, n):
    x, shared, own = jax.random.normal(key, (3, n))
    cluster = jnp.arange(n) // 4
    return 1 + 2 * x[cluster] + shared[cluster] + own / 3, jnp.stack([x**0, x[cluster]], 1)


def endogenous(key, n):
    instrument, noise, other = jax.random.normal(key, (3, n))
    phi = jnp.stack([other, instrument + noise], 1)
    return phi @ jnp.array([1.0, 2.0]) + noise, phi, jnp.stack([other, instrument], 1)


@pytest.mark.exhaustive
def test_clusters_keep_the_level_with_blocks():
    found = sps.sweep(KEY, sps.Process([1.0, 2.0], clusters), [120], RUNS, blocks=4, **OPTIONS)
    reference.assert_share(found.coverage, 0.95, RUNS)
    assert np.isfinite(found.width).all()


def test_instruments_get_a_focused_extent():
    process = sps.Process([1.0, 2.0], endogenous)
    alone = sps.sweep(KEY, process, [100], 1000, **OPTIONS, delta=0.5)
    joint = sps.sweep(KEY, process, [100], 1000, m=100, q=5, delta=0.5)
    assert (alone.coverage > 0.935).all() and (alone.width < 0.97 * joint.width).all()


def test_one_parameter_keeps_its_interval_and_an_ellipsoid_is_refused():
    scalar = functools.partial(sps.sweep, KEY, sps.Scenario(0.0, NORMAL), [9], 50, m=100, q=5)
    np.testing.assert_array_equal(scalar(marginal=True), scalar())
    with pytest.raises(ValueError, match="Leave out outer or marginal"):
        sps.sweep(KEY, GAUSSIAN, [9], 9, outer=True, **OPTIONS)


@pytest.mark.exhaustive
def test_an_endpoint_scales_with_the_noise_and_inversely_with_its_regressor():
    def upper(sigma, spread):
        columns = laws.Constant(1.0), laws.Normal(spread)
        scenario = sps.Scenario([0.0, 0.0], laws.Normal(sigma), columns)
        return sps.simulate(KEY, scenario, [10, 40], 4, **OPTIONS).upper[:, 1, 1].mean()

    value, slopes = jax.jit(jax.value_and_grad(upper, (0, 1)))(1.0, 1.0)
    np.testing.assert_allclose(slopes, [value, -value], rtol=1e-3)


def test_a_dummy_that_is_never_drawn_leaves_the_other_coefficients_bounded():
    rows = laws.Design(np.column_stack([T**0, np.sin(T), T == 7]), resample=True)
    paths = sps.simulate(KEY, sps.Scenario([1.0, -2.0, 0.5], NORMAL, rows), [60], 200, **OPTIONS)
    is_absent = np.isnan(paths.estimate[:, 0, 2])
    reference.assert_share(is_absent.mean(), (59 / 60) ** 60, 200)
    assert np.isfinite(paths.upper[is_absent, 0, :2]).all()

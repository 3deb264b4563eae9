"""Simulations with several parameters, against `region` on each trajectory's own data."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sps_jax as sps
from sps_jax import distributions as laws

import reference
from schedules import as_if_called_on_a_gpu

KEY, NORMAL, LEVEL = jax.random.key(0), laws.Normal(1.0), {"m": 20, "q": 2}
T = np.arange(70.0)
SIZES = [3, 4, 5, 7, 12, 33, 70]
REGRESSORS = {
    "one distribution": NORMAL,
    "one for each": (laws.Constant(1.0), laws.Uniform(1e4), laws.Laplace(1e-3)),
    "dummies": laws.Design(np.c_[np.ones(70), T % 3 == 1, T % 17 == 2]),
    "ill conditioned": laws.Design(np.c_[np.ones(70), 1 + np.sin(T) / 1e6, np.cos(T)]),
    "a trend": laws.Design(np.vander(2000 + np.arange(5000.0), 3)),
}


def by_region(scenario, runs, sizes=SIZES):
    """The box, the outer half-extents and the verdict, in float64 from the same draws."""
    at_zero = dataclasses.replace(scenario, theta=np.zeros(3, jnp.result_type(float)))
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(runs))
    p, y, phi = jax.vmap(lambda key: sps.draw(key, at_zero, 70, **LEVEL))(keys)
    if isinstance(scenario.regressor, laws.Design):
        phi = np.broadcast_to(scenario.regressor.phi[:70], phi.shape)
    with jax.enable_x64(True):
        found = [_boxes(p, np.array(y, float), np.array(phi, float), n) for n in sizes]
    return [np.stack(x, 1) for x in zip(*found, strict=True)]


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, 0, None))
def _boxes(p, y, phi, n):
    used = jnp.arange(70) < n
    r = sps.region(p, y * used, phi * used[:, None])
    scales = jnp.linalg.norm(jnp.linalg.inv(jnp.linalg.qr(phi * used[:, None], mode="r")), axis=1)
    outer = jnp.sqrt(jnp.maximum(r.ellipsoid().radius, 0)) * scales
    return *r.box(), outer, r.contains(jnp.zeros(3))


def assert_same(paths, expected, tolerance):
    scale = np.abs(expected[:2]).max(0)
    for found, wanted in zip(paths[:4], expected, strict=False):
        if found is not None:
            finite = np.isfinite(wanted)
            np.testing.assert_array_equal(np.array(found)[~finite], wanted[~finite])
            assert (
                abs(np.array(found)[finite] - wanted[finite]) <= tolerance * scale[finite]
            ).all()
    np.testing.assert_array_equal(paths.covered, expected[4])


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", REGRESSORS)
@pytest.mark.parametrize("wide", [False, True])
def test_each_trajectory_is_its_region(kind, wide):
    with jax.enable_x64(wide):
        scenario = sps.Scenario([0.0] * 3, NORMAL, REGRESSORS[kind])
        paths = sps.simulate(KEY, scenario, SIZES, 12, **LEVEL, outer=wide)
        expected = by_region(scenario, 12)
    assert np.isinf(expected[0]).any() and np.isfinite(expected[0]).any()
    assert_same(paths, expected, 1e-4 if wide else 1e-2)


@pytest.mark.exhaustive
def test_an_accelerator_gives_the_same():
    scenario = sps.Scenario([0.0] * 3, laws.Rademacher(0.1), REGRESSORS["dummies"])
    expected = by_region(scenario, 12)
    with as_if_called_on_a_gpu():
        found = sps.simulate(KEY, scenario, SIZES, 12, **LEVEL, outer=True)
    assert_same(found, expected, 1e-2)


@pytest.mark.exhaustive
def test_a_vector_of_one_is_the_scalar():
    noise, sizes = laws.Heteroscedastic(NORMAL), [1, 2, 3, 40]
    scalar, vector = (
        sps.simulate(
            KEY, sps.Scenario(theta, noise, laws.Uniform(2.0)), sizes, 9, **LEVEL, outer=True
        )
        for theta in (2.0, [2.0])
    )
    for one, other in zip(scalar, vector, strict=True):
        np.testing.assert_allclose(np.reshape(other, one.shape), one, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "regressor"),
    [
        (laws.Cauchy(1.0), NORMAL),
        (laws.Rademacher(0.1), laws.Rademacher(1.0)),
    ],
)
def test_coverage_from_n_equal_to_d(noise, regressor):
    found = sps.sweep(KEY, sps.Scenario([1.0, -2, 3], noise, regressor), SIZES, 20_000, **LEVEL)
    reference.assert_share(found.coverage, 0.9, 20_000)
    assert found.deviation.shape == (7, 3) and found.outer_width is None


@pytest.mark.exhaustive
def test_a_sweep_is_the_quantiles_of_simulate_however_it_runs():
    scenario, sizes = sps.Scenario([0.0, 0.0], NORMAL, (laws.Constant(1.0), NORMAL)), [40, 3, 12]
    paths = jax.device_get(sps.simulate(KEY, scenario, sizes, 301, **LEVEL))
    deviations = np.maximum(np.maximum(paths.upper, -paths.lower), 0)
    run = functools.partial(
        sps.sweep, scenario=scenario, sample_sizes=sizes, trajectories=301, **LEVEL
    )
    mesh = jax.make_mesh((4,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))
    keys = jnp.stack([KEY] * 4)
    sharded = jax.shard_map(jax.vmap(run), mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    results = [run(KEY), run(KEY, mesh=mesh), run(KEY, memory_budget=2**16), jax.jit(run)(KEY)]
    for found in [*results, jax.tree.map(lambda x: x[3], jax.jit(sharded)(keys))]:
        np.testing.assert_array_equal(found.deviation, np.sort(deviations, 0)[270])
        np.testing.assert_allclose(found.coverage, paths.covered.mean(0), rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sps.Scenario([1, 2], NORMAL, (NORMAL,) * 3), "2 parameters, but regressor has 3"),
        (lambda: sps.Scenario(1.0, NORMAL, laws.Design(T)), "no axis"),
        (lambda: sps.Scenario([1, 2], NORMAL), "constant, and so collinear"),
        (lambda: sps.Scenario([0] * 33, NORMAL, NORMAL), "1 to 32"),
        (lambda: sps.Scenario([1, 2], NORMAL, NORMAL), "pinned=True"),
        (lambda: laws.Design([[1, 2], [3, np.nan]]), "nan in row 1, column 1"),
        (lambda: laws.Design(np.c_[T, T**2, 2 * T]), r"\[0, 2\].*collinear"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        sps.sweep(KEY, make(), [9], 9, **LEVEL, pinned=True)


@pytest.mark.slow
def test_a_column_that_is_still_zero_leaves_only_its_own_parameter_open():
    scenario = sps.Scenario([1.0, 1.0], NORMAL, laws.Design(np.c_[T**0, np.maximum(T - 20, 0)]))
    paths = sps.simulate(KEY, scenario, [15], 30, **LEVEL)
    for j in range(30):
        p, y, phi = sps.draw(jax.random.fold_in(KEY, j), scenario, 15, **LEVEL)
        region, alone = sps.region(p, y, phi), sps.interval(p, y)
        expected = [[alone.lower, -np.inf], [alone.upper, np.inf]]
        np.testing.assert_allclose(region.box()[:2], expected, atol=1e-4)
        np.testing.assert_allclose([paths.lower[j, 0], paths.upper[j, 0]], expected, atol=1e-4)
        assert region.contains([1.0, 99.0]) == paths.covered[j, 0] == sps.indicator(p, 1.0, y)


@pytest.mark.slow
def test_a_resampled_design_that_is_singular_by_chance_is_unbounded():
    rng = np.random.default_rng(0)
    rows = np.c_[np.ones(40), rng.normal(size=(40, 2)), rng.random(40) < 0.2]
    scenario = sps.Scenario([0.0] * 4, NORMAL, laws.Design(rows, resample=True))
    paths = sps.simulate(KEY, scenario, [4, 14, 20], 4000, m=100, q=5)
    assert not np.isnan(paths.upper).any() and np.isinf(paths.upper[:, 0]).any(-1).all()
    reference.assert_share(paths.covered.mean(0), 0.95, 4000)

"""The accelerator's programs, run on a CPU, give what the CPU's give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sps_jax as sps
from sps_jax import distributions as laws
from sps_jax.fitting.linear import programs
from sps_jax.kernels import devices

import reference
from schedules import as_if_called_on_a_gpu, as_on_a_gpu

KEY = jax.random.key(0)


def on_both(function, *arguments):
    expected = jax.jit(function)(*arguments)
    with as_on_a_gpu():
        found = jax.jit(function)(*arguments)
    return [[np.asarray(x, float) for x in jax.tree.leaves(y)] for y in (found, expected)]


def awkward_series(n):
    rng = np.random.default_rng(0)
    y, phi = rng.normal(size=(2, 9, n))
    y[1], phi[1] = rng.choice([-0.1, 0.1], n), 0.3  # Ties.
    phi[2, 2:] = 0  # Unbounded or empty.
    phi[3] = 0
    y[4, n // 2], phi[5, n // 2] = np.nan, np.inf
    y[6], phi[6], y[7], phi[7] = 1e25 * y[6], 1e25 * phi[6], 1e-25 * y[7], 1e-25 * phi[7]
    y[8] = 0
    return y, phi


@pytest.mark.parametrize(("m", "q"), [(8, 5), (60, 20)])
@pytest.mark.slow
def test_intervals_agree(m, q):
    @jax.vmap
    def results(key, y, phi):
        p = sps.initialize(key, 75, m=m, q=q)
        found = [f(p, y, phi) for f in (sps.interval, sps.outer_interval, sps.interval_path)]
        return found, sps.rank(p, jnp.array([0, 0.125]), y, phi)

    found, expected = on_both(results, jax.random.split(KEY, 9), *awkward_series(75))
    assert {np.inf, -np.inf} <= set(expected[6].ravel())  # Both empty and unbounded prefixes.
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=2e-6)


@pytest.mark.parametrize(
    ("scenario", "m", "q", "budget"),
    [
        (sps.Scenario(0.5, laws.Rademacher(0.1), laws.Constant(0.3)), 20, 2, 2**29),
        (sps.Scenario(0.0, laws.Uniform(1e25), laws.Normal(1e25)), 2, 1, 2**17),
        (sps.Scenario(0.0, laws.Cauchy(1.0), laws.Normal(1.0)), 40, 15, 2**19),
    ],
    ids=["ties", "streamed", "in steps"],
)
@pytest.mark.slow
def test_sweeps_agree(scenario, m, q, budget):
    def run(key):
        sizes = [*range(1, 70), 200]
        return sps.sweep(key, scenario, sizes, 300, m=m, q=q, memory_budget=budget)

    for ours, theirs in zip(*on_both(run, KEY), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-5, atol=1e-7)


@pytest.mark.slow
def test_many_trajectories_on_a_mesh_and_with_a_bar():
    def run(**options):
        scenario = sps.Scenario(0.0, laws.Normal(1.0))
        return sps.sweep(KEY, scenario, [2, 40], 5001, m=2, q=1, **options)

    expected, mesh = run(), jax.make_mesh((4,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))
    with as_if_called_on_a_gpu():
        plain = run()
        dealt = run(mesh=mesh, progress=True)
    np.testing.assert_array_equal(dealt.width, plain.width)
    np.testing.assert_allclose(dealt, plain, rtol=1e-6)
    np.testing.assert_allclose(plain, expected, rtol=1e-5)


@pytest.mark.slow
def test_exact_coverage_does_not_hang_on_division():
    scenario = sps.Scenario(0.5, laws.Rademacher(0.1), laws.Constant(0.3))
    with as_on_a_gpu():
        paths = jax.jit(lambda key: sps.simulate(key, scenario, [2, 5, 50], 20_000, m=20, q=2))(KEY)
    reference.assert_share(np.mean(np.array(paths.covered), 0), 0.9, 20_000)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.slow
def test_a_p_value_says_what_contains_says(wide):
    y, grid = np.random.default_rng(0).normal(size=30), np.linspace(-1, 1, 4000)[:, None]
    with as_on_a_gpu(), jax.enable_x64(wide):
        for m, q in [(20, 1), (10, 1)]:
            p = sps.initialize(KEY, 30, m=m, q=q)
            r = sps.region(p, y, np.ones((30, 1)))
            values, outside = r.p_value(grid), ~np.array(r.contains(grid))
            assert np.isclose(values, q / m).any()
            for each in (values, np.array(values, float)):
                np.testing.assert_array_equal(each <= 1 - p.confidence, outside)
                np.testing.assert_array_equal(each <= q / m, outside)


def test_fit_leaves_a_device_without_float64(monkeypatch):
    first, other = jax.devices()[:2]
    expected = sps.fit(sps.datasets.darwin())
    monkeypatch.setattr(devices, "_platform", lambda device: "tpu" if device == other else "cpu")
    used, solve = [], programs._small

    def spy(key, *rest, **level):
        used.extend(jax.jit(jax.random.key_data)(key).devices())
        return solve(key, *rest, **level)

    monkeypatch.setattr(programs, "_small", spy)
    with jax.default_device(other):
        found = sps.fit(sps.datasets.darwin(), key=jax.device_put(KEY, other))
    assert used == [first]
    assert found.upper == expected.upper

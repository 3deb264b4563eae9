"""The caller's own data, and blocks, against `interval` and `region` on each trajectory."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sps_jax as sps
from sps_jax.distributions import Normal

from reference import assert_share
from schedules import both_schedules

KEY, LEVEL, SIZES, RUNS = jax.random.key(0), {"m": 20, "q": 2}, [6, 21, 70], 4000
SHUFFLED = 7 * np.random.default_rng(0).permutation(70) % 45


def filtered(pole, inputs):
    return lax.scan(
        lambda last, now: (pole * last + now,) * 2, jnp.zeros(inputs.shape[1:]), inputs
    )[1]


def autoregressive(key, n, pole=0.9):
    steps, noise = jax.random.normal(key, (2, n))
    phi = filtered(pole, steps)
    return 2 * phi + noise * abs(phi), phi


def two_autoregressive(key, n):
    steps = jax.random.normal(key, (n, 3))
    phi = filtered(0.9, steps[:, :2]) @ jnp.array([[1, 1e3], [0, 30]])
    return phi @ jnp.array([1.0, -0.002]) + steps[:, 2], phi


def clusters(key, n):
    level, slope, noise = jax.random.normal(key, (3, n))
    cluster = jnp.arange(n) // 7
    return 2 * slope[cluster] + level[cluster] + noise / 3, slope[cluster]


def arx(key, n):
    u, noise = jax.random.normal(key, (2, n + 1))
    y = filtered(0.7, u + noise)
    return y[1:], jnp.stack([y[:-1], u[1:]], 1), jnp.stack([filtered(0.6, u)[:-1], u[1:]], 1)


CASES = {
    "autoregressive": (sps.Process(2.0, autoregressive), None),
    "clusters": (sps.Process(2.0, clusters), 7),
    "two correlated": (sps.Process([1.0, -0.002], two_autoregressive), None),
    "instruments": (sps.Process([0.7, 1.0], arx), None),
    "labels": (sps.Scenario(2.0, Normal(), Normal()), SHUFFLED),
    "instruments and labels": (sps.Process([0.7, 1.0], arx), SHUFFLED),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=pytest.mark.exhaustive) if x == "instruments" else x for x in CASES],
)
def test_coverage_and_that_trajectory_j_is_a_draw(name):
    process, blocks = CASES[name]
    paths = jax.device_get(sps.simulate(KEY, process, SIZES, RUNS, **LEVEL, blocks=blocks))
    assert_share(paths.covered.mean(0), 0.9, RUNS)
    for j in (0, 17, RUNS - 1):
        p, *data = sps.draw(jax.random.fold_in(KEY, j), process, 70, **LEVEL, blocks=blocks)
        if np.ndim(process.theta):
            with jax.enable_x64(True):
                y, phi, *instruments = map(np.float64, data)
                expected = sps.region(p, y, phi, instruments=(*instruments, None)[0]).box()
        else:
            expected = sps.interval(p, *data)
        np.testing.assert_allclose([x[j, -1] for x in paths[:3]], expected, rtol=2e-5)


@pytest.mark.slow
def test_clusters_lose_their_coverage_without_blocks():
    paths = sps.simulate(KEY, CASES["clusters"][0], SIZES, RUNS, **LEVEL)
    assert paths.covered[:, -1].mean() < 0.6


@pytest.mark.slow
def test_ties_survive_the_rounding_of_y():
    def draw(key, n):
        return 0.3 * 50 + 0.1 * jax.random.rademacher(key, (n,)), jnp.full(n, 0.3)

    paths = sps.simulate(KEY, sps.Process(50.0, draw), [2, 4, 10], 20_000, **LEVEL)
    assert_share(paths.covered.mean(0), 0.9, 20_000)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", both_schedules())
def test_it_can_be_mapped_over_what_its_function_closes_over(schedule):
    def run(pole):
        process = sps.Process(2.0, functools.partial(autoregressive, pole=pole))
        return sps.sweep(KEY, process, SIZES, 99, **LEVEL, blocks=SHUFFLED)

    expected = run(0.9)
    with schedule():
        both = jax.vmap(run)(jnp.array([0.5, 0.9]))
    np.testing.assert_allclose(np.array(both)[:, 1], expected, rtol=1e-4)
    assert (both.width[0] != both.width[1]).all()


@pytest.mark.slow
def test_the_rounding_of_y_hides_no_miss():
    def coverage(scale):
        def biased(key, n):
            return 1e4 + scale * (jax.random.normal(key, (n,)) + 1), jnp.ones(n)

        return sps.sweep(KEY, sps.Process(1e4, biased), [70], 100, **LEVEL).coverage[0]

    assert coverage(0.1) == 0 and np.isnan(coverage(0.03))


@pytest.mark.slow
def test_an_array_that_is_edited_in_place_is_seen():
    rows, scales = np.array(1.0), np.ones(70)

    class Profiled(sps.distributions.Noise):
        def sample_given(self, key, t, phi):
            return jax.random.normal(key, t.shape) / jnp.asarray(scales)[t]

    process = sps.Process(0.0, lambda key, n: (jax.random.normal(key, (n,)), jnp.ones(n) * rows))
    for source, array in [(process, rows), (sps.Scenario(0.0, Profiled()), scales)]:
        before = sps.simulate(KEY, source, SIZES, 5, **LEVEL).upper
        array *= 4
        after = sps.simulate(KEY, source, SIZES, 5, **LEVEL).upper
        np.testing.assert_array_equal(after, before / 4)

    _holder = jax.make_jaxpr(process.draw, static_argnums=1)(KEY, 70)
    rows *= 4
    assert sps.draw(KEY, process, 70, **LEVEL)[2][0] == 16


@pytest.mark.slow
def test_an_edited_cell_is_seen():
    scope = {"jax": jax}
    exec(
        "S = 1\ndef draw(key, n): return S * jax.random.normal(key, (n,)), jax.numpy.ones(n)", scope
    )
    process = sps.Process(0.0, scope["draw"])
    before = sps.simulate(KEY, process, SIZES, 5, **LEVEL).upper
    exec("S = 4", scope)
    np.testing.assert_array_equal(sps.simulate(KEY, process, SIZES, 5, **LEVEL).upper, 4 * before)


@pytest.mark.parametrize(
    ("theta", "draw", "options", "message"),
    [
        (0.0, lambda key, n: jnp.ones(n), {}, r"one array of shape \(70,\)"),
        (
            0.0,
            lambda key, n: (jnp.ones(n), jnp.ones((n, 1))),
            {},
            r"\(70, 1\).*\(70,\) and \(70,\)",
        ),
        ([0.0, 0], lambda key, n: (jnp.ones(n), jnp.ones((2, n))), {}, r"and \(70, 2\)"),
        (0.0, lambda key, n: (jnp.ones(n) * 1j, jnp.ones(n)), {}, "must give real"),
        (
            0.0,
            lambda key, n: (np.sin(jax.random.normal(key, (n,))),) * 2,
            {},
            "cannot trace.*jax.numpy",
        ),
        (0.0, lambda key, n: (np.random.normal(size=n), jnp.ones(n)), {}, "np.random"),
        (np.nan, autoregressive, {}, "theta must be finite"),
        (0.0, autoregressive, {"blocks": np.arange(9)}, "one label for each row"),
        (0.0, autoregressive, {"blocks": 70, "pinned": True}, "two blocks"),
    ],
)
def test_refusals(theta, draw, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sps.sweep(KEY, sps.Process(theta, draw), SIZES, 10**9, **LEVEL, **options)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sps_jax as sps
from sps_jax import distributions as laws

KEY = jax.random.key(0)
SCENARIO = sps.Scenario(0.0, laws.Uniform(1.0), laws.Normal(1.0))
SIZES = [40, 1, 2, 3, 5, 9, 40]


@pytest.mark.parametrize(("m", "q", "wide"), [(2, 1, False), (20, 2, True)])
@pytest.mark.slow
def test_quantiles_are_those_of_sorting_whatever_the_chunks(m, q, wide):
    with jax.enable_x64(wide):
        paths = jax.tree.map(np.array, sps.simulate(KEY, SCENARIO, SIZES, 1501, m=m, q=q))
        sizes = [np.maximum(paths.upper, -paths.lower), paths.upper - paths.lower]
        ordered = np.sort(np.maximum([*sizes, 2 * paths.outer_radius], 0), axis=1)
        assert np.isinf(ordered[:, 1350]).any()

        def eager(key, delta, budget):
            return sps.sweep(
                key, SCENARIO, SIZES, 1501, m=m, q=q, delta=delta, memory_budget=budget
            )

        pure = jax.jit(eager, static_argnums=2)
        for run, budget in [(eager, 2**29), (pure, 2**29), (pure, 2**16)]:
            for delta, rank in [(0.1, 1351), (0.7, 451), (1e-9, 1501)]:
                result = run(KEY, delta, budget)
                np.testing.assert_array_equal(result[1:4], ordered[:, rank - 1])
                np.testing.assert_allclose(result.coverage, paths.covered.mean(0), rtol=1e-7)
                assert result.sample_sizes.tolist() == SIZES


@pytest.mark.slow
def test_progress_reports_and_changes_nothing(capsys):
    shown = sps.sweep(KEY, SCENARIO, SIZES, 1501, m=2, q=1, progress=True)
    assert "100%" in capsys.readouterr().err
    np.testing.assert_array_equal(shown, sps.sweep(KEY, SCENARIO, SIZES, 1501, m=2, q=1))


def test_the_papers_table():
    """The reference values, from an independent NumPy run, are good to 1 %."""
    kw = {"m": 2, "q": 1, "pinned": True}
    constant = sps.sweep(KEY, sps.Scenario(5.0, laws.Uniform(1.0)), [25, 100, 400], 10**5, **kw)
    gaussian = sps.sweep(KEY, SCENARIO, [25, 100, 400], 10**5, **kw)
    np.testing.assert_allclose(constant.deviation, [0.326, 0.160, 0.0798], rtol=0.015)
    np.testing.assert_allclose(constant.outer_width, [0.453, 0.206, 0.0988], rtol=0.015)
    np.testing.assert_allclose(gaussian.deviation, [0.359, 0.163, 0.0799], rtol=0.015)


@pytest.mark.slow
def test_new_values_do_not_retrace_and_vmap_agrees():
    traces = []

    class Counted(laws.Normal):
        def sample(self, key, shape, dtype):
            traces.append(shape)
            return super().sample(key, shape, dtype)

    def run(key, theta, level, delta):
        return sps.sweep(
            key, sps.Scenario(theta, Counted(level)), [9, 40], 99, m=4, q=1, delta=delta
        )

    first = run(KEY, 5.0, 1.0, 0.1)
    count = len(traces)
    second = run(jax.random.PRNGKey(1), 2, jnp.float32(3), 0.2)
    assert len(traces) == count + 1  # The sampler alone is traced, to see if it has been edited.
    keys = jnp.stack([KEY, jax.random.key(1)])
    both = jax.jit(jax.vmap(run))(
        keys, jnp.array([5.0, 2]), jnp.array([1.0, 3]), jnp.array([0.1, 0.2])
    )
    np.testing.assert_allclose(both, np.stack([first, second], 1), rtol=1e-6)


@pytest.mark.slow
def test_a_gradient_is_right_or_refused():
    def third(run, level):
        return run(KEY, sps.Scenario(0.0, laws.Normal(level)), [40], 9, m=4, q=1)[2]

    estimate, slope = jax.jvp(lambda level: third(sps.simulate, level), (3.0,), (1.0,))
    np.testing.assert_allclose(slope, estimate / 3, rtol=1e-4)
    with pytest.raises(TypeError, match="no gradient"):
        jax.jacfwd(lambda level: third(sps.sweep, level))(3.0)


def scaled_input(noise, amplitude):
    def draw(key, n):
        phi = amplitude * jnp.sin(jnp.arange(n))
        return 2 * phi + noise * jax.random.normal(key, (n,)), phi

    return sps.Process(2.0, draw)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "powers"),
    [
        (lambda x: sps.Scenario(0.0, laws.Normal(x)), [1]),
        (lambda x: sps.Scenario([0.0, 0.0], laws.Normal(x), laws.Normal(1.0)), [1]),
        (scaled_input, [1, -1]),
    ],
)
def test_a_width_has_the_gradient_of_its_power_law(make, powers):
    def width(x):
        paths = sps.simulate(KEY, make(*x), [40], 9, m=4, q=1)
        return (paths.upper - paths.lower).mean()

    value, slopes = jax.jit(jax.value_and_grad(width))([3.0] * len(powers))
    assert value > 0
    np.testing.assert_allclose(slopes, np.multiply(powers, value / 3), rtol=1e-3)


@pytest.mark.parametrize(("m", "pure"), [(2, False), (2, True), (400, True)])
@pytest.mark.slow
def test_nan_is_not_hidden_in_a_quantile(m, pure):
    class Faulty(laws.Noise):
        def sample_given(self, key, t, phi):
            values = jax.random.normal(key, phi.shape)
            return jnp.where((t == 20) & (values > 2), jnp.nan, values)

    def run(key):
        return sps.sweep(key, sps.Scenario(0.0, Faulty()), [20, 21], 500, m=m, q=1)

    result = (jax.jit(run) if pure else run)(KEY)
    assert np.isnan([result.width, result.coverage]).tolist() == [[False, True]] * 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delta": 0}, "delta"),
        ({"delta": 1.0}, "delta"),
        ({"sample_sizes": [0, 5]}, "sample_sizes must be at least 1"),
        ({"sample_sizes": []}, "non-empty"),
        ({"sample_sizes": [2.5]}, "integers"),
        ({"sample_sizes": [1], "pinned": True}, "pinned"),
        ({"trajectories": 0}, "trajectories"),
        ({"memory_budget": 10}, "memory_budget"),
        ({"threads": 0}, "threads"),
        ({"mesh": 4}, "make_mesh"),
        ({"key": jax.random.key(0, impl="unsafe_rbg")}, "unsafe_rbg"),
        ({"scenario": sps.Scenario(np.ones(2), laws.Normal())}, "vmap"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"key": KEY, "scenario": SCENARIO, "sample_sizes": [5], "trajectories": 9}
    with pytest.raises((ValueError, TypeError), match=message):
        sps.sweep(**arguments | changes, m=2, q=1)

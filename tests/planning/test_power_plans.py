"""A planned size against the t test's, and against a fresh simulation."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sps_jax as sps
from sps_jax.distributions import Normal

from command_line import main

NORMAL, FRESH, LENGTH = sps.Scenario(0.0, Normal(1.0)), jax.random.key(99), 20


def assert_reaches(needed, scenario, **options):
    """The power passes its target between the plan's limits, by other trajectories."""
    count, level = 8000, {"m": needed.m, "q": needed.q, "side": needed.side}
    paths = sps.simulate(FRESH, scenario, needed.simulated_range, count, **level, **options)
    low, high = ((paths.lower > -needed.effect) | (paths.upper < -needed.effect)).mean(0)
    room = 4 * np.sqrt(needed.power * (1 - needed.power) / count)
    assert low - room < needed.power < high + room
    assert high - low < 0.08


def test_gaussian_noise_needs_a_little_more_than_the_t_test(capsys):
    n = np.arange(2, 200)
    of_t = n[stats.ncf.sf(stats.f.ppf(0.95, 1, n - 1), 1, n - 1, 0.09 * n) >= 0.8][0]
    needed = sps.plan(NORMAL, effect=0.3, power=0.8)
    assert of_t == 90 <= needed.simulated_range[1] and needed.simulated < 1.1 * of_t
    assert (needed.guaranteed, needed.epsilon) == (None, None)
    assert_reaches(needed, NORMAL)
    assert main(["plan", "--effect", "-3e-1"]) == 0 and "of -0.3" in capsys.readouterr().out
    assert main(["plan", "--effect", "0.3"]) == 0
    assert capsys.readouterr().out == f"{needed}\n"

    precise = sps.plan(NORMAL, 0.3)
    assert sps.plan(NORMAL, 0.3, effect=0.3).simulated == precise.simulated > needed.simulated
    assert sps.plan(NORMAL, 1.0, effect=0.3).simulated == needed.simulated


@pytest.mark.slow
def test_one_side_needs_fewer_rows():
    needed = sps.plan(NORMAL, effect=-0.3, side="upper")
    assert 71 <= needed.simulated_range[1] < 85  # The one-sided t test needs 71.
    assert_reaches(needed, NORMAL)


def clusters(key, n):
    shared, own = jax.random.split(key)
    noise = jnp.repeat(jax.random.normal(shared, (n // LENGTH,)), LENGTH)
    return noise + jax.random.normal(own, (n,)), jnp.ones(n)


@pytest.mark.slow
def test_clusters_from_a_process_and_from_a_pilot(tmp_path, capsys):
    process = sps.Process(0.0, clusters)
    needed = sps.plan(process, effect=0.3, blocks=LENGTH, m=20)
    assert needed.simulated % LENGTH == 0 and 1850 < needed.simulated < 2400
    assert_reaches(needed, process, blocks=LENGTH)

    # A pilot whose blocks' means have just the spread of the process, in shuffled rows.
    y = np.array(clusters(FRESH, 200 * LENGTH)[0], float)
    y = 1e6 + y * np.sqrt(1 + 1 / LENGTH) / y.reshape(-1, LENGTH).mean(1).std(ddof=1)
    order = np.random.default_rng(0).permutation(len(y))
    y, labels = y[order], order // LENGTH
    pilot = sps.fit(y, intercept=True, blocks=labels)
    own = sps.plan(pilot, effect=0.3, m=20)
    assert_reaches(dataclasses.replace(own, effect=0.3), process, blocks=LENGTH)
    own = sps.plan(pilot, 0.3, m=20)
    assert own.guaranteed is None and f"{own.simulated // LENGTH} blocks like" in own.reason
    found = sps.sweep(FRESH, process, own.simulated_range, 8000, m=20, q=1, blocks=LENGTH)
    assert found.deviation[1] < 0.3 * 1.03 and found.deviation[0] > 0.3 / 1.03

    table = tmp_path / "pilot.csv"
    table.write_text("y,site\n" + "".join(f"{a},s{b}\n" for a, b in zip(y, labels, strict=True)))
    flags = ["--y", "y", "--intercept", "--blocks", "site", "--epsilon", "0.3", "--m", "20"]
    assert main(["plan", "--design", str(table), *flags]) == 0
    assert capsys.readouterr().out == f"{own}\n"


@pytest.mark.slow
def test_a_design_that_depends_on_n_is_drawn_at_the_planned_size():
    def half_treated(key, n):
        treated = 1.0 * (jnp.arange(n) < n // 2)
        return jax.random.normal(key, (n,)), treated

    needed = sps.plan(sps.Process(0.0, half_treated), effect=0.5, m=20)
    low, high = sps.plan(NORMAL, effect=0.5, m=20).simulated_range
    assert needed.simulated_range[0] <= 2 * high and 2 * low <= needed.simulated_range[1]
    assert needed.reason is None


@pytest.mark.parametrize("goal", [{"effect": 0.5}, {"epsilon": 1.5}])
def test_a_plan_whose_intervals_do_not_cover_claims_no_level(goal):
    class Shifted(sps.distributions.Distribution):
        variance_proxy = 9.0

        def sample(self, key, shape, dtype):
            return 0.5 + jax.random.normal(key, shape, dtype)

    needed = sps.plan(sps.Scenario(0.0, Shifted()), **goal)
    n = needed.simulated
    of_t = stats.ncf.cdf(stats.f.ppf(0.95, 1, n - 1), 1, n - 1, 0.25 * n)
    assert needed.coverage == pytest.approx(of_t, abs=0.08) and needed.guaranteed is None
    heading = repr(needed).splitlines()[0]
    assert f"covers only {100 * needed.coverage:.1f} %" in heading and "95 %" not in heading


@pytest.mark.slow
def test_long_blocks_count_as_single_rows():
    # The mean of a block is one draw of a hundredth of the noise.
    options = {"confidence": 0.5, "m": 2, "trajectories": 400}
    of_means = sps.plan(NORMAL, effect=1.0, **options).simulated_range
    needed = sps.plan(NORMAL, effect=0.01, blocks=10_000, max_n=10**9, **options)
    assert needed.simulated % 10_000 == 0
    assert of_means[0] - 1 <= needed.simulated / 10_000 <= of_means[1] + 1


@pytest.mark.slow
def test_each_coefficient_has_its_own_effect():
    plane = sps.Scenario([0.0, 0.0], Normal(1.0), (Normal(1.0), Normal(2.0)))
    effects = ([0.5, None], [None, 0.5], [0.5, 0.25], 0.5)
    first, second, both, same = (sps.plan(plane, effect=x, m=20).simulated for x in effects)
    assert same == first > 2 * second and first <= both < 1.15 * first
    paths = sps.simulate(FRESH, plane, [first], 4000, m=20, q=1)
    error = np.sqrt(0.8 * 0.2 * (1 / 4000 + 1 / 2000))
    assert abs((paths.lower[:, 0, 0] > -0.5).mean() - 0.8) < 4 * error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a goal"),
        ({"epsilon": 1, "power": 0.8}, "Pass effect="),
        ({"effect": np.nan}, "finite and not 0"),
        ({"effect": 0}, "finite and not 0"),
        ({"effect": [1, 2]}, "1 parameter"),
        ({"effect": np.linspace(1, 2, 10_000)}, "use study"),
        ({"epsilon": np.linspace(1, 2, 10_000)}, "use study"),
        ({"effect": 1, "power": [0.8, 0.9]}, "power has shape (2,), but a plan has one"),
        ({"epsilon": 1, "delta": [0.1, 0.2]}, "delta has shape (2,), but a plan has one"),
        ({"epsilon": 1, "confidence": [0.9]}, "confidence has shape (1,), but a plan has one"),
        ({"effect": 1, "blocks": 200_000}, "200,000 rows, which is more than max_n"),
        ({"epsilon": 1, "blocks": 200, "max_n": 700}, "700 rows, which hold 3 whole blocks"),
        ({"effect": 1, "power": 80}, "write 0.8 for 80 %"),
        ({"effect": 1, "power": 1 - 1e-9}, "lower power"),
        ({"effect": 1, "side": "upper"}, 'needs side="lower"'),
        ({"epsilon": 1, "side": "upper"}, "one-sided"),
        ({"effect": 1, "blocks": [0, 0, 1]}, "block length"),
        (
            {"effect": 0.01, "max_n": 500},
            "0.8 at an effect of 0.01 needs more than max_n",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        sps.plan(NORMAL, **options)


@pytest.mark.slow
def test_what_a_pilot_with_blocks_cannot_do():
    y, labels = np.random.default_rng(0).normal(size=60), np.arange(60) // 3
    pilot = sps.fit(y, {"first": 1.0 * (labels == 0)}, intercept=True, blocks=labels)
    with pytest.raises(ValueError, match="one block alone"):
        sps.plan(pilot, effect=1)
    with pytest.raises(ValueError, match=r"confidence=0\.9"):
        sps.plan(sps.fit(y, blocks=labels), effect=1, side="lower")
    with pytest.raises(ValueError, match="Give blocks= to fit"):
        sps.plan(pilot, effect=1, blocks=3)
    with pytest.raises(ValueError, match="Give the fit itself to plan"):
        pilot.scenario()

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal, special, stats

import sps_jax as sps
from sps_jax.distributions import Cauchy, Design, Distribution, Noise, Normal, Uniform

from command_line import main

SCENARIO = sps.Scenario(0.0, Normal(1.0))
HALF = {"confidence": 0.5, "m": 2}


@pytest.mark.parametrize("epsilon", [1.0, 0.2, 0.05])
@pytest.mark.slow
def test_simulation_finds_the_exact_n_below_the_bounds(epsilon):
    def within(n):
        k = np.arange(n + 1)
        halves = special.erf(epsilon * np.sqrt(np.array([k, n - k]) / 2))
        return stats.binom.pmf(k, n, 0.5) @ halves.prod(0) + 2.0**-n  # Or the region is empty.

    found = sps.plan(SCENARIO, epsilon, **HALF)
    low, high = found.simulated_range
    assert low <= found.simulated <= high
    assert within(found.sharp) >= 0.9
    assert found.sharp <= min(found.published, 1.1 * high + 3)
    error = 4 * (0.9 * 0.1 / found.trajectories) ** 0.5
    assert within(found.simulated - 1) - error < 0.9 < within(found.simulated) + error
    rate = -np.log((1 + np.exp(-(epsilon**2) / 2)) / 2)
    assert found.published == np.ceil(1 + np.log(40) / rate)
    assert f"{found.sharp:,}" in repr(found)


@pytest.mark.slow
def test_heavy_tails_get_the_simulated_answer_alone():
    found = sps.plan(sps.Scenario(0.0, Cauchy(1.0), Cauchy(1.0)), 0.2, **HALF)
    assert (found.published, found.sharp) == (None, None)
    assert "not subgaussian" in repr(found)


def test_refusals():
    for epsilon in (1e-3, 0.03):  # Refused outright, and by simulation.
        with pytest.raises(ValueError, match="max_n = 5,000"):
            sps.plan(SCENARIO, epsilon, max_n=5000, **HALF)
    with pytest.raises(ValueError, match="trajectories >= 40,000,000"):
        sps.plan(sps.Scenario([0.0, 0.0], Normal(1.0), Normal(1.0)), 1, 1e-7)
    with pytest.raises(ValueError, match="in_order is for a pilot"):
        sps.plan(SCENARIO, 1, in_order=True)
    with pytest.raises(ValueError, match="epsilon"):
        sps.plan(SCENARIO, 0)


@pytest.mark.slow
def test_a_delta_of_1e_minus_12_from_python_and_from_the_command_line(capsys):
    def tail(n):
        k = np.arange(1, n)
        plus, minus = (special.erfc(np.sqrt(x / 2)) for x in (k, n - k))
        return stats.binom.pmf(k, n, 0.5) @ (plus + minus - plus * minus) + 2.0**-n

    found = sps.plan(SCENARIO, 1.0, 1e-12, trajectories=4096, **HALF)
    needed = next(n for n in range(2, 999) if tail(n) <= 1e-12)
    low, high = found.simulated_range
    assert needed - 2 <= low <= found.simulated <= high <= needed + 2
    assert needed <= found.guaranteed < found.large_deviation <= found.published
    line = "plan --epsilon 1 --delta 1e-12 --confidence 0.5 --m 2 --trajectories 4096"
    assert main(line.split()) == 0
    assert capsys.readouterr().out.strip() == repr(found)
    assert "probability 1 - 1e-12" in repr(found) and "tilted" in repr(found)


@pytest.mark.slow
def test_a_vector_at_a_tiny_delta_gets_the_guarantee_alone(x64):
    phi = np.column_stack([np.ones(50), np.linspace(-1, 1, 50)])
    found = sps.plan(sps.Scenario([0.0, 0.0], Uniform(1.0), Design(phi, resample=True)), 0.5, 1e-9)
    assert found.simulated is None and "need a scalar theta" in repr(found)
    bound = sps.bounds.design(3**-0.5, phi, m=100, q=5)
    few, enough = bound.tail(0.5, np.array([found.sharp - 50, found.sharp])).max(1)
    assert found.sharp % 50 == 0 and enough <= 1e-9 < few


@pytest.mark.slow
def test_a_pilot_stands_for_a_population_however_it_is_sorted():
    rng = np.random.default_rng(1)
    x = np.sort(rng.uniform(1, 10, 400))
    y = 2 * x + 0.1 * x**2 * rng.normal(size=400)
    shuffle, options = rng.permutation(400), {"m": 20, "trajectories": 1000}
    pilot = sps.fit(y, x, confidence=0.9)
    found = sps.plan(pilot, 0.4, **options)
    marginal = sps.fit(y[shuffle], x[shuffle], confidence=0.9, marginal=True)
    shuffled = sps.plan(marginal, 0.4, **options)
    assert (found.m, found.q) == (20, 2) and found.sharp == shuffled.sharp
    assert found.sharp % 400 == 0 and "whole repeats" in found.reason
    assert shuffled.simulated == pytest.approx(found.simulated, rel=0.25)
    # In their order, the first rows are the quietest.
    assert sps.plan(pilot, 0.4, in_order=True, **options).simulated < found.simulated / 4


class AsLargeAsPhi(Noise):
    """N(0, 1) if φ is, and so with a variance proxy of 1; but not given φ."""

    variance_proxy = 1.0

    def sample_given(self, key, t, phi):
        return phi * jax.random.rademacher(key, phi.shape, phi.dtype)


class Boastful(Distribution):
    variance_proxy = 0.25  # It is 1.

    def sample(self, key, shape, dtype):
        return jax.random.normal(key, shape, dtype)


@pytest.mark.parametrize(
    ("scenario", "applies"),
    [
        (sps.Process(0.0, print), False),
        (sps.Scenario(0.0, AsLargeAsPhi(), Normal(1.0)), False),
        (sps.Scenario(0.0, AsLargeAsPhi()), True),
        (sps.Scenario(0.0, Boastful(), Normal(1.0)), True),
    ],
)
def test_a_bound_needs_a_proxy_that_holds_given_phi(scenario, applies):
    saved = sps.load(Path(__file__).parents[1] / "studies" / "sweep_v1.npz")
    ax = sps.plot.sweep(dataclasses.replace(saved, scenario=scenario), ax=Figure().subplots())
    legend = " ".join(ax.get_legend_handles_labels()[1])
    assert ("published bound" in legend, "no bound applies" in legend) == (applies, not applies)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "why"), [(AsLargeAsPhi(), "given"), (Boastful(), "contradicts")])
def test_no_guarantee_that_is_in_doubt(noise, why):
    found = sps.plan(sps.Scenario(0.0, noise, Normal(1.0)), 0.2, **HALF)
    assert found.guaranteed is None and found.simulated > 100 and why in found.reason


@pytest.mark.parametrize("y", [np.zeros(100), np.full(100, 0.1)])
def test_a_pilot_without_noise_is_refused(y):
    with pytest.raises(ValueError, match="no noise"):
        sps.plan(sps.fit(y, m=100), 0.01)


@pytest.mark.slow
def test_a_correlated_pilot_is_refused_until_it_has_blocks():
    y = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=3000))
    pilot = sps.fit(y[:300], m=100)
    for call in (lambda: sps.plan(pilot, 1.0), pilot.scenario):
        with pytest.raises(ValueError, match=r"correlated.*blocks=\d+"):
            call()
    # The mean of n rows has the deviation 10/√n, and both ends must lie within 1 of the truth.
    by_normal_theory = (10 * (1.96 + 1.645)) ** 2
    needed = sps.plan(sps.fit(y, blocks=100, m=100), 1.0)
    assert 0.6 < needed.simulated / by_normal_theory < 1.8


def test_a_skewed_pilot_is_refused():
    y = np.random.default_rng(0).lognormal(0, 1.5, 300)
    with pytest.raises(ValueError, match=r"would not have their level.*Process"):
        sps.plan(sps.fit(y, m=100), 1.0)


@pytest.mark.slow
def test_a_plan_states_its_pilots_own_error():
    pilot = sps.fit(np.random.default_rng(0).normal(size=6))
    # The χ² table for 5 degrees of freedom has 12.833 and 0.8312.
    assert "0.39 to 6.02 times" in sps.plan(pilot, 0.3, m=20).reason


@pytest.mark.slow
def test_a_small_pilot_whose_first_draws_are_singular():
    """A rare dummy is often all zero at a small n. That interval is unbounded, and no failure."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(40, 2)), rng.random(40) < 0.2])
    pilot = sps.fit(x.sum(1) + rng.normal(size=40), x, intercept=True, m=20)
    needed = sps.plan(pilot, 2.0, m=20, trajectories=1000)
    paths = sps.simulate(jax.random.key(9), pilot.scenario(), [needed.simulated], 2000, m=20, q=1)
    deviations = abs(np.array([paths.lower, paths.upper]) - pilot.estimate).max(0)
    worst_share = (deviations >= 2.0).mean(0).max()
    assert abs(worst_share - 0.1) < 4 * (0.1 * 0.9 * (1 / 1000 + 1 / 2000)) ** 0.5


@pytest.mark.slow
def test_a_marginal_pilot_is_planned_for_its_own_intervals():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 4))
    y = x.sum(1) + rng.normal(size=200)
    pilot, goal = sps.fit(y, x, marginal=True, m=100), {"effect": [0.25, None, None, None]}
    needed = sps.plan(pilot, **goal, trajectories=1000)
    # The z test's n, from the pilot's own robust variance. The joint region's is twice that.
    influences = np.linalg.pinv(x)[0] * (y - x @ pilot.estimate)
    of_z = 200 * (influences @ influences) * ((1.96 + 0.8416) / 0.25) ** 2
    assert of_z < needed.simulated < 1.35 * of_z
    assert needed.marginal and "marginal interval" in repr(needed)


@pytest.mark.slow
def test_a_plan_says_that_it_does_not_permute():
    y = np.random.default_rng(0).normal(size=6)
    said = ["iid=True" in sps.plan(sps.fit(y, iid=x), 0.3, m=20).reason for x in (False, True)]
    assert said == [False, True]

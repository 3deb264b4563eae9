"""`tail` against the exact law at m = 2, and against plain counts."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special, stats

import sps_jax as sps
from sps_jax import distributions as laws
from sps_jax.kernels.platform import Platform, assuming
from sps_jax.simulation.tails.survey import has_light_tails
from sps_jax.simulation.tails.tilting import log_elementary

KEY, GAUSSIAN, HALF = jax.random.key(0), sps.Scenario(3.0, laws.Normal(1.0)), {"m": 2, "q": 1}
RUNS = 4096


def exact(epsilon, sizes):
    """For m = 2, φ = 1 and N(0, 1) noise. A sign vector with an empty half wins half its ties."""

    def at(n):
        k = np.arange(1, n)
        plus, minus = (special.erfc(epsilon * np.sqrt(x / 2)) for x in (k, n - k))
        return stats.binom.pmf(k, n, 0.5) @ (plus + minus - plus * minus) + 2.0**-n

    return np.array([at(n) for n in sizes])


def errors(found, right):
    return np.abs(found.probability - right) / found.standard_error


@pytest.mark.parametrize(
    ("epsilon", "sizes"), [(0.5, [465, 1, 5, 65, 200, 330]), (1.0, [30, 120]), (4.0, [10, 43])]
)
def test_the_exact_law_from_a_half_down_to_1e_minus_13(epsilon, sizes):
    found, right = sps.tail(KEY, GAUSSIAN, epsilon, sizes, RUNS, **HALF), exact(epsilon, sizes)
    assert right.min() < 1e-12 and found.probability.dtype == np.float32
    assert (errors(found, right) < 4).all()
    assert (found.standard_error < 0.15 * right).all()


def test_a_result_depends_on_neither_units_nor_threads_nor_the_other_sizes():
    plain = sps.tail(KEY, GAUSSIAN, 0.5, [40, 200], RUNS, **HALF)
    for noise, phi in [(2.0**60, 2.0**70), (2.0**-70, 1.0)]:
        scenario = sps.Scenario(0.0, laws.Normal(noise), laws.Constant(phi))
        found = sps.tail(KEY, scenario, 0.5 * noise / phi, [200], RUNS, threads=1, **HALF)
        assert found.probability[0] == plain.probability[1]


def test_the_symmetric_polynomial_is_the_sum_over_subsets():
    logs = 30 * np.random.default_rng(0).normal(size=7)
    expected = special.logsumexp([sum(x) for x in itertools.combinations(logs, 3)])
    assert log_elementary(jnp.asarray(logs), 3) == pytest.approx(expected, abs=1e-4)


class Shifted(laws.Noise):
    """Skewed by `skew`; with `lean`, symmetric only as long as φ is not looked at."""

    skew: float = 0.0
    lean: float = 0.0

    def sample_given(self, key, t, phi):
        normal = jax.random.normal(key, phi.shape, phi.dtype)
        return normal + self.skew * (normal**2 - 1) + self.lean * phi


@pytest.mark.slow
@pytest.mark.parametrize("noise", [Shifted(skew=0.05), Shifted(lean=0.05)])
def test_skewed_noise_is_refused(noise):
    with pytest.raises(ValueError, match="not symmetric"):
        sps.tail(KEY, sps.Scenario(0.0, noise, laws.Rademacher(1.0)), 0.5, [50], RUNS, **HALF)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pinned": True}, r"pinned.*study\(\.\.\., epsilon=\)"),
        ({"scenario": sps.Scenario([0.0], laws.Normal(1.0))}, r"vector.*study\("),
        ({"scenario": sps.Process(0.0, print)}, r"needs a Scenario.*study\("),
        ({"epsilon": 0.0}, "positive"),
        ({"epsilon": [0.5, 1.0]}, "vmap"),
        ({"trajectories": 0}, "trajectories"),
        ({"candidates": 4}, "candidates"),
    ],
)
def test_refusals(changes, message):
    arguments = {"scenario": GAUSSIAN, "epsilon": 0.5, "sample_sizes": [9], "trajectories": 99}
    with pytest.raises((TypeError, ValueError), match=message):
        sps.tail(KEY, **arguments | changes, **HALF)


@pytest.mark.slow
def test_error_bars_are_honest_over_200_keys():
    runs = [sps.tail(jax.random.key(i), GAUSSIAN, 2.0, [30], RUNS, **HALF) for i in range(200)]
    assert np.mean([errors(x, exact(2.0, [30])) < 1.96 for x in runs]) >= 0.9


@pytest.mark.slow
def test_an_accelerators_loops_give_the_eager_result_and_nan_for_skewed_noise():
    def run(skew, epsilon):
        scenario = sps.Scenario(0.0, Shifted(skew), laws.Rademacher(1.0))
        return sps.tail(KEY, scenario, epsilon, [20, 150], 1024, **HALF)

    with assuming(Platform.GPU):
        found = jax.jit(jax.vmap(run))(jnp.array([0.0, 0.3, 0.0]), jnp.array([0.5, 0.5, -1.0]))
    np.testing.assert_allclose(found.probability[0], run(0.0, 0.5).probability, rtol=1e-2)
    assert (abs(found.probability[0] - exact(0.5, [20, 150])) < 4 * found.standard_error[0]).all()
    assert np.isnan(found.probability[1:]).all()


NOISES = {
    "normal": laws.Normal(1.0),
    "uniform": laws.Uniform(3**0.5),
    "rademacher": laws.Rademacher(1.0),
    "bounded away": laws.BoundedAway(0.5, 1.5),
    "time-varying": laws.TimeVarying(laws.Uniform(1.5)),
    "empirical": laws.Empirical([0.0, 0.5, 0.5, 2.0]),
    "heteroscedastic": laws.Heteroscedastic(laws.Uniform(1.5), 0.5),
    "student": laws.StudentT(3.0, 0.6),
}


class OneOf(laws.Noise):
    """The noise of that number, so that one compiled program serves them all."""

    number: float

    def sample_given(self, key, t, phi):
        branches = [
            lambda x=x: x.sample_given(key, t, phi).astype(phi.dtype) for x in NOISES.values()
        ]
        return jax.lax.switch(jnp.asarray(self.number, jnp.int32), branches)


class Regressor(laws.Distribution):
    """1, or Gaussian, or for a `kind` of 2 often zero."""

    kind: float

    def sample(self, key, shape, dtype=float):
        normal = jax.random.normal(key, shape, dtype)
        return jnp.where(self.kind == 0, 1, jnp.where(self.kind == 1, normal, jnp.round(normal)))


def deviations(scenario, n, m, q, count=30_000):
    paths = sps.simulate(jax.random.key(1), scenario, [n], count, m=m, q=q)
    return np.maximum(paths.upper, -paths.lower).ravel()


@pytest.mark.slow
@pytest.mark.parametrize(("m", "q", "runs"), [(20, 1, RUNS), (100, 5, 16_000)])
def test_every_noise_agrees_with_plain_counts(m, q, runs):
    for number, name in enumerate(list(NOISES)[:-1]):
        kind = {"rademacher": 0, "empirical": 2}.get(name, 1)  # Those two can stop exactly at ε.
        scenario = sps.Scenario(0.0, OneOf(number), Regressor(kind))
        plain = deviations(scenario, 60, m, q)
        epsilon = np.sort(plain)[-45]
        counted = np.mean(plain >= epsilon * (1 - 1e-6))
        found = sps.tail(KEY, scenario, epsilon, [60], runs, m=m, q=q)
        error = np.hypot(found.standard_error[0], np.sqrt(found.probability[0] / len(plain)))
        assert abs(found.probability[0] - counted) < 4 * error, name
        assert found.standard_error[0] < 0.15 * counted, name


@pytest.mark.slow
def test_heavy_tails_get_a_count_or_nan():
    scenario = sps.Scenario(0.0, OneOf(len(NOISES) - 1), Regressor(0))
    found = sps.tail(KEY, scenario, 0.75, [60, 400], RUNS, m=20, q=1)
    counted = np.mean(deviations(scenario, 60, 20, 1) >= 0.75)
    assert abs(found.probability[0] - counted) < 4 * found.standard_error[0] < counted
    # One large value does the straying there, too rarely for any trajectory to have drawn it.
    assert np.isnan(found.probability[1]) and found.effective_size[1] < 20


@pytest.mark.slow
def test_precision_at_1e_minus_12_and_the_bound_above_it():
    scenario = sps.Scenario(0.0, OneOf(0), Regressor(0))
    found = sps.tail(KEY, scenario, 0.5, [90, 345], 20_000, m=100, q=5)
    assert 5e-13 < found.probability[1] < 2e-12
    assert found.standard_error[1] < 0.15 * found.probability[1]
    bound = sps.bounds.large_deviation(1.0, m=100, q=5).tail(0.5, found.sample_sizes)
    assert (found.probability < bound).all()


def test_the_plot_has_the_estimate_under_each_bound_that_applies():
    found = sps.tail(KEY, GAUSSIAN, 0.5, [200, 65], RUNS, **HALF)
    lines = {x.get_label(): x.get_ydata() for x in sps.plot.tail(found, GAUSSIAN).lines}
    np.testing.assert_array_equal(lines.pop("estimate"), found.probability[::-1])
    assert list(lines) == ["published bound", "sharp bound", "large-deviation bound"]
    assert all(x[-1] > exact(0.5, [200]) for x in lines.values())
    lost = found._replace(probability=found.probability * np.nan)
    axes = sps.plot.tail(lost, sps.Scenario(0.0, laws.Cauchy(1.0)))
    assert [x.get_label() for x in axes.lines] == ["estimate", "no estimate"]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("noise", "regressor", "is_light"),
    [
        (laws.Normal(), laws.Cauchy(), True),
        (laws.Laplace(), laws.Uniform(), True),
        (laws.Laplace(), laws.Normal(), False),
        (laws.Heteroscedastic(laws.Normal(), 2.0), laws.Uniform(), True),
        (laws.Heteroscedastic(laws.Normal(), 0.5), laws.Normal(), False),
        (laws.TimeVarying(laws.Heteroscedastic(laws.Uniform(), 0.5)), laws.Cauchy(), True),
        (laws.Heteroscedastic(laws.Uniform(), 2.0), laws.Normal(), False),
        (laws.Heteroscedastic(laws.Uniform(), -2.0), laws.Uniform(), False),
        (laws.StudentT(5.0), laws.Constant(), False),
    ],
)
def test_which_pulls_have_light_tails(noise, regressor, is_light):
    assert has_light_tails(noise, regressor) == is_light


@pytest.mark.slow
@pytest.mark.parametrize(("n", "least_numbers"), [(150, 30), (400, 0)])
def test_bands_hold_where_only_phi_w_has_heavy_tails(n, least_numbers):
    rng = np.random.default_rng(0)
    energy, plus = rng.normal(size=(50_000, n)) ** 2, rng.random((50_000, n)) < 0.5
    a, b = (  # Given φ and the signs, each half's estimate is Gaussian.
        special.erfc((energy * x).sum(1) / np.sqrt(2 * (energy**3 * x).sum(1)))
        for x in (plus, ~plus)
    )
    scenario = sps.Scenario(0.0, laws.Heteroscedastic(laws.Normal(1.0), 2.0), laws.Normal(1.0))
    runs = [sps.tail(jax.random.key(i), scenario, 1.0, [n], RUNS, **HALF) for i in range(40)]
    found = np.array([errors(x, (a + b - a * b).mean()) for x in runs])
    assert np.isfinite(found).sum() >= least_numbers
    assert (found > 1.96).sum() <= stats.binom.ppf(0.999, 40, 0.05)

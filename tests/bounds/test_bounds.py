import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import sps_jax as sps
from sps_jax import bounds
from sps_jax.distributions import BoundedAway, Constant, Laplace, Normal, Rademacher, Uniform

SIGMA = 3**-0.5
PAIR = {"m": 2, "q": 1}
KINDS = {
    "constant": lambda **kw: bounds.constant(SIGMA, **kw),
    "bounded": lambda **kw: bounds.bounded(SIGMA, 0.5, **kw),
    "gaussian": lambda **kw: bounds.gaussian(SIGMA, 2.0, **kw),
    "uniform": lambda **kw: bounds.unbounded(SIGMA, Uniform(2.0), **kw),
    "laplace": lambda **kw: bounds.unbounded(SIGMA, Laplace(2.0), **kw),
}
FORMS = [{}, {"sharp": True}, {"sharp": True, "outer": True}]


def test_reference_values():
    table = [
        (bounds.constant(SIGMA, **PAIR), [0.47286283, 0.22504095, 0.11128611]),
        (bounds.constant(2 * SIGMA, outer=True, **PAIR), [1.8914513, 0.9001638, 0.4451444]),
        (bounds.gaussian(SIGMA, 1, **PAIR), [4.9935201, 0.39002603, 0.16468357]),
        (bounds.gaussian(SIGMA, 1, sharp=True, **PAIR), [0.56444574, 0.23386541, 0.11232783]),
    ]
    for bound, radii in table:
        np.testing.assert_allclose(bound.radius(0.1, [25, 100, 400]), radii, rtol=2e-6)
    assert np.isfinite(table[0][0].radius(0.1, [1, 6, 7])).tolist() == [False, False, True]
    assert np.isfinite(table[2][0].radius(0.1, [22, 23])).tolist() == [False, True]


def test_tails_are_the_papers_formulas(x64):
    e, n, kw = 0.4, 900, {"m": 20, "q": 3}
    theorem = {
        bounds.constant(1.5, **kw): (np.exp(-(e**2) / 4.5), 1),
        bounds.constant(1.5, outer=True, **kw): (np.exp(-(e**2) / 18), 1),
        bounds.bounded(1.5, 2, **kw): (np.exp(-4 * e**2 / 4.5), 1),
        bounds.bounded(1.5, 2, outer=True, **kw): (np.exp(-4 * e**2 / 18), 1),
        bounds.unbounded(1.5, Rademacher(2), **kw): (np.exp(-4 * e**2 / 2.25), 1 / 4),
        bounds.gaussian(1.5, 2, **kw): ((1 + 8 * e**2 / 2.25) ** -0.5, 1 / 4),
    }
    for bound, (laplace, pace) in theorem.items():
        expected = min(1, 4 * 17 * ((1 + laplace) / 2) ** (pace * (n - 1)))
        assert bound.tail(e, n) == pytest.approx(expected, rel=1e-10, abs=0)
    lemma = 2 * (0.5 + 0.5 * np.exp(-4 * e**2 / 4.5)) ** (n - 1)
    assert bounds.half_tail(e, n, sigma=1.5, phi_min=2) == pytest.approx(lemma, rel=1e-10, abs=0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_float32_holds_at_a_billion_rows(kind, form):
    def evaluate():
        b = KINDS[kind](m=100, q=5, **form)
        return b.radius(0.1, 10**9), b.tail(8e-5, 10**9), b.sample_size(1e-4, 0.1)

    single = jax.jit(evaluate)()  # An eager call would compute in float64.
    with jax.enable_x64(True):
        np.testing.assert_allclose(single, evaluate(), rtol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
@given(st.floats(1e-6, 0.9), st.integers(150, 10**7))
def test_the_three_methods_invert_one_another(kind, form, delta, n):
    with jax.enable_x64(True):
        bound = KINDS[kind](m=20, q=2, **form)
        radius = bound.radius(delta, n)
        assert bound.tail(radius, n) == pytest.approx(delta, rel=1e-9)
        assert bound.sample_size(radius * (1 + 1e-11), delta) == n
        assert bound.sample_size(radius * (1 - 1e-11), delta) == n + 1


@pytest.mark.parametrize("kind", KINDS)
def test_sharp_is_monotone_and_never_above_published(kind, x64):
    epsilon, n = np.geomspace(1e-3, 1e4, 3000)[:, None], np.array([[2, 9, 30, 400]])
    for m, q in [(2, 1), (20, 19), (100, 5)]:
        for outer in (False, True):
            sharp = np.array(KINDS[kind](m=m, q=q, outer=outer, sharp=True).tail(epsilon, n))
            published = KINDS[kind](m=m, q=q, outer=outer and kind in ("constant", "bounded"))
            assert (sharp <= published.tail(epsilon, n) * (1 + 1e-12)).all()
            assert (np.diff(sharp, axis=0) <= 1e-12 * sharp[1:]).all()


@pytest.mark.parametrize("n", [3, 10, 50, 400])
def test_sharp_outer_bound_is_above_the_exact_gaussian_law(n, x64):
    epsilon, plus = np.geomspace(0.01, 10, 200), np.arange(n + 1)[:, None]
    precision = n * np.minimum(plus, n - plus) / np.maximum(plus, n - plus)
    exact = (stats.binom.pmf(plus, n, 0.5) * 2 * stats.norm.sf(epsilon * precision**0.5)).sum(0)
    assert (
        exact <= bounds.constant(1, outer=True, sharp=True, **PAIR).tail(epsilon, n) + 1e-12
    ).all()


LAWS = [Normal(1.0), Rademacher(1.0), Constant(1.0), BoundedAway(0.5, 1.5), Uniform(3**0.5)]


class OneOf(sps.distributions.Distribution):
    """LAWS[index], so that one compiled program serves the whole grid."""

    index: float

    def sample(self, key, shape, dtype):
        return sum((self.index == i) * x.sample(key, shape, dtype) for i, x in enumerate(LAWS))


@pytest.mark.parametrize(
    ("m", "q", "pinned"), [(2, 1, False), (2, 1, True), (20, 1, False), (8, 5, True)]
)
@pytest.mark.slow
def test_no_sharp_bound_is_violated(m, q, pinned):
    for noise, regressor in itertools.product([0, 1, 4], range(5)):
        check_validity(
            sps.Scenario(0.0, OneOf(noise), OneOf(regressor)), LAWS[regressor], m, q, pinned
        )


def check_validity(scenario, regressor, m, q, pinned):
    sizes, runs = np.array([8, 16, 32, 96]), 20_000
    paths = sps.simulate(jax.random.key(0), scenario, sizes, runs, m=m, q=q, pinned=pinned)
    deltas = np.array([[0.5], [0.1], [0.01], [0.001]])
    for outer, size in [(False, np.maximum(paths.upper, -paths.lower)), (True, paths.outer_radius)]:
        bound = bounds.unbounded(1.0, regressor, m=m, q=q, outer=outer, sharp=True)
        radii = np.array(bound.radius(deltas, sizes))
        assert not np.isnan(size).any() and not np.isnan(radii).any()
        assert np.isfinite(radii[:, -1]).all()  # An infinite bound could not be violated.
        shares = (np.array(size)[:, None] > radii).mean(0)
        assert (shares <= deltas + 4 * np.sqrt(deltas / runs)).all()


@pytest.mark.parametrize(("m", "q"), [(2, 1), (100, 5)])
@pytest.mark.parametrize("regressor", [0, 2])
@pytest.mark.slow
def test_sharp_bounds_are_tight(regressor, m, q):
    scenario = sps.Scenario(5.0, Uniform(1.0), OneOf(regressor))
    result = sps.sweep(jax.random.key(0), scenario, [400], 20_000, m=m, q=q)
    for outer, size, most in [(False, result.deviation, 1.5), (True, result.outer_width / 2, 2.35)]:
        bound = bounds.unbounded(SIGMA, LAWS[regressor], m=m, q=q, outer=outer, sharp=True)
        assert 1 <= bound.radius(0.1, 400) / size[0] <= most


@pytest.mark.slow
def test_gradients_and_batches(x64):
    def radius(sigma, delta, n):
        return bounds.constant(sigma, **PAIR).radius(delta, n)

    def closed_form(sigma, delta, n):
        return sigma * (-2 * jax.numpy.log(2 * (delta / 4) ** (1 / (n - 1)) - 1)) ** 0.5

    point = (0.7, 0.1, 50.0)
    np.testing.assert_allclose(*(jax.grad(f, (0, 1, 2))(*point) for f in (radius, closed_form)))
    batch = jax.jit(jax.vmap(jax.grad(radius), (None, None, 0)))(0.7, 0.1, np.array([3.0, 50.0]))
    np.testing.assert_allclose(batch, [0, closed_form(1, 0.1, 50)])
    bound = bounds.gaussian(1.0, 1.0, outer=True, sharp=True, **PAIR)
    difference = (bound.tail(0.5 + 1e-6, 99) - bound.tail(0.5 - 1e-6, 99)) / 2e-6
    assert jax.grad(bound.tail)(0.5, 99) == pytest.approx(float(difference), rel=1e-6)


def test_edges():
    bound = bounds.constant(1.0, **PAIR)
    assert (bound.tail(0, 99), bound.tail(9, 1), bound.sample_size(0, 0.1)) == (1, 1, np.inf)
    assert bound.tail(np.inf, 11) == pytest.approx(4 / 2**10)
    assert bounds.constant(0.0, **PAIR).radius(0.1, [6, 7]).tolist() == [np.inf, 0]
    assert bounds.constant(np.inf, **PAIR).radius(0.1, 99) == np.inf
    assert bounds.constant(1e30, **PAIR).radius(0.1, 99) == pytest.approx(
        1e30 * float(bound.radius(0.1, 99))
    )
    assert np.isnan(jax.jit(bound.radius)(1.5, 99))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.constant(1, **PAIR).radius(1.0, 9), "delta"),
        (lambda: bounds.constant(1, **PAIR).tail(1, 0), "n must be"),
        (lambda: bounds.constant(1, **PAIR).tail(-1, 9), "epsilon"),
        (lambda: bounds.constant(-1, **PAIR), "sigma"),
        (lambda: bounds.bounded(1, 0, **PAIR), "phi_min"),
        (lambda: bounds.gaussian(1, 1, outer=True, **PAIR), "sharp=True"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("m", "q"), [(2, 1), pytest.param(20, 1, marks=pytest.mark.exhaustive), (100, 5)]
)
@pytest.mark.slow
def test_normal_noise_is_valid_and_tight(m, q):
    scenario, sizes = sps.Scenario(0.0, Normal(2.0), Normal(1.0)), [25, 100, 400]
    record = sps.record_sweep(jax.random.key(0), scenario, sizes, 20_000, m=m, q=q, band=0.9999)
    radius = np.array(bounds.normal_noise(2.0, Normal(1.0), m=m, q=q).radius(0.1, sizes))
    assert (radius >= record.lower.deviation).all()
    assert radius[-1] <= 1.2 * record.sweep.deviation[-1]


@pytest.mark.slow
def test_normal_noise_is_the_union_bound_of_the_exact_law(x64):
    bound, n = bounds.normal_noise(2.0, m=100, q=5), np.array([30, 400, 5000])
    for rows, epsilon in zip(n, 9 / n**0.5, strict=True):
        k = np.arange(rows)
        half = stats.binom.pmf(k, rows - 1, 0.5) @ special.erfc(epsilon * np.sqrt(k / 8))
        assert bound.tail(epsilon, rows) == pytest.approx(2 * 99 / 5 * half, rel=1e-9)
    epsilon = np.array([3, 0.5, 1e-3])
    size = bound.sample_size(epsilon, 0.1)
    assert ((bound.tail(epsilon, size) <= 0.1) & (bound.tail(epsilon, size - 1) > 0.1)).all()
    assert bound.sample_size(0.0, 0.1) == np.inf
    slope = jax.grad(lambda sigma: bounds.normal_noise(sigma, m=100, q=5).radius(0.1, 400))(2.0)
    np.testing.assert_allclose(slope, bound.radius(0.1, 400) / 2)


@pytest.mark.parametrize(
    ("regressor", "laplace"),
    [(Constant(2.0), lambda c: np.exp(-4 * c)), (Normal(2.0), lambda c: (1 + 8 * c) ** -0.5)],
)
def test_large_deviation_is_chernoffs_bound_at_the_best_tilt_and_subset(regressor, laplace, x64):
    m, q, sigma = 20, 6, 1.5
    bound = bounds.large_deviation(sigma, regressor, m=m, q=q)

    def chernoff(epsilon, n, r):
        k, tilt = np.arange(r + 1)[:, None], np.linspace(0, 2 * epsilon / (r * sigma**2), 20_001)
        each = laplace(tilt * k * epsilon - (tilt * k * sigma) ** 2 / 2)
        mean = (stats.binom.pmf(k, r, 0.5) * each).sum(0).min()
        return 2 * 2**r * special.comb(m - 1, r) / special.comb(q, r) * mean**n

    for epsilon, n in [(0.1, 2000), (0.4, 400), (0.4, 3000), (3.0, 40)]:
        expected = min(chernoff(epsilon, n, r) for r in range(1, q + 1))
        assert bound.tail(epsilon, n) == pytest.approx(expected, rel=1e-5, abs=0)
        assert bound.radius(expected, n) == pytest.approx(epsilon, rel=1e-5)
        assert bound.sample_size(epsilon, 1.001 * expected) == n


@pytest.mark.parametrize(("m", "q"), [(2, 1), (20, 19), (1000, 50)])
def test_large_deviation_is_never_above_the_sharp_bound(m, q, x64):
    epsilon, n = np.geomspace(1e-3, 1e4, 300)[:, None], np.array([[2, 9, 30, 400]])
    new = bounds.large_deviation(1.0, m=m, q=q).tail(epsilon, n)
    assert (new <= bounds.constant(1.0, m=m, q=q, sharp=True).tail(epsilon, n) * (1 + 1e-10)).all()


def test_a_searched_sample_size_tells_no_answer_from_a_bad_argument():
    sample_size = jax.jit(bounds.normal_noise(1.0, **PAIR).sample_size)
    found = sample_size(np.array([0, -1, 1]), np.array([0.1, 0.1, 1.5]))
    np.testing.assert_equal(np.asarray(found), [np.inf, np.nan, np.nan])

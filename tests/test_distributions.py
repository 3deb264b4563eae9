import jax
import numpy as np
import pytest
from scipy import integrate, stats

from sps_jax import distributions as laws

KEY = jax.random.key(0)
CONTINUOUS = [
    (laws.Normal(2.0), stats.norm(0, 2)),
    (laws.Uniform(2.0), stats.uniform(-2, 4)),
    (laws.Laplace(2.0), stats.laplace(0, 2)),
    (laws.StudentT(3.5, 2.0), stats.t(3.5, 0, 2)),
    (laws.StudentT(1.0), stats.cauchy()),
    (laws.Cauchy(2.0), stats.cauchy(0, 2)),
]


@pytest.mark.parametrize(("law", "exact"), CONTINUOUS)
def test_samples_and_variance_follow_the_law(law, exact):
    assert stats.kstest(np.asarray(law.sample(KEY, (50_000,))), exact.cdf).pvalue > 1e-4
    assert law.variance == pytest.approx(np.nan_to_num(exact.var(), nan=np.inf))


def test_discrete_and_bounded_away():
    sample = np.asarray(laws.BoundedAway(0.5, 2.0).sample(KEY, (50_000,)))
    assert stats.kstest(abs(sample), stats.uniform(0.5, 1.5).cdf).pvalue > 1e-4
    signs = np.asarray(laws.Rademacher(3.0).sample(KEY, (50_000,)))
    assert set(signs) == {-3, 3}
    for values in (sample, signs):
        assert stats.binomtest(int((values > 0).sum()), 50_000).pvalue > 1e-4
    for law in (laws.BoundedAway(3, 4), laws.Rademacher(3), laws.Constant(-3)):
        assert law.min_magnitude == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "exact"), [*CONTINUOUS, (laws.BoundedAway(0.5, 2.0), stats.uniform(0.5, 1.5))]
)
def test_laplace_transform_keeps_its_digits_in_float32(law, exact):
    c = np.float32([1e-9, 1e-4, 0.3, 1.1, 50])
    low, high = np.log(np.clip(exact.support(), 1e-12, 1e15))

    def expected(c):
        def integrand(s):
            return -np.expm1(-c * np.exp(2 * s)) * exact.pdf(np.exp(s)) * np.exp(s)

        cuts = np.linspace(low, high, 30)
        return integrate.quad(integrand, low, high, points=cuts, epsabs=0, limit=99)[0] / exact.sf(
            0
        )

    complements = np.array([expected(float(x)) for x in c])
    np.testing.assert_allclose(law.laplace_complement(jax.numpy.asarray(c)), complements, rtol=1e-5)
    np.testing.assert_allclose(law.laplace(c), 1 - complements, atol=1e-6)


@pytest.mark.parametrize("low", [1e-3, 0.5, 1.99])
def test_bounded_aways_proxy_is_valid_and_tight(low):
    law, slopes = laws.BoundedAway(low, 2.0), np.geomspace(0.01, 30, 50)
    mgf = (np.sinh(2 * slopes) - np.sinh(low * slopes)) / (slopes * (2 - low))
    assert 0.999 < (2 * np.log(mgf) / slopes**2).max() / law.variance_proxy <= 1


def test_laws_without_a_proxy_say_so():
    scaled = laws.Heteroscedastic(laws.Normal())
    for law in (laws.Laplace(), laws.StudentT(30), laws.Cauchy(), laws.Constant(1), scaled):
        assert law.variance_proxy == np.inf


def test_varying_noise_scales_its_base():
    t, phi, base = jax.numpy.arange(4), jax.numpy.array([1.0, -2, 3, 0]), laws.Rademacher()
    in_time = laws.TimeVarying(base, depth=0.5, period=4)
    np.testing.assert_allclose(abs(in_time.sample_given(KEY, t, phi)), [1, 1.5, 1, 0.5], 1e-6)
    assert (in_time.variance, in_time.variance_proxy) == (1.125, 2.25)
    assert abs(laws.Heteroscedastic(base, 2).sample_given(KEY, t, phi)).tolist() == [1, 4, 9, 0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: laws.Normal(-1),
        lambda: laws.Uniform(np.nan),
        lambda: laws.StudentT(0),
        lambda: laws.BoundedAway(2, 1),
        lambda: laws.TimeVarying(1.0),
    ],
)
def test_bad_parameters(make):
    with pytest.raises((ValueError, TypeError), match="must be"):
        make()

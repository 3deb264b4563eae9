"""Bounds that stop an optimiser, far pieces of a region, and parameters without a derivative."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import sps_jax as sps

T = np.linspace(0, 10, 100)
NOISE = 0.3 * np.random.default_rng(3).normal(size=100)
TURN = 2 * np.pi


def wave(t, size, phase):
    return size * jnp.sin(3 * t + phase)


def fit_wave(phase, start, bounds=(0, [5, TURN]), **options):
    y = np.sin(3 * T + phase) + NOISE
    return sps.fit_curve(wave, T, y, start, bounds=bounds, m=100, **options)


@pytest.mark.parametrize("loss", ["squared", pytest.param("absolute", marks=pytest.mark.slow)])
@pytest.mark.parametrize("bounds", [(0, [5, TURN]), (0, np.inf)])
def test_a_phase_does_not_stick_on_its_bound(bounds, loss):
    f = fit_wave(5.5, [1, 1], bounds, loss=loss, search=False)
    near = fit_wave(5.5, [1, 5.5], None, loss=loss, search=False)
    np.testing.assert_allclose(f.estimate % TURN, near.estimate, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("phase", "start"), [(6.25, 1), (6.25, 6), (0.06, 1)])
def test_the_intervals_span_both_ends_of_a_turn(phase, start):
    f = fit_wave(phase, [1, start])
    assert f.region.contains([[1, 0], [1, TURN]]).all() and not f.region.contains([1, 3])
    assert (f.lower[1], f.upper[1]) == (0, TURN)
    assert 0.8 < f.lower[0] < 1 < f.upper[0] < 1.2
    assert "separate pieces" in f.notes[0]


@pytest.mark.slow
def test_one_quantity_spans_them_too():
    assert fit_wave(6.25, [1, 6], search=False).interval("phase")[:2] == (0, TURN)


@pytest.mark.slow
def test_a_far_minimum_that_fits_badly_widens_nothing():
    def model(t, size, rate, phase):
        return size * jnp.sin(rate * t + phase)

    y = np.sin(3 * T + 6.1) + NOISE
    f = sps.fit_curve(model, T, y, [1, 3, 1], bounds=(0, [5, 10, TURN]))
    expected = curve_fit(lambda t, a, b, c: a * np.sin(b * t + c), T, y, [1, 3, 6.1])[0]
    np.testing.assert_allclose(f.estimate, expected, rtol=1e-5)
    assert (f.lower < [1, 3, 6.1]).all() and (f.upper > [1, 3, 6.1]).all()
    assert f.upper[1] - f.lower[1] < 0.2


def test_a_search_that_finds_nothing_claims_no_more():
    f = fit_wave(1, [0.1, 1], ([0, 0.5], [0.2, 1.5]))
    assert (f.lower > f.upper).all()
    assert "may have missed one" in f.notes[0] and "reject" not in f.summary()


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("bounds", [None, (0, 10)])
def test_the_place_of_a_jump_has_no_derivative(xp, bounds):
    def step(t, height, place):
        return height * xp.where(t > place, 1.0, 0.0)

    y = 3.0 * (T > 4) + NOISE
    with pytest.raises(RuntimeError, match=r"no derivative by 'place'.*jump"):
        sps.fit_curve(step, T, y, [1, 5], bounds=bounds, m=100)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("start", [[1, 1], [2, 0.5], [3, 2]])
def test_a_size_of_zero_leaves_the_rate_undetermined(xp, start):
    t = np.linspace(0, 4, 40)
    with pytest.raises(RuntimeError, match=r"say nothing of 'b',.*stopped at a = 0"):
        sps.fit_curve(lambda t, a, b: a * xp.exp(-b * t), t, 0 * t, start, m=20, search=False)


def test_outputs_of_zero_are_fitted_where_they_determine_the_parameters():
    f = sps.fit_curve(lambda t, a, b: np.sinh(a) * t + b, T, 0 * T, m=20, search=False)
    np.testing.assert_array_equal(f.estimate, 0)


def test_many_small_steps_are_fitted_with_a_note():
    f = sps.fit_curve(lambda t, a: round(float(a), 3) * t, T, 2 * T + NOISE, m=100, search=False)
    np.testing.assert_allclose(f.estimate, 2 + T @ NOISE / (T @ T), atol=2e-3)
    assert "no derivative by 'a'" in f.notes[-2]


@pytest.mark.slow
def test_a_clear_peak_has_the_smallest_p_value():
    """With no height, a peak that lies beside the data fits no worse than any other."""

    def peak(x, height, centre, width):
        return height * jnp.exp(-(((x - centre) / width) ** 2))

    x = np.linspace(-6, 6, 80)
    y = np.exp(-(((x - 0.5) / 1.5) ** 2)) + 0.02 * np.random.default_rng(0).normal(size=80)
    f = sps.fit_curve(peak, x, y, [1, 0, 1], marginal=True)
    assert f.p_values[0] <= 2 / f.m


@pytest.mark.slow
def test_growth_in_calendar_years_has_the_centred_models_interval():
    year = np.arange(1995, 2025)
    y = 120 * np.exp(0.08 * (year - 1995)) + 15 * np.random.default_rng(3).normal(size=30)
    centred = sps.fit_curve(lambda x, a, b: a * jnp.exp(b * (x - 1995)), year, y, [99, 0.1], m=100)
    for p0 in ([6e-68, 0.08], [1e-41, 0.05]):
        f = sps.fit_curve(lambda x, a, b: a * jnp.exp(b * x), year, y, p0, m=100)
        room = 0.05 * (centred.upper[1] - centred.lower[1])
        assert abs(f.lower[1] - centred.lower[1]) < room > abs(f.upper[1] - centred.upper[1])


@pytest.mark.parametrize("bounds", [(0, np.inf), (0, [1e-14, 1e3, 1e3])])
def test_bounds_leave_a_tiny_parameter_as_it_is(bounds):
    x = np.linspace(0, 0.9, 30)
    y = 300 + 150 * np.exp(-3 * x) + 3 * np.random.default_rng(3).normal(size=30)

    def estimate(**options):
        model = lambda x, s, a, c: c + a * np.exp(-x * s * 1e16)  # noqa: E731
        return sps.fit_curve(model, x, y, [2e-16, 99, 300], m=100, search=False, **options).estimate

    np.testing.assert_allclose(estimate(bounds=bounds), estimate(), rtol=1e-5)

"""Every bound in float32, on structured input and at extreme units, against plain float64.

An eager call must agree. A traced one may guarantee less, or give NaN, but never guarantee more.
"""

import jax
import numpy as np
import pytest
from hypothesis import example, given

from sps_jax import bounds
from sps_jax.distributions import BoundedAway, Normal

import structured

ROWS, LEVEL = 160, {"m": 20, "q": 3}
TIME = np.arange(float(ROWS))
SIZES = np.array([2, 40, 100, ROWS, 1000, 10**5])
SCALARS = {
    "bounded": lambda sigma, size: bounds.bounded(sigma, size, **LEVEL),
    "outer": lambda sigma, size: bounds.gaussian(sigma, size, outer=True, sharp=True, **LEVEL),
    "unbounded": lambda sigma, size: bounds.unbounded(sigma, BoundedAway(size, 2 * size), **LEVEL),
    "normal_noise": lambda sigma, size: bounds.normal_noise(sigma, Normal(size), **LEVEL),
    "large_deviation": lambda sigma, size: bounds.large_deviation(sigma, Normal(size), **LEVEL),
}


@jax.jit
def traced_radius(bound):
    return bound.radius(0.1, SIZES)


@jax.jit
def traced_inverses(bound, epsilon):
    return bound.tail(epsilon, SIZES), bound.sample_size(epsilon, 0.1)


def assert_never_below(found, right):
    assert not (np.asarray(found, float) < np.asarray(right) * (1 - 1e-4) - 1e-37).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", SCALARS)
@given(structured.units(25), structured.units(25))
def test_a_scalar_bound_has_no_units(kind, sigma, size):
    unit = sigma / size
    with jax.enable_x64(True):
        plain = SCALARS[kind](1.0, 1.0)
        radius, tail = np.array([plain.radius(0.1, SIZES), plain.tail(0.3, SIZES)])
        rows = float(plain.sample_size(0.3, 0.1))
    bound = SCALARS[kind](sigma, size)
    np.testing.assert_allclose(bound.tail(0.3 * unit, SIZES), tail, rtol=1e-6, atol=1e-37)
    assert bound.sample_size(0.3 * unit, 0.1) == rows
    assert_never_below(bound.radius(0.1, SIZES) + 0.0, radius * unit)
    if 1e-30 < unit < 1e30:
        np.testing.assert_allclose(bound.radius(0.1, SIZES), radius * unit, rtol=1e-6)
        assert_never_below(traced_radius(bound), radius * unit)
        traced_tail, traced_rows = traced_inverses(bound, 0.3 * unit)
        assert_never_below(traced_tail, tail)
        assert_never_below(traced_rows, rows)


def plain_radius(phi, n):
    """From the rows written out and whitened by NumPy, where only the leverages are left to do."""
    rows = phi[np.arange(n) % len(phi)]
    peaks = np.abs(rows).max(0)
    if n < 3 or not peaks.all() or np.linalg.cond(rows / peaks) > 1e8:
        return None
    q, factor = np.linalg.qr(rows / peaks)
    with jax.enable_x64(True):
        whitened = (phi / peaks) @ np.linalg.inv(factor)
        np.testing.assert_allclose(whitened[:n], q[: len(phi)], atol=1e-6)
        whitened[n:] = 0
        standard = float(bounds.design(1.0, whitened, **LEVEL).radius(0.1, SIZES * 0 + n)[0, 0])
    return standard * np.linalg.norm(np.linalg.inv(factor), axis=1) / peaks


@pytest.mark.slow
@given(structured.designs(ROWS, 3, most=19))
@example(np.c_[TIME**0, np.exp(-(((TIME - 50) / 15) ** 2)), np.exp(-(((TIME - 110) / 15) ** 2))])
@example(np.c_[TIME**0, np.where(TIME == 120, 1e7, np.sin(TIME)), np.cos(2 * TIME)])
@example(np.vander(2000 + TIME, 3))
@example(np.c_[TIME**0, 1e19 * np.cos(TIME), 1e-19 * np.sin(TIME)])
def test_every_prefix_of_a_design(phi):
    bound = bounds.design(1.0, phi, **LEVEL)
    eager, traced = np.asarray(bound.radius(0.1, SIZES)), traced_radius(bound)
    assert eager.dtype == np.float32 and np.isinf(eager[0]).all()
    assert_never_below(traced, eager)
    for n, found in zip(SIZES, eager, strict=True):
        if (right := plain_radius(phi, n)) is not None:
            np.testing.assert_allclose(found, np.where(right < 3e38, right, np.inf), rtol=1e-4)


@pytest.mark.slow
def test_a_well_conditioned_design_loses_nothing_to_its_units():
    phi, units = np.c_[TIME**0, np.cos(TIME), np.sin(TIME)], np.array([1, 1e19, 1e-19])
    plain, scaled = (bounds.design(1.0, x, **LEVEL) for x in (phi, phi * units))
    np.testing.assert_allclose(traced_radius(scaled) * units[None], traced_radius(plain), rtol=1e-4)
    np.testing.assert_allclose(traced_radius(plain), plain.radius(0.1, SIZES), rtol=1e-3)
    rows = np.diagonal(scaled.sample_size(0.5 / units, 0.1))
    np.testing.assert_array_equal(rows, np.diagonal(plain.sample_size(0.5 * units**0, 0.1)))

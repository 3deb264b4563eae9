"""Linear regions are the plain float64 ones, on structured input and on both schedules."""

import contextlib

import jax
import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import sps_jax as sps

import structured
from reference import assert_p_value, basis_of, sign_vectors
from schedules import as_on_a_gpu

pytestmark = pytest.mark.slow
ROWS, M, Q = 70, 20, 2
SEEDS = st.integers(0, 2**16)
unshrunk = settings(max_examples=25, phases=[Phase.generate])  # Shrinking would take minutes.


@pytest.fixture(scope="module", params=[contextlib.nullcontext, as_on_a_gpu], ids=["CPU", "GPU"])
def p(request):
    """Perturbations, and the schedule that they are used under."""
    with jax.enable_x64(True), request.param():
        yield sps.initialize(jax.random.key(0), ROWS, m=M, q=Q)


def plain_box(p, y, phi):
    """The q-th farthest reach of the sign vectors' ellipsoids, and their least curvature."""
    basis = basis_of(phi)
    inverse = np.linalg.inv(basis.T @ (phi / np.linalg.norm(phi, axis=0)))
    inverse /= np.linalg.norm(phi, axis=0)[:, None]
    estimate, residuals = inverse @ basis.T @ y, y - basis @ (basis.T @ y)
    reaches, curvatures = [], []
    for signs in np.asarray(p.signs):
        slope, offset = basis.T * signs @ basis, basis.T * signs @ residuals
        curvature = np.eye(len(slope)) - slope @ slope
        curvatures.append(np.linalg.eigvalsh(curvature)[0])
        shape = np.linalg.pinv(curvature)
        centre = -shape @ slope @ offset
        half = np.sqrt(np.abs(offset @ shape @ offset * np.diag(inverse @ shape @ inverse.T)))
        reaches.append([half - inverse @ centre, half + inverse @ centre])
    below, above = np.sort(reaches, 0)[-Q]
    return estimate - below, estimate + above, min(curvatures)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@unshrunk
@given(structured.designs(ROWS, 3), structured.columns(ROWS), structured.units(), SEEDS)
def test_a_linear_region(p, dtype, phi, noise, unit, seed):
    rng, peaks = np.random.default_rng(seed), np.abs(phi).max(0)
    y = unit * ((phi / peaks).sum(1) + noise * rng.choice([-1, 1], ROWS))
    region = sps.region(p, y.astype(dtype), phi.astype(dtype))
    y, phi = (x.astype(dtype).astype(float) for x in (y, phi))
    rounding = np.finfo(dtype).eps * np.linalg.cond(phi / np.linalg.norm(phi, axis=0))
    assume(rounding < 1e-4)

    points = (unit / peaks * (1 + np.outer([0, 0.2, 1, 30], rng.normal(size=3)))).astype(dtype)
    for theta, p_value in zip(points, region.p_value(points), strict=True):
        lengths = np.linalg.norm(sign_vectors(p) * (y - phi @ theta) @ basis_of(phi), axis=1)
        size = np.linalg.norm(np.abs(y) + np.abs(phi) @ np.abs(theta))
        assert_p_value(p_value, lengths, tolerance=100 * rounding * size)

    lower, upper, curvature = plain_box(p, y, phi)
    found = jax.tree.map(np.asarray, region.box())
    assert not np.isnan(found).any()
    if region.contains(truth := points[0]):
        assert ((found.lower <= truth) & (truth <= found.upper)).all()
    if curvature > 1e3 * rounding:  # Otherwise rounding cannot tell some set from a cylinder.
        outward = np.array([lower - found.lower, found.upper - upper]) / (upper - lower)
        assert outward.min() > -1e-13 / curvature
        assert outward.max() < 1e3 * rounding / curvature


def test_a_far_value_does_not_make_the_other_extents_too_narrow(p):
    time = np.arange(float(ROWS))
    phi = np.c_[time**0, np.where(time == 50, 1e4, 1 + np.sin(time)), np.sin(time) + np.cos(time)]
    y = np.random.default_rng(0).normal(size=ROWS)
    lower, upper, _ = plain_box(p, y, phi)
    found = sps.region(p, np.float32(y), np.float32(phi)).box()
    assert (found.lower <= lower).all() and (upper <= found.upper).all()
    np.testing.assert_allclose(sps.region(p, y, phi).box()[:2], [lower, upper], rtol=1e-4)

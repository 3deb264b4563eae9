"""Regions are the plain float64 ones, on structured input and on both schedules."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import sps_jax as sps
from sps_jax.regions.armax.model import Orders, System
from sps_jax.regions.armax.region import PolynomialRegion

import structured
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


def sign_vectors(p):
    return np.vstack([np.ones(ROWS), p.signs])


def basis_of(columns):
    return np.linalg.qr(columns / np.linalg.norm(columns, axis=0))[0]


def assert_p_value(found, lengths, tolerance):
    """`lengths` are those of the m sums. Any within `tolerance` of the first may go either way."""
    excess = lengths[1:] - lengths[0]
    least, most = (1 + np.sum(excess > x) for x in (tolerance, -tolerance))
    assert least <= np.round(M * found) <= most


# A y = c + B/F u + C/D w, with one coefficient in each polynomial.
ORDERS = Orders(intercept=True, na=1, nb=(1,), nc=1, nd=1, nf=(1,), delay=(1,))


def free_responses(theta):
    """What each of the three initial states adds to the residuals."""
    *_, c, _, f = theta
    return lfilter([1], np.convolve([1, c], [1, f]), np.eye(ROWS, 3), axis=0)


def plain_residuals(theta, y, u, state):
    constant, a, b, c, d, f = theta
    disturbance = lfilter([1, a], [1], y - constant / (1 + a)) - lfilter([0, b], [1, f], u)
    return lfilter([1, d], [1, c], disturbance) - free_responses(theta) @ state


def plain_outputs(theta, noise, u):
    constant, a, b, c, d, f = theta
    drive = lfilter([0, b], [1, f], u) + lfilter([1, c], [1, d], noise)
    return constant / (1 + a) + lfilter([1], [1, a], drive)


def plain_system_sums(p, theta, y, u, unknown_start):
    """Each sum's length, from a whole simulation and a Jacobian by complex steps.

    Also the worst condition number of those Jacobians, and the residuals' length.
    """
    free, state = free_responses(theta), np.zeros(3)
    if unknown_start:
        state = np.linalg.lstsq(free, plain_residuals(theta, y, u, state))[0]
    residuals, lengths, conditions = plain_residuals(theta, y, u, state), [], []
    for signs in sign_vectors(p):
        outputs = plain_outputs(theta, signs * residuals + free @ state, u)
        moved = theta + 1e-40j * np.diag(theta)
        columns = np.transpose([plain_residuals(x, outputs, u, state).imag for x in moved])
        columns = np.hstack([free, columns]) if unknown_start else columns
        lengths.append(np.linalg.norm((signs * residuals @ basis_of(columns))[-len(theta) :]))
        conditions.append(np.linalg.cond(columns / np.linalg.norm(columns, axis=0)))
    return np.array(lengths), max(conditions), np.linalg.norm(residuals)


@pytest.mark.parametrize("unknown_start", [False, True])
@unshrunk
@given(
    u=structured.columns(ROWS),
    noise=structured.columns(ROWS),
    units=st.tuples(structured.units(), structured.units()),
    level=st.sampled_from([1, 1e3, 1e8]),
    pole=st.sampled_from([0.3, 0.95, 1.0, 1.03]),
    seed=SEEDS,
)
def test_a_systems_region(p, unknown_start, u, noise, units, level, pole, seed):
    rng, (y_unit, u_unit) = np.random.default_rng(seed), units
    truth = np.array([level * y_unit, -0.6, y_unit / u_unit, 0.5, 0.2, -pole])
    u, noise = u * u_unit, noise * y_unit * rng.choice([-1, 1], ROWS)
    y = plain_outputs(truth, noise, u)
    system = System.of(y, u[:, None], [ROWS], ORDERS)
    system = dataclasses.replace(system, unknown_start=unknown_start)
    points = truth * (
        1 + np.outer([0, 0.01, 0.05], rng.normal(size=6) / [level, level, 1, 1, 1, 9])
    )
    found = PolynomialRegion(p, jnp.asarray(y), system).p_value(points)
    for theta, p_value in zip(points, found, strict=True):
        lengths, condition, size = plain_system_sums(p, theta, y, u, unknown_start)
        assume(condition < 1e10)
        assert_p_value(p_value, lengths, tolerance=1e-4 * size)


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

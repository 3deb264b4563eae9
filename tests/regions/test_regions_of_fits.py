"""The regions that only a fit builds, on more data sets, or harder ones, than could be fitted."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy.signal import lfilter

import sps_jax as sps
from sps_jax.fitting.systems.responses import polynomials_of
from sps_jax.regions.armax.model import Orders, System
from sps_jax.regions.armax.region import PolynomialRegion
from sps_jax.regions.models.curves import CurveRegion, Statistic

import reference
import structured
from literal_system import MODELS
from reference import assert_p_value, basis_of, sign_vectors
from schedules import as_on_a_gpu

KEY, RUNS, ROWS = jax.random.key(0), 3000, 70
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True, scope="module")
def _double():
    with jax.enable_x64(True):
        yield


def simulate(orders, theta, u, noise):
    """From rest, along the last axis."""
    a, b, c, d, f = polynomials_of(np.array(theta, float), orders, ["u"]).values()
    level = orders.intercept * theta[0] / a.sum()
    return level + lfilter([1], a, lfilter(b, f, u) + lfilter(c, d, noise))


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", MODELS)
def test_coverage_on_experiments_cut_from_a_run_about_an_operating_point(model):
    plain, truth = MODELS[model]
    orders, rng, lengths = Orders(*plain), np.random.default_rng(0), [100, 70, 20]
    u = 5 + rng.normal(size=600)
    rows = np.r_[100:200, 300:370, 500:520]
    outputs = simulate(orders, truth, u, rng.laplace(size=(RUNS, 600)))[:, rows]
    systems = [System.of(y, u[rows, None], lengths, orders) for y in outputs]
    system = jax.tree.map(lambda *x: np.stack(x), *systems)
    system = dataclasses.replace(system, unknown_start=not orders.is_arx)
    n = sum(lengths) - len(lengths) * orders.known_rows

    def covers(arguments):
        key, y, system = arguments
        return PolynomialRegion(sps.initialize(key, n, m=20, q=1), y, system).contains(truth)

    share = jax.lax.map(covers, (jax.random.split(KEY, RUNS), outputs, system)).mean()
    reference.assert_share(share, 0.95, RUNS, errors=4 if orders.is_arx else 6)  # 2.4 points.


def test_a_cut_autoregression_with_an_intercept_is_covered():
    """Taking the pieces as independent covers 92.4 %, which is nine standard errors too few."""
    rng, runs = np.random.default_rng(0), 6000
    holes = np.where(rng.random(200) < 0.1, np.nan, 0)
    outputs = lfilter([1], [1, -0.98], rng.normal(size=(runs, 500)))[:, 300:]
    f = sps.fit_system(outputs[0] + holes, na=1, intercept=True, missing="drop", m=20, search=False)
    system = f.parts.model.system
    span = np.flatnonzero(holes == 0)[[0, -1]]

    def covers(run):
        key, y = run
        own = dataclasses.replace(system, y=y)
        p = sps.initialize(key, f.n, m=20, q=1)
        return PolynomialRegion(p, y, own).contains(np.array([0, -0.98]))

    present = np.nan_to_num(outputs + holes)[:, span[0] : span[1] + 1]
    present = np.pad(present, [(0, 0), (0, len(system.y) - present.shape[1])])
    covered = jax.lax.map(covers, (jax.random.split(jax.random.key(0), runs), present))
    reference.assert_share(np.mean(covered), 0.95, runs, errors=3)


@pytest.mark.parametrize(("n", "blocks"), [(16, None), (90, None), (90, 1)])
def test_coverage_of_tied_medians_when_the_tails_differ(n, blocks):
    """P(noise > 0) is just 1/2 in one group, and P(noise < 0) in the other: the hardest case."""
    runs, group = 3000, np.arange(n) % 2
    noise = np.random.default_rng(0).choice([-1.0, 0, 1], (runs, n), p=[0.1, 0.4, 0.5])
    phi, statistic = np.c_[np.ones(n), group], Statistic("absolute", independent=blocks is None)

    def covers(key, w):
        p = sps.initialize(key, n, m=20, q=4, blocks=blocks)
        region = CurveRegion(p, 3 + group + w, Partial(jnp.dot, phi), statistic)
        return region.contains([[3.0, 1.0], [2.0, 1.0]])

    keys = jax.random.split(jax.random.key(0), runs)
    truth, wrong = jax.jit(jax.vmap(covers))(keys, noise * (1 - 2 * group)).mean(0)
    assert truth > 0.8 - 4 * (0.16 / runs) ** 0.5
    assert wrong < 0.6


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
@pytest.mark.parametrize("schedule", [contextlib.nullcontext, as_on_a_gpu], ids=["CPU", "GPU"])
@settings(max_examples=25, phases=[Phase.generate])  # Shrinking would take minutes.
@given(
    u=structured.columns(ROWS),
    noise=structured.columns(ROWS),
    units=st.tuples(structured.units(), structured.units()),
    level=st.sampled_from([1, 1e3, 1e8]),
    pole=st.sampled_from([0.3, 0.95, 1.0, 1.03]),
    seed=st.integers(0, 2**16),
)
def test_a_systems_region(schedule, unknown_start, u, noise, units, level, pole, seed):
    rng, (y_unit, u_unit) = np.random.default_rng(seed), units
    truth = np.array([level * y_unit, -0.6, y_unit / u_unit, 0.5, 0.2, -pole])
    u, noise = u * u_unit, noise * y_unit * rng.choice([-1, 1], ROWS)
    y = plain_outputs(truth, noise, u)
    system = System.of(y, u[:, None], [ROWS], ORDERS)
    system = dataclasses.replace(system, unknown_start=unknown_start)
    points = truth * (
        1 + np.outer([0, 0.01, 0.05], rng.normal(size=6) / [level, level, 1, 1, 1, 9])
    )
    p = sps.initialize(KEY, ROWS, m=20, q=2)
    with schedule():
        found = PolynomialRegion(p, jnp.asarray(y), system).p_value(points)
    for theta, p_value in zip(points, found, strict=True):
        lengths, condition, size = plain_system_sums(p, theta, y, u, unknown_start)
        assume(condition < 1e10)
        assert_p_value(p_value, lengths, tolerance=1e-4 * size)

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import sps_jax as sps
from sps_jax.fitting.systems.responses import polynomials_of
from sps_jax.regions.armax.model import Orders, System
from sps_jax.regions.armax.region import PolynomialRegion

import literal_system
import reference

KEY, RUNS = jax.random.key(0), 3000
MODELS = {
    "ARX": (Orders(True, 2, (2,), 0, 0, (0,), (1,)), [1, -1.2, 0.5, 1, 0.5]),
    "ARMAX": (Orders(True, 1, (1,), 1, 0, (0,), (1,)), [1, -0.8, 1, 0.6]),
    "output error": (Orders(False, 0, (2,), 0, 0, (2,), (1,)), [1, 0.5, -1.5, 0.7]),
    "Box-Jenkins": (Orders(False, 0, (1,), 1, 1, (1,), (2,)), [1, 0.5, -0.7, -0.8]),
}
pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]


def simulate(orders, theta, u, noise):
    """From rest, along the last axis."""
    a, b, c, d, f = polynomials_of(np.array(theta, float), orders, ["u"]).values()
    level = orders.intercept * theta[0] / a.sum()
    return level + signal.lfilter([1], a, signal.lfilter(b, f, u) + signal.lfilter(c, d, noise))


@pytest.mark.parametrize("model", MODELS)
def test_the_region_is_that_of_whole_simulations(model):
    (orders, truth), rng = MODELS[model], np.random.default_rng(0)
    u, known = rng.normal(size=50), orders.known_rows
    y, points = (
        simulate(orders, truth, u, rng.normal(size=50)),
        rng.normal(truth, np.geomspace(0.005, 0.2, 30)[:, None]),
    )
    p, literal = (
        sps.initialize(KEY, 50 - known, m=30, q=3),
        literal_system.System(u[None], y[:known], orders),
    )
    system = System.of(y, u[:, None], [50], orders)
    expected = sps.system_region(p, y, literal.residuals, literal.simulate).p_value(points)
    assert len(np.unique(expected)) > 5
    np.testing.assert_allclose(PolynomialRegion(p, jnp.array(y), system).p_value(points), expected)
    np.testing.assert_allclose(
        jax.jacfwd(system.residuals)(points[0])[system.rows >= 0],
        jax.jacfwd(literal.residuals)(jnp.array(points[0]), y),
        atol=1e-9,
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", MODELS)
def test_coverage_on_experiments_cut_from_a_run_about_an_operating_point(model):
    (orders, truth), rng, lengths = MODELS[model], np.random.default_rng(0), [100, 70, 20]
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

"""A far value of y must leave the opposite endpoint alone, and one of φ must bias neither."""

import jax
import numpy as np
import pytest

import sps_jax as sps
from sps_jax import online

KEY, N, M, Q = jax.random.key(0), 70, 10, 2  # Shapes that other tests compile too.
SIZES = [65, 1, 32, 33, 2, 7, 7, 64]
NOISE, SPREAD = np.random.default_rng(0).normal(size=(2, N))
INTERVALS = [sps.interval, jax.jit(sps.interval, static_argnames="side")]  # Their kernels differ.
ONES = np.ones(N)
FILL = 9.96921e36
FAR = [{0: 1e9}, {17: 1e9}, {64: 1e12}, {0: FILL}, {17: FILL}, {3: 1e9, 4: 1e20}, {9: 1e5}]


def half_estimates(p, y, phi):
    """Each half's own estimate, in float64 and from its own rows alone."""
    y, phi, signs = y.astype(float), phi.astype(float), np.asarray(p.signs)[:, : len(y)]
    halves = np.array([signs > 0, signs < 0])
    return np.where(halves, phi * y, 0).sum(2) / np.where(halves, phi * phi, 0).sum(2)


def endpoints(p, y, phi, side="both"):
    halves = half_estimates(p, y, phi)
    if side == "lower":
        return np.sort(halves[1])[Q - 1], np.inf
    return np.sort(halves.min(0))[Q - 1], np.sort(halves.max(0))[-Q]


def samples(far):
    for sign in (1, -1):
        for theta, phi in [(-3, ONES), (1e4, ONES), (-3, 2 + np.tanh(SPREAD))]:
            y = theta * phi + NOISE
            y[list(far)] = sign * np.array(list(far.values()))
            yield y.astype("f"), phi.astype("f")


def streamed(y, phi, batch):
    state = online.init(KEY, m=M, q=Q)
    for rows in np.arange(N).reshape(-1, batch).squeeze():
        state = online.update(state, y[rows], phi[rows])
    return state


@pytest.mark.slow
@pytest.mark.parametrize("side", ["both", "lower"])
@pytest.mark.parametrize("far", FAR, ids=str)
def test_both_endpoints_keep_their_digits(far, side):
    p = sps.initialize(KEY, N, m=M, q=Q)
    underflow = 2e-5 if FILL in far.values() else 0
    for y, phi in samples(far):
        found = [interval(p, y, phi, side=side) for interval in INTERVALS]
        found += [online.interval(streamed(y, phi, batch), side) for batch in (1, 35)]
        expected = [endpoints(p, y, phi, side)] * 4
        path = np.array(sps.interval_path(p, y, phi, sample_sizes=SIZES, side=side))
        for t in (32, 65):
            found.append(path[:, SIZES.index(t)])
            expected.append(endpoints(p, y[:t], phi[:t], side))
        np.testing.assert_allclose(np.array(found)[:, :2], expected, 2e-6, underflow)


@pytest.mark.parametrize("far", FAR, ids=str)
def test_the_outer_interval_holds_the_true_one(far):
    p = sps.initialize(KEY, N, m=M, q=Q)
    for y, phi in samples(far):
        lower, upper, estimate = map(float, sps.outer_interval(p, y, phi))
        inner = endpoints(p, y, phi)
        rounding = np.finfo("f").eps * np.abs(inner)
        assert lower <= inner[0] + rounding[0]
        assert upper >= inner[1] - rounding[1]
        radius = np.sort(abs(half_estimates(p, y, phi) - estimate).max(0))[-Q]
        assert (upper - lower) / 2 == pytest.approx(radius, rel=1e-5)


def test_a_far_value_that_a_heavy_row_hides_from_the_estimate():
    p, phi = sps.initialize(KEY, N, m=M, q=Q), np.r_[ONES[1:], 1e6].astype("f")
    y = (-3 * phi + NOISE).astype("f")
    y[17] = 1e9
    for interval in INTERVALS:
        np.testing.assert_allclose(interval(p, y, phi, side="both")[:2], endpoints(p, y, phi), 2e-6)


def test_an_endpoint_that_underflows_moves_outward():
    p, y = sps.initialize(KEY, N, m=M, q=Q), np.r_[FILL, 1e-9 * (NOISE[1:] - 3)].astype("f")
    assert -2e-5 < sps.interval(p, y, ONES.astype("f")).lower <= endpoints(p, y, ONES)[0]


@pytest.mark.slow
def test_in_float64_under_vmap_and_grad(x64):
    p = sps.initialize(KEY, N, m=M, q=Q)
    y = np.array([NOISE, np.r_[FILL, NOISE[1:] - 3]])
    lower, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda y: sps.interval(p, y).lower)))(y)
    np.testing.assert_allclose(lower, [endpoints(p, series, ONES)[0] for series in y], 1e-14)
    np.testing.assert_allclose(slopes.sum(1), 1, 1e-14)
    assert slopes[1, 0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("far", [1e5, 1e9])
@pytest.mark.parametrize("heaviest", [1, 1e3])
def test_many_faint_rows_do_not_outvote_those_that_a_far_value_harms(far, heaviest):
    """The far value drags the estimate until the faint rows seem to fit it."""
    n, strong = 1000, 24
    phi = np.where(np.arange(n) < strong, 1, strong * heaviest / far)
    phi[3] = heaviest
    y = 3 * phi + np.random.default_rng(0).normal(size=n)
    y[3] = far
    y, phi, p = y.astype("f"), phi.astype("f"), sps.initialize(KEY, n, m=M, q=Q)
    found = [
        *(interval(p, y, phi).lower for interval in INTERVALS),
        sps.interval_path(p, y, phi, sample_sizes=[n]).lower[0],
        online.interval(online.update(online.init(KEY, m=M, q=Q), y, phi)).lower,
    ]
    np.testing.assert_allclose(found, endpoints(p, y, phi)[0], rtol=1e-5)


def simulated(y, phi):
    process = sps.Process(0.0, lambda key, n: (y[:n], phi[:n]))
    found = sps.simulate(KEY, process, [65, N], 1, m=M, q=Q)
    return found.lower[0, 0], found.upper[0, 0]


ROUTES = {
    "interval": lambda y, phi: sps.interval(sps.initialize(KEY, N, m=M, q=Q), y, phi)[:2],
    "path": lambda y, phi: [
        x[0]
        for x in sps.interval_path(sps.initialize(KEY, N, m=M, q=Q), y, phi, sample_sizes=SIZES)[:2]
    ],
    "rows": lambda y, phi: online.interval(streamed(y, phi, 1))[:2],
    "batch": lambda y, phi: online.interval(streamed(y, phi, 35))[:2],
    "simulate": simulated,
}


@pytest.mark.parametrize(
    "route",
    [x if x == "path" else pytest.param(x, marks=pytest.mark.slow) for x in ROUTES],
)
@pytest.mark.parametrize("row", [40, N - 1])
def test_a_regressor_whose_square_underflows_biases_no_endpoint(route, row):
    """An endpoint is a weighted mean of y/φ, whichever rows count: here 3, to within 1 %."""
    phi = np.where(np.arange(N) % 8 < 6, 0.4, 2.5).astype("f")
    for far in [1e29, 1e31, 1.5e31]:
        phi[row] = far
        y = phi * (3 + 0.03 * np.tanh(NOISE)).astype("f")
        y[row] *= 1e-3  # The centre is then not near 3.
        lower, upper = ROUTES[route](y, phi)
        assert upper == pytest.approx(3, rel=0.01)
        assert 0 < lower <= upper


@pytest.mark.slow
@pytest.mark.parametrize("far", [1e30, FILL])
def test_a_far_value_late_in_a_process_leaves_the_earlier_sizes_alone(far):
    y = NOISE.astype("f")
    expected = simulated(y, ONES.astype("f"))
    y[-1] = far
    np.testing.assert_allclose(simulated(y, ONES.astype("f")), expected, atol=2e-5)

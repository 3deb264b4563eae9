import jax
import numpy as np
import pytest

import sps_jax as sps

U, E = np.random.default_rng(0).normal(size=(2, 300))
P = sps.initialize(jax.random.key(0), 300, m=20, q=1)


@pytest.mark.slow
def test_helpers_keep_float64():
    y = 1e5 + 0.002 * U + 0.0002 * E
    outputs, phi = sps.fir_regressors(y[:, None], list(U), nb=1, delay=0)
    np.testing.assert_array_equal([outputs, phi[:, 0]], [y, U])
    np.testing.assert_array_equal(sps.lagged_instruments(y, phi, delay=0)[:, 0], y)
    f = sps.fit(outputs, phi, intercept=True)
    assert 0.0019 < f.lower[1] < 0.002 < f.upper[1] < 0.0021


X = np.c_[U**0, U]
FAR = 100000.003 + 0.02 * E
STREAMS = {"online": sps.online.init(jax.random.key(0), m=10, q=2), "anytime": sps.anytime.init()}


def isolated(y):
    a, tiles = sps.isolate(X, [0, 1])
    return sps.interval(sps.initialize(jax.random.key(0), 300, m=20, q=1, blocks=tiles), y, a)


def row_by_row(name, y, phi=U**0):
    state = STREAMS[name]
    for row in zip(y, phi, strict=True):
        state = getattr(sps, name).update(state, *row)
    return state


def in_long_blocks():
    """More rows than are sampled, in pairs whose offsets cancel."""
    rng, a = np.random.default_rng(1), np.tile([0.7, -0.7], 10_000)
    p = sps.initialize(jax.random.key(0), len(a), m=20, q=1, blocks=2)
    return sps.interval(p, 101325 + 0.5 * a + 0.01 * rng.normal(size=len(a)), a)


@pytest.mark.parametrize(
    "call",
    [
        lambda: sps.indicator(P, 100000.003, FAR, np.ones(300)),
        lambda: sps.indicator(P, 100000.003, np.float32(FAR)),
        lambda: sps.rank(P, [0, 3e6 + 0.1], 3 * 10**6 + np.sign(E).astype(int)),
        lambda: sps.rank(P, 0, 1e-50 * E),
        lambda: sps.interval(P, 1e7 + 0.3 + 0.05 * E),
        lambda: sps.interval_path(P, list(1e6 * U + 0.01 * E), U),
        lambda: sps.interval_path(P, np.r_[FAR[1:], np.nan]),
        lambda: sps.interval(P, np.r_[FAR[1:], 0]),
        lambda: sps.interval_path(P, np.r_[FAR[4:], 0, 0, -999, 1e9]),
        lambda: sps.anytime.path(np.r_[FAR, 0]),
        lambda: sps.outer_interval(P, 10**9 + (10 * E).astype(int)),
        lambda: sps.region(P, U + 0.01 * E, np.c_[U**0, 1e6 + U]),
        lambda: sps.region(P, np.float32(FAR), np.ones((300, 1))).contains([100000.003]),
        lambda: sps.curve_region(P, FAR, lambda theta: theta[0] * U**0),
        lambda: sps.system_region(P, FAR, lambda t, y: y - t[0], lambda t, w: w + t[0]),
        lambda: isolated(X @ [101325, 0.5] + 0.01 * E),
        pytest.param(in_long_blocks, marks=pytest.mark.slow),
        lambda: sps.anytime.path(FAR),
        lambda: sps.anytime.path(np.tile(FAR, 20), where=np.arange(6000) % 2 > 0),
        lambda: sps.anytime.path(np.where(U > 0, FAR, 0), where=U > 0),
        lambda: sps.online.update(STREAMS["online"], np.where(U > 0, FAR, 0), where=U > 0),
        *(lambda x=x: row_by_row(x, 1e7 + 0.3 + 0.05 * E) for x in STREAMS),
        *(lambda x=x: row_by_row(x, 1e6 * U + 0.01 * E, U) for x in STREAMS),
    ],
)
def test_digits_that_matter_are_never_lost(call):
    with pytest.raises(ValueError, match=r"round.*to float32.*Subtract.*jax_enable_x64"):
        call()


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(("y", "phi"), [(1e50 * E, U), (E, 1e50 * U), (E, 1e-50 * U)])
def test_data_beyond_the_range_of_float32_are_refused(y, phi):
    with pytest.raises(ValueError, match=r"float32. Change .* units"):
        sps.interval(P, y, phi)


@pytest.mark.parametrize(
    ("y", "phi"),
    [
        (300 + 0.1 * E, U**0),
        (5 * U + E, U),
        (np.r_[300 + 0.1 * E[1:], 0], U**0),
        (np.where(U > 2, E, 0.1), U**0),
        (0.3 * U, U),
        (np.float32(0.3 * U), U),
        (0.1 * U**0, U**0),
        (10**7 + (3 * E).astype(int), U**0),
        (1e25 * E, 1e-5 * U),
        (np.r_[0.1, 0.1000001, E[2:]], U**0),
        (E, 1 / (1 + np.exp(150 - np.arange(300)))),
    ],
)
def test_harmless_data_are_taken(y, phi):
    estimate = phi @ y / (phi @ phi)
    assert sps.interval(P, y, phi).estimate == pytest.approx(estimate, rel=1e-5)
    for name in STREAMS:
        found = getattr(sps, name).interval(row_by_row(name, y, phi))
        assert found.estimate == pytest.approx(estimate, rel=1e-5)


def test_harmless_points_are_taken():
    narrow, ones = np.float32(FAR), np.ones((300, 1))
    assert sps.indicator(P, [0.1, 99000.003], narrow).tolist() == [False, False]
    assert not sps.region(P, narrow, ones).contains([[0.1], [99000.003]]).any()
    tie = sps.indicator(P, [0.0, 0.0], 0 * E).tolist()
    for y in (0.1 * U**0, np.float32(0.1 * U**0)):
        assert sps.indicator(P, [0.1, 0.1], y).tolist() == tie
        assert sps.region(P, y, ones).contains([[0.1], [0.1]]).tolist() == tie


def test_the_remedy_gives_the_interval_of_float64():
    y = X @ [101325, 0.5] + 0.01 * E
    with jax.enable_x64(True):
        expected = np.array(isolated(y))
    np.testing.assert_allclose(isolated(y - y.mean()), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["curve", "system"])
def test_a_model_never_rejects_the_truth_for_its_rounding(kind):
    theta = np.array([1000000.03])

    def p_value(noise, theta):
        y = theta * U + noise * E
        if kind == "curve":
            return sps.curve_region(P, y, lambda t: t[0] * U).p_value(theta)
        functions = (lambda t, y: y - t[0] * U), (lambda t, w: w + t[0] * U)
        return sps.system_region(P, y, *functions).p_value(theta)

    with pytest.raises(ValueError, match="round y and theta to float32"):
        p_value(2, theta)
    assert p_value(1000, theta) == p_value(1, 0.1 + 0 * theta)
    tie = (P.m + 1 - sps.rank(P, 0, 0 * E)) / P.m
    assert min(p_value(0.01, theta), p_value(0, theta)) >= tie - 1e-6


@pytest.mark.slow
def test_the_ends_of_an_exact_fit_allow_for_rounding():
    for theta in np.linspace(0.1, 9, 20):
        for found in (sps.interval(P, theta * U, U), sps.interval_path(P, theta * U, U)):
            assert float(np.ravel(found.lower)[-1]) < theta < float(np.ravel(found.upper)[-1])

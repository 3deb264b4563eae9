"""The focused statistic and permutations, against their definitions and their level."""

import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import linalg, optimize, signal, stats
from statsmodels.datasets import stackloss

import sps_jax as sps
from sps_jax.regions.models.region import Focus

RNG, T = np.random.default_rng(0), np.linspace(0, 4, 30)
Y = 2 * np.exp(-T) + RNG.normal(size=30) / 10
RUNS = 400
ERROR = 4 * (0.8 * 0.2 / RUNS) ** 0.5


def decay(t, size, rate):
    return size * np.exp(-rate * t)


def half_life(theta):
    return np.log(2) / theta["rate"]


def literal_count(f, theta, gradient=None):
    """The rows whose λ|S|² + (1 - λ)S_c² passes the reference's, with a matrix root."""
    level, n = f.parts.model.level, len(T)
    signs = np.array(sps.initialize(level.key, n, m=f.m, q=f.q).signs)
    orders = level.permutations(n) if level.iid else np.tile(np.arange(n), (f.m - 1, 1))
    residuals = Y - decay(T, *theta)
    jacobian = np.c_[decay(T, 1, theta[1]), -T * decay(T, *theta)]
    root = np.linalg.inv(linalg.sqrtm(jacobian.T @ jacobian))
    sums = np.vstack([residuals, signs * residuals[orders]]) @ jacobian @ root
    values = (sums**2).sum(1)
    if gradient is not None:
        c = root @ gradient / np.linalg.norm(root @ gradient)
        leverages = ((jacobian @ root) ** 2).sum(1)
        leverage = 2 / n if level.iid else max(2 / n, (jacobian @ root @ c) ** 2 @ leverages)
        weight = min(1.3 * leverage**0.5 + leverage, 1)
        values = weight * values + (1 - weight) * (sums @ c) ** 2
    return (values[1:] > values[0]).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("iid", "focused"), [*itertools.product([False, True], repeat=2)])
def test_the_statistic_is_its_definition(iid, focused):
    f = sps.fit_curve(decay, T, Y, m=100, iid=iid, search=False)
    points, c = RNG.normal([2, 1], 0.08, (32, 2)), np.array([0.3, 1.0])
    focus_at = (lambda x: Focus(np.tile(c, (len(x), 1)), 2 / 30)) if focused else None
    expected = [literal_count(f, theta, c if focused else None) for theta in points]
    np.testing.assert_array_equal(f.region.counter(32, focus_at)(points), expected)
    assert ("iid=True" in f.summary()) == iid


@pytest.mark.slow
def test_a_function_of_the_parameters():
    f = sps.fit_curve(decay, T, Y, m=100, marginal=True)
    lower, upper, estimate = f.interval(half_life)
    expected = np.log(2) / np.array([f.upper[1], f.lower[1], f.estimate[1]])
    np.testing.assert_allclose([lower, upper, estimate], expected, rtol=3e-3)
    step = (upper - lower) / 20
    assert f.test(half_life, upper + step) <= 0.05 < f.test(half_life, upper - step) < 0.3
    assert f.test(half_life, estimate) == 1
    square = f.interval(lambda theta: (theta["rate"] - f.estimate[1]) ** 2)
    reach = max(f.upper[1] - f.estimate[1], f.estimate[1] - f.lower[1])
    np.testing.assert_allclose(square[:2], [0, reach**2], rtol=0.03)
    flat = f.interval(lambda theta: max(theta["rate"], f.estimate[1] + reach / 2))
    assert flat.upper == pytest.approx(f.upper[1], abs=0.03 * reach)
    with pytest.raises(ValueError, match="reads 'tau'"):
        f.interval(lambda theta: theta["tau"])


@pytest.mark.exhaustive
@pytest.mark.parametrize(("seed", "key"), [(0, 1), (5, 5)])
def test_a_search_passes_the_bumps_of_a_ragged_boundary(seed, key):
    y = decay(T, 2, 1) + np.random.default_rng(seed).normal(size=30) / 10
    f = sps.fit_curve(decay, T, y, m=100, marginal=True, key=key)
    grid = np.mgrid[1:3.5:250j, 0.6:1.6:250j].reshape(2, -1).T
    counts = f.region.counter(256, lambda x: Focus(np.tile([0.0, 1.0], (len(x), 1)), 2 / 30))
    rates = grid[counts(grid) >= f.q, 1]
    through_exp = np.log(f.interval(lambda theta: np.exp(theta["rate"]))[:2])
    for found in ([f.lower[1], f.upper[1]], through_exp):
        np.testing.assert_allclose(found, [rates.min(), rates.max()], atol=0.03 * np.ptp(rates))


@pytest.mark.slow
def test_permutations_bound_an_interval_from_six_rows():
    x, y = np.arange(6.0), np.array([1.1, 1.9, 3.2, 3.9, 5.3, 5.8])
    plain, permuted = (sps.fit(y, x, intercept=True, iid=iid) for iid in (False, True))
    assert np.isinf(plain.upper).all() and "iid=True" in plain.notes[0]
    width = 2 * stats.t.ppf(0.975, 4) * stats.linregress(x, y).stderr
    assert 0.7 < (permuted.upper - permuted.lower)[1] / width < 3
    curve = sps.fit_curve(lambda x, a, b: a + b * np.asarray(x), x, y, iid=True, search=False)
    points = RNG.normal(plain.estimate, 0.2, (32, 2))
    np.testing.assert_array_equal(curve.p_value(points), permuted.p_value(points))


FEW = np.array([1.1, 1.9, 3.2, 3.9, 5.3, 5.8])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "arguments", "helps"),
    [
        (FEW[:4], {}, False),
        (FEW[:4], {"phi": [2.0, -2.0, 2.0, 2.0]}, False),
        (FEW[:4], {"phi": [1.0, 2.0, 3.0, 5.0]}, True),
        (FEW[:4], {"weights": [1.0, 2.0, 3.0, 5.0]}, True),
        (FEW[:3], {"phi": [0.0, 1.0, 2.0], "intercept": True}, False),
        (FEW[:4], {"phi": [0.0, 0.0, 1.0, 1.0], "intercept": True}, False),
        (FEW, {"phi": np.arange(6), "intercept": True}, True),
        (FEW[:5], {"phi": FEW[:5].round(), "instruments": [1.0, -1.0, 1.0, -1.0, 0.1]}, False),
    ],
)
def test_iid_is_advised_only_where_it_bounds_the_interval(y, arguments, helps):
    plain, permuted = (sps.fit(y, **arguments, iid=iid) for iid in (False, True))
    assert np.isinf(plain.upper).any()
    assert ("iid=True" in plain.notes[0]) == np.isfinite(permuted.upper).all() == helps


@pytest.mark.slow
@pytest.mark.parametrize("power", [0, 1])
def test_iid_is_not_advised_for_a_constant_curve(power):
    f = sps.fit_curve(lambda x, a: a * np.asarray(x) ** power, [1, 2, 3, 5], FEW[:4])
    assert np.isinf(f.upper).all() and ("iid=True" in f.notes[0]) == bool(power)


@pytest.mark.slow
def test_a_small_m_is_named_as_the_cause_of_an_unbounded_interval():
    """Six rows are enough at m = 1,000. At m = 20 a quarter of keys leave them unbounded."""
    fits = [sps.fit(FEW, m=20, key=key) for key in range(200)]
    unbounded = [f for f in fits if np.isposinf(f.upper[0])]
    assert abs(len(unbounded) / 200 - 0.248) < 4 * (0.248 * 0.752 / 200) ** 0.5
    assert all("Raise m" in f.notes[0] for f in unbounded)


@pytest.mark.exhaustive
def test_widths_over_t():
    def peak(x, height, centre, width, level):
        return height * np.exp(-(((x - centre) / width) ** 2) / 2) + level

    x = np.linspace(-5, 5, 200)
    y = peak(x, 3, 0.3, 1, 1) + np.random.default_rng(0).normal(size=200) / 5
    f = sps.fit_curve(peak, x, y, [3, 0, 1, 1], marginal=True, m=200)
    errors = np.diag(optimize.curve_fit(peak, x, y, [3, 0, 1, 1])[1]) ** 0.5
    assert 0.9 < np.median((f.upper - f.lower) / (2 * 1.972 * errors)) < 1.35

    data = stackloss.load_pandas()
    f = sps.fit(data.endog, data.exog, intercept=True, marginal=True, iid=True)
    errors = np.array([11.896, 0.1349, 0.3680, 0.1563])  # Brownlee (1965), by least squares.
    assert 0.9 < np.median((f.upper - f.lower) / (2 * 2.110 * errors)) < 2.2


def impedance(omega, resistance, tau):
    return resistance / (1 + 1j * omega * tau)


def _noise(rng, kind):
    if kind == "cauchy":
        return rng.standard_cauchy(30) / 100
    if kind == "complex":
        return (1 + 1j) * rng.laplace(size=30) / 20
    return rng.normal(size=30) * np.exp(-T) / 5


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["heteroscedastic", "cauchy", "complex"])
def test_the_level_of_a_host_model_with_bounds(kind):
    """Both the joint region and the one focused on the half-life, whose extent is the interval."""
    rng, truth, hits = np.random.default_rng(1), np.array([[2.0, 1.0]]), []
    model, options = impedance if kind == "complex" else decay, {"confidence": 0.8, "m": 20}

    def focus_at(points):
        return Focus(np.c_[np.zeros(len(points)), -np.log(2) / points[:, 1] ** 2], 2 / 30)

    for key in range(RUNS):
        y = model(T, 2, 1) + _noise(rng, kind)
        f = sps.fit_curve(model, T, y, [2, 1], bounds=(0.9, 9), key=key, search=False, **options)
        hits.append([f.region.counter(1, at)(truth)[0] >= f.q for at in (None, focus_at)])
    np.testing.assert_allclose(np.mean(hits, 0), 0.8, atol=ERROR)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["laplace", "signs"])
def test_the_level_of_permutations_on_six_rows(noise):
    rng, x, hits = np.random.default_rng(2), np.array([0, 1, 2, 3, 4, 9.0]), []
    for key in range(2 * RUNS):
        w = rng.laplace(size=6) if noise == "laplace" else rng.choice([-1, 1], 6)
        f = sps.fit(1 + x + w, x, intercept=True, iid=True, key=key, confidence=0.8, m=20)
        hits.append(f.region.contains([1, 1]))
    assert abs(np.mean(hits) - 0.8) < ERROR / 2**0.5


@pytest.mark.slow
def test_a_systems_static_gain():
    u, y = RNG.normal(size=150), np.zeros(150)
    for k in range(1, 150):
        y[k] = 0.5 * y[k - 1] + u[k - 1] + 0.2 * RNG.laplace()
    joint, alone = (sps.fit_system(y, u, na=1, nb=1, marginal=x) for x in (False, True))
    assert (alone.upper - alone.lower < joint.upper - joint.lower).all()
    lower, upper, _ = alone.interval(lambda theta: theta["B1"] / (1 + theta["A1"]))
    assert 1.6 < lower < 2 < upper < 2.4


@pytest.mark.exhaustive
def test_a_system_is_not_focused_where_it_is_unstable():
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=150), rng.laplace(size=150) / 3
    y = signal.lfilter([0, 1], [1, -0.7], u) + signal.lfilter([1, 0.5], [1, -0.7], noise)
    joint, alone = (sps.fit_system(y, u, na=1, nb=1, nc=1, marginal=x) for x in (False, True))
    assert (alone.upper - alone.lower < joint.upper - joint.lower).all()

    points = rng.uniform([-0.9, 0.8, 1.01], [-0.4, 1.2, 1.5], (32, 3))  # C is not invertible.
    focused = joint.region.counter(1, lambda x: Focus(np.tile([0.0, 1, 0], (len(x), 1)), 3 / 150))
    np.testing.assert_array_equal(focused(points), joint.region.counter(1, None)(points))


@pytest.mark.slow
def test_two_parameters_of_a_larger_fit():
    columns = {"a": T, "b": np.sin(T), "c": np.cos(3 * T)}
    linear = sps.fit(Y, columns, m=100)
    curve = sps.fit_curve(
        lambda x, a, b, c: a * x["a"] + b * x["b"] + c * x["c"], columns, Y, m=100
    )
    for f in (linear, curve):
        ax = sps.plot.region(f, parameters=["c", "a"])
        outline, room = ax.patches[0].get_xy(), 0.04 * (f.upper - f.lower)[[2, 0]]
        reach, own, outer = (
            np.r_[-lower, upper]
            for lower, upper in [
                (outline.min(0), outline.max(0)),
                (f.lower[[2, 0]], f.upper[[2, 0]]),
                (linear.lower[[2, 0]], linear.upper[[2, 0]]),
            ]
        )
        assert (own - np.tile(room, 2) < reach).all() and (reach < outer + 1e-9).all()
        assert ax.get_xlabel() == "c"
    with pytest.raises(ValueError, match="two of"):
        sps.plot.region(linear, parameters=["a", "z"])
    pyplot.close("all")

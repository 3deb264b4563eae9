"""`sps.anytime` against its definition, written literally, and against its level."""

import contextlib
import dataclasses
import functools
import itertools
import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from scipy import integrate, optimize, special, stats

import sps_jax as sps
from sps_jax import anytime

from schedules import as_on_a_gpu

N = 120  # One length, so that few programs are compiled.
NOISE, PHI = np.random.default_rng(0).standard_normal((2, N), np.float32)
Y = 2 * PHI + NOISE


# The definition.


def boundary(v_over_rho, risk, rung=0):
    alpha, share = min(2 * risk, 1), 0.05 / (rung * (rung + 1)) if rung else 0.95
    constant = -2 * np.log(share * alpha * special.ndtr(np.sqrt(-2 * np.log(alpha))))
    return np.log1p(v_over_rho) + constant


def ladder(rho, v):
    """The rungs up to the first whose ρ is over V."""
    yield 0, rho
    for rung in itertools.takewhile(lambda k: rho * 256**k < v, itertools.count(1)):
        yield rung, rho * 256 ** (rung + 1)


def exact_sums(y, phi):
    """Σφy, Σφ², Σφ²y², Σφ³y and Σφ⁴ after each row, in rational arithmetic."""
    y, phi = (np.array([Fraction(float(x)) for x in column]) for column in (y, phi))
    u, a = phi * y, phi * phi
    return np.cumsum([u, a, u * u, u * a, a * a], axis=1).T


def rejects(theta, sums, rho, risk, direction):
    """Step 3, with no rounding in S or V. A `direction` of -1 asks whether θ is too low."""
    theta, (u, a, uu, ua, aa) = Fraction(float(theta)), sums
    s, v = direction * (a * theta - u), uu - theta * (2 * ua - theta * aa)
    rungs = [(k, rho) for k, rho in ladder(rho, v) if k == 0 or v < 2**40 * rho]
    return s > 0 and any(
        s * s >= (v + rho) * Fraction(boundary(float(min(v / rho, 1e300)), risk, k))
        for k, rho in rungs[::-1]
    )


def literal_interval(y, phi, confidence=0.95, scale=None, best_at=100, side="both"):
    """The points nearest the estimate that are rejected, by a search."""
    y, phi = (np.asarray(x, float)[phi != 0] for x in (y, phi))
    estimate = phi @ y / (phi @ phi)
    for k in range(8, len(y)) if scale is None else ():
        terms = phi[:k] * (y[:k] - phi[:k] * (phi[:k] @ y[:k]) / (phi[:k] @ phi[:k]))
        is_rising = (np.diff(np.abs(phi[:k])) >= 0).all()
        rows = phi[:k] @ phi[:k] / phi[k - 1] ** 2 if is_rising else k
        if (scale := np.sqrt(terms @ terms / rows)) > 1e-12 and rows >= 7:
            y, phi = y[k:], phi[k:]
            break
    rho, risk = best_at * scale**2 / 8.2, (1 - confidence) / (2 if side == "both" else 1)

    def excess(theta):
        terms = phi * (y - phi * theta)
        v = terms @ terms
        return terms.sum() ** 2 - min((v + r) * boundary(v / r, risk, k) for k, r in ladder(rho, v))

    centre = phi @ y / (phi @ phi)
    lower = -np.inf if side == "upper" else optimize.brentq(excess, centre - 10, centre)
    upper = np.inf if side == "lower" else optimize.brentq(excess, centre, centre + 10)
    return np.array([lower, upper, estimate])


def at_once(y, phi=1.0, where=True, side="both", **settings):
    return np.array(anytime.interval(anytime.update(anytime.init(**settings), y, phi, where), side))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale": 3.0},
        {"scale": 1e-6},
        {"confidence": 0.99, "best_at": 1000},
        {"side": "lower"},
        {"side": "upper", "confidence": 0.3},
    ],
    ids=str,
)
def test_the_endpoints_are_just_beyond_those_of_a_search(options):
    found, expected = at_once(Y, PHI, **options), literal_interval(Y, PHI, **options)
    finite = np.isfinite(expected[:2])
    np.testing.assert_array_equal(found[:2][~finite], expected[:2][~finite])
    ratios = (found[:2] - expected[2])[finite] / (expected[:2] - expected[2])[finite]
    assert ((ratios > 1) & (ratios < 1.004)).all()
    assert found[2] == pytest.approx(expected[2], rel=1e-6)


@pytest.mark.parametrize("start", ["zero regressors", "equal rows", "an exact fit"])
def test_the_pilot_goes_on_until_it_has_seen_noise(start):
    y, phi = Y.copy(), PHI.copy()
    if start == "zero regressors":
        phi[:15:2], y[:15:2] = 0, 1e30
    else:
        phi[:20] = 0.3 if start == "equal rows" else phi[:20]
        y[:20] = np.float32(2.1) * phi[:20]
    exact = np.where(np.arange(N) < 20 * (phi[0] != 0), 2.1 * phi.astype(float), y)
    np.testing.assert_allclose(at_once(y, phi), literal_interval(exact, phi), atol=3e-3)


@pytest.mark.parametrize("pace", [0.3, 1, 5])  # The first takes φ through all of float32's range.
def test_a_smooth_step_costs_little_beside_leaving_its_quiet_rows_out(pace):
    t, noise = np.arange(2000), np.random.default_rng(0).normal(size=2000)
    phi = special.expit((t - 200) / pace)
    whole, later = (anytime.path(phi + noise, phi, where=t >= first) for first in (0, 220))
    assert (whole.upper - whole.lower)[-1] < 1.15 * (later.upper - later.lower)[-1]
    assert np.isfinite(whole.upper[260:]).all() and not np.isnan(whole).any()


@pytest.mark.parametrize("quiet", ["phi", "noise"])
def test_any_quiet_start_is_soon_bounded(quiet):
    t, noise = np.arange(2000), np.random.default_rng(0).normal(size=2000)
    gain = np.where(t < 200, 1e-25, 1)
    y, phi = (noise, gain) if quiet == "phi" else (gain * noise, 1.0)
    whole, later = (anytime.path(np.float32(y), phi, where=t >= first) for first in (0, 200))
    assert (whole.upper - whole.lower)[-1] < 1.7 * (later.upper - later.lower)[-1]
    assert np.isfinite(whole.upper[260:]).all()


def test_data_without_noise_need_a_scale():
    y = np.full(N, 0.1, np.float32)
    np.testing.assert_array_equal(at_once(y), [-np.inf, np.inf, y[0]])
    lower, upper, _ = at_once(y, scale=1e-12)
    assert 0.1 - 1e-7 < lower < 0.1 < upper < 0.1 + 1e-7


def test_no_rows_give_an_unbounded_interval():
    for found in (anytime.interval(anytime.init()), at_once(Y, 0.0, scale=1), at_once(Y[:0])):
        np.testing.assert_array_equal(found, [-np.inf, np.inf, 0])


# The proof.


def log_mixture(terms, rho):
    """The logarithm of Π(1 + tanh λX), averaged over a half-normal λ, times rung 0's share."""

    def integrand(z):
        return np.prod(1 + np.tanh(z / rho**0.5 * terms)) * stats.halfnorm.pdf(z)

    return np.log(0.95 * integrate.quad(integrand, 0, 12, points=[0.1, 1, 3])[0])


@pytest.mark.parametrize(("confidence", "side"), [(0.95, "both"), (0.9, "lower"), (0.4, "lower")])
def test_the_martingale_has_crossed_at_the_endpoint_and_at_every_smaller_point(confidence, side):
    y, phi, rho = Y.astype(float), PHI.astype(float), 100 / 8.2
    risk = (1 - confidence) / (2 if side == "both" else 1)
    lower = at_once(Y, PHI, side=side, confidence=confidence, scale=1.0)[0]
    logs = [log_mixture(phi * (y - phi * (lower - x)), rho) for x in (0, 0.1, 1, 100, 1e6)]
    assert logs[0] >= -np.log(risk)
    assert (np.diff(logs) > 0).all()


@pytest.mark.slow
def test_the_risk_over_all_sign_sequences_is_within_the_level():
    """Noise of ±1 and an input that reacts to it, so the share is an exact probability."""
    noise = np.array(list(itertools.product([-1.0, 1.0], repeat=14)), np.float32)
    phi = np.where(noise.cumsum(1) - noise > 0, 1, 0.7).astype(np.float32)
    options = {"confidence": 0.7, "scale": 1.0, "best_at": 10, "side": "lower"}
    lower = jax.vmap(lambda *data: anytime.path(*data, **options).lower)(noise, phi)
    assert 0.3 / 20 < (lower > 0).any(1).mean() <= 0.3


# The level and the width, over 3,000 rows.

STREAMS, ROWS = 2000, 3000
KINDS = ["Gaussian", "Cauchy", "two-point", "ARCH", "AR 0.9", "AR 1", "feedback", "where"]
KINDS += ["smooth step", "quiet noise"]


@jax.jit
def ever_missed(key, kind):
    """For each stream: whether it missed θ, and after how many rows it was unbounded."""

    def by_kind(default, **special):
        cases = [special.get(name.replace("-", "_").split()[0], default) for name in KINDS]
        return lax.select_n(kind, *jnp.broadcast_arrays(*cases))

    theta = by_kind(0.9, quiet=0.0) + 0.1 * (kind == KINDS.index("AR 1"))

    def step(carry, draws):
        (state, last_y, last_noise, seen, missed), (normal, cauchy) = carry, draws
        arch = normal * jnp.sqrt(0.2 + 0.8 * last_noise**2)
        quiet = normal * jnp.where(state.n < 100, 1e-6, 1)
        noise = by_kind(normal, Cauchy=cauchy, two_point=jnp.sign(normal), ARCH=arch, quiet=quiet)
        # These two weigh, or take, a row more readily while the estimate errs upward.
        is_high = seen.estimate > theta
        feedback = jnp.where(is_high, 2.0, 0.3) * jnp.sign(last_y)
        smooth = jax.nn.sigmoid((state.n - 200) / 5)
        phi = by_kind(1.0, AR=last_y, feedback=feedback, smooth=smooth)
        where = by_kind(True, where=is_high | (last_noise > 0))
        y = phi * theta + noise
        state = anytime.update(state, jnp.where(where, y, jnp.nan), phi, where)
        seen = anytime.interval(state)
        missed |= ~((seen.lower <= theta) & (theta <= seen.upper))
        return (state, y, noise, seen, missed), jnp.isinf(seen.upper - seen.lower)

    def stream(draws):
        state = anytime.init()
        start = (state, 0.0, 0.0, anytime.interval(state), False)
        (*_, missed), is_unbounded = lax.scan(step, start, draws)
        return missed, is_unbounded.sum()

    first, second = jax.random.split(key)
    draws = jax.random.normal(first, (ROWS, STREAMS)), jax.random.cauchy(second, (ROWS, STREAMS))
    return jax.vmap(stream, in_axes=1)(draws)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_few_streams_ever_miss(kind):
    missed, unbounded = ever_missed(jax.random.key(KINDS.index(kind)), KINDS.index(kind))
    print(f"{kind}: {missed.mean():.2%} ever missed, and {np.median(unbounded):g} unbounded")
    assert missed.mean() <= 0.05 + 4 * (0.05 * 0.95 / STREAMS) ** 0.5
    assert np.quantile(unbounded, 0.9) < ROWS / 10  # An unbounded interval never misses.


@pytest.mark.slow
def test_the_median_width_is_at_most_1_8_times_the_t_intervals():
    y = np.random.default_rng(1).standard_normal((STREAMS, ROWS), np.float32)
    lower, upper, _ = (np.asarray(x)[:, 99:] for x in jax.vmap(anytime.path)(y))
    n, y = np.arange(100, ROWS + 1), y.astype(float)
    variance = ((y**2).cumsum(1)[:, 99:] - y.cumsum(1)[:, 99:] ** 2 / n) / (n - 1)
    t_width = 2 * stats.t.ppf(0.975, n - 1) * np.sqrt(variance / n)
    ratios = np.median((upper - lower) / t_width, axis=0)
    print(f"The median ratio is from {ratios.min():.3f} to {ratios.max():.3f}")
    assert ratios.min() > 1.5 and ratios.max() <= 1.8


# Rounding.


@st.composite
def structured_rows(draw):
    """(y, phi) in float64, and the typical size of φ times the noise."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    rows, row = np.arange(N), st.integers(0, 40)
    phi = draw(
        st.sampled_from(
            [np.ones(N), rng.normal(size=N), 1.0 + rows, 0.3 * (rows % 3), np.sin(np.pi * rows / 5)]
        )
    ).copy()
    noise = draw(st.sampled_from([rng.normal(size=N), rng.choice([-0.1, 0.1], N), np.zeros(N)]))
    theta = draw(st.sampled_from([0, 1, -1e3, 1e6]))
    factor = st.sampled_from([1e-18, 1e-9, -1e-3, 1e3, -1e9, 1e18])
    features = draw(st.sets(st.sampled_from(["zeros", "equal", "far", "step"])))
    targets = st.sampled_from(["y", "phi", "both"])
    y = theta * phi + noise
    for feature in sorted(features):
        target, at, size = draw(targets), draw(row), draw(factor)
        for column in {"y": [y], "phi": [phi], "both": [y, phi]}[target]:
            if feature == "zeros":
                column[:at] = 0
            elif feature == "equal":
                column[:at] = column[at]
            elif feature == "far":
                column[at] *= size
            else:
                column[:at] *= size
    y_unit, phi_unit = (10.0 ** draw(st.sampled_from([0, -20, -7, 7, 20])) for _ in range(2))
    return y * y_unit, phi * phi_unit, y_unit * phi_unit


@jax.jit
def with_pilots(state, y, phi):
    """After each row: the interval, and the pilot. Rounding may change ρ, and any ρ is valid."""

    def step(state, row):
        state = anytime.update(state, *row)
        return state, (anytime.interval(state), state.stream.pilot)

    return lax.scan(step, state, (y, phi))[1]


@pytest.mark.parametrize(
    ("dtype", "schedule"),
    [
        ("float32", contextlib.nullcontext),
        pytest.param("float64", contextlib.nullcontext, marks=pytest.mark.slow),
        pytest.param("float32", as_on_a_gpu, marks=pytest.mark.exhaustive),
    ],
)
def test_every_finite_endpoint_passes_the_test(schedule, dtype):
    checked = []

    @settings(max_examples=60)
    @given(structured_rows(), st.sampled_from([None, 1e-9, 1, 1e9]), st.sampled_from([0.95, 0.2]))
    def check(rows, guess, confidence):
        with np.errstate(over="ignore"):
            y, phi = (x.astype(dtype) for x in rows[:2])
        scale = guess and float(np.clip(guess * rows[2], 1e-37, 1e37))
        state = anytime.init(confidence, scale, dtype=dtype)
        found, pilot = jax.tree.map(np.asarray, with_pilots(state, y, phi))
        first = 0 if scale else (pilot.root_rho != 0).argmax() + 1
        sums = exact_sums(*np.nan_to_num([y[first:], phi[first:]]))
        for direction, ends in [(-1, found.lower), (1, found.upper)]:
            assert not (ends == -direction * np.inf).any()
            for t in np.flatnonzero(np.isfinite(ends)):
                root, unit = (Fraction(float(x[t])) for x in (pilot.root_rho, pilot.phi_unit))
                rho, risk = (root * unit**2) ** 2, (1 - confidence) / 2
                assert t >= first and rejects(ends[t], sums[t - first], rho, risk, direction)
        checked.append(np.isfinite(found.lower).any())

    with schedule(), jax.enable_x64(dtype == "float64"):
        check()
    assert np.mean(checked) > 0.4


@pytest.mark.parametrize(
    ("y_unit", "phi_unit"),
    [(1e-20, 1), (1e20, 1), (1, 1e-20), (1, 1e20), (1e20,) * 2, (1e-20,) * 2],
)
def test_float32_gives_the_same_interval_in_any_units(y_unit, phi_unit):
    found = at_once(Y * np.float32(y_unit), PHI * np.float32(phi_unit))
    np.testing.assert_allclose(found, at_once(Y, PHI) * (y_unit / phi_unit), rtol=1e-5)


def test_a_scale_near_the_least_float_does_not_collapse_the_interval():
    found = at_once(Y * np.float32(1e-30), scale=1e-37)
    np.testing.assert_allclose(found * 1e30, literal_interval(Y, np.ones(N), scale=1e-7), atol=5e-3)


@pytest.mark.parametrize("row", [0, 8, 60])
def test_a_tiny_regressor_costs_no_digits(row):
    phi = np.where(np.arange(N) == row, np.float32(1e-25), PHI)
    np.testing.assert_allclose(at_once(Y, phi), literal_interval(Y, phi), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regressor", "schedule"), [("constant", contextlib.nullcontext), ("Gaussian", as_on_a_gpu)]
)
def test_float32_keeps_its_digits_over_a_million_single_updates(regressor, schedule, x64):
    noise, phi = np.random.default_rng(2).standard_normal((2, 10**6))
    phi = np.ones_like(phi) if regressor == "constant" else phi

    def last(dtype):
        def step(state, row):
            return anytime.update(state, *row), None

        state = lax.scan(step, anytime.init(dtype=dtype), (1000 * phi + noise, phi))[0]
        return np.array(anytime.interval(state)[:2], float)

    with schedule():
        narrow = last("float32")
    wide = last("float64")
    outward = (narrow - wide) * [-1, 1] / np.diff(wide)
    print(f"{regressor}: the ends move outward by {outward} of the width")
    assert ((outward >= 0) & (outward <= 0.05)).all()


@pytest.mark.parametrize("row", [0, 7, 60])
@pytest.mark.parametrize(("y", "phi"), [(np.nan, 1), (np.inf, 1), (1, -np.inf), (np.nan, 0)])
def test_a_faulty_row_gives_nan_from_then_on(row, y, phi):
    is_faulty = np.arange(N) == row
    rows = (np.where(is_faulty, np.float32(x), good) for x, good in [(y, Y), (phi, PHI)])
    np.testing.assert_array_equal(np.isnan(anytime.path(*rows)), 3 * [np.arange(N) >= row])


def test_too_many_rows_give_nan():
    state = anytime.update(anytime.init(), Y, PHI)
    state = dataclasses.replace(state, n=jnp.int32(2**31 - 1))
    assert np.isfinite(anytime.interval(state)).all()
    assert np.isnan(anytime.interval(anytime.update(state, 1.0))).all()


# Rows, batches and transformations.


@given(st.lists(st.booleans(), min_size=N // 5, max_size=N // 5), st.integers(0, 99))
@settings(max_examples=15)
def test_any_mix_of_rows_and_batches_follows_the_path(as_batch, seed):
    where = np.random.default_rng(seed).random(N) < 0.8
    y = np.where(where, Y, np.nan)
    expected, state = np.array(anytime.path(y, PHI, where=where)), anytime.init()
    for start, is_batch in zip(range(0, N, 5), as_batch, strict=True):
        for rows in [slice(start, start + 5)] if is_batch else range(start, start + 5):
            state = anytime.update(state, y[rows], PHI[rows], where[rows])
        np.testing.assert_allclose(anytime.interval(state), expected[:, start + 4], rtol=1e-4)
    assert state.n == where.sum()
    np.testing.assert_allclose(expected[:, -1], literal_interval(Y[where], PHI[where]), atol=5e-3)


@jax.jit
def many_paths(y, phi, where):
    return jax.vmap(lambda y: anytime.path(y, phi, where=where))(y)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["alone", "in a wide vmap", "on a GPU"])
@pytest.mark.parametrize("start", ["noisy", "exact", "left out", "faulty", "rising"])
def test_a_long_series_follows_its_short_batches(start, how):
    """The pilot ends in the first block of rows, or in a later one."""
    noise, phi = np.random.default_rng(3).standard_normal((2, 42 * N), np.float32)
    t = np.arange(len(phi))
    phi *= np.float32(2) ** (t // 1000)
    phi = np.float32(special.expit((t - 2000) / 5)) if start == "rising" else phi
    y = np.float32(100.1) * phi + noise * ((t > 2000) | (start != "exact"))
    where = (t % 7 > 0) & ((t > 2000) | (start != "left out"))
    y[1000] = np.nan if start == "faulty" else y[1000]
    with as_on_a_gpu() if how == "on a GPU" else contextlib.nullcontext():
        at_one_go = anytime.update(anytime.init(), y, phi, where)
        if how == "in a wide vmap":
            found = np.array(many_paths(np.tile(y, (32, 1)), phi, where))[:, 5]
        else:
            found = np.array(anytime.path(y, phi, where=where))
    state = anytime.init()
    for rows in np.split(t, 42):
        state = anytime.update(state, y[rows], phi[rows], where[rows])
        np.testing.assert_allclose(found[:, rows[-1]], anytime.interval(state), rtol=2e-6)
    np.testing.assert_allclose(anytime.interval(at_one_go), found[:, -1], rtol=1e-6)
    assert at_one_go.n == state.n and np.isfinite(found[:, -1]).all() == (start != "faulty")


def test_the_estimate_is_least_squares_from_the_first_row():
    y, phi = Y.astype(float), PHI.astype(float)
    expected = (phi * y).cumsum() / (phi**2).cumsum()
    np.testing.assert_allclose(anytime.path(Y, PHI).estimate, expected, rtol=1e-5)


@pytest.mark.parametrize("module", [anytime, sps.online])
def test_a_float64_pickle_is_not_rounded_where_x64_is_off(module):
    with jax.enable_x64(True):
        start = anytime.init() if module is anytime else sps.online.init(jax.random.key(0))
        state = module.update(start, 1e9 + NOISE.astype(float))
        saved, expected = pickle.dumps(state), module.interval(state)
    loaded = pickle.loads(saved)
    with pytest.raises(TypeError, match="float64"):
        module.interval(loaded)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(module.interval(loaded), expected)


CLICKS = np.float32(NOISE > 0.9)


def row_by_row(y):
    return functools.reduce(anytime.update, y, anytime.init())


@pytest.mark.parametrize(
    "call",
    [
        lambda: anytime.path(CLICKS),
        lambda: anytime.update(anytime.init(), CLICKS, where=np.ones(N, bool)),
        lambda: anytime.path(np.r_[np.nan, 5, CLICKS], where=np.arange(N + 2) > 1),
        lambda: row_by_row(np.tile(CLICKS, 2)),
        lambda: anytime.path(CLICKS, np.column_stack([np.ones(N), np.sign(PHI) / 2])),
    ],
)
def test_lopsided_zeros_and_ones_are_refused(call):
    with pytest.raises(ValueError, match=r"not symmetric.*differences"):
        call()


def test_zeros_and_ones_that_may_be_symmetric_are_taken():
    differences = np.zeros(N, np.float32)
    differences[10::10] = 7 * [1] + 4 * [-1]
    for y in (np.float32(NOISE > 0), 0 * NOISE, differences):
        assert row_by_row(y).n == anytime.update(anytime.init(), y).n == N
    assert anytime.update(anytime.init(), CLICKS, np.sign(PHI) / 2).n == N  # A coin picks the arm.


@pytest.mark.slow
def test_a_fair_coin_keeps_the_level_for_skewed_revenue_and_is_narrower_than_pairs():
    rng, shape = np.random.default_rng(4), (STREAMS, 1000)
    last_month, coin = rng.lognormal(size=shape), rng.choice([-0.5, 0.5], shape)
    revenue = last_month * rng.lognormal(-0.1, 0.4, shape) + 0.3 * (coin > 0)
    paths = jax.jit(jax.vmap(anytime.path))
    lower, upper, _ = paths(revenue - last_month, coin)
    assert ((lower > 0.3) | (upper < 0.3)).any(1).mean() <= 0.05
    a, b = (revenue - 0.3 * (coin > 0)).reshape(STREAMS, 2, -1).swapaxes(0, 1)
    pairs = paths(np.pad(b + 0.3 - a, [(0, 0), (0, 500)]), np.pad(a**0, [(0, 0), (0, 500)]))
    assert np.median((upper - lower)[:, -1]) < np.median((pairs.upper - pairs.lower)[:, -1]) / 1.5


def test_a_tiny_confidence_gives_an_interval_within_any_other():
    tiny, half = at_once(Y, PHI, confidence=1e-9), at_once(Y, PHI, confidence=0.5)
    assert half[0] < tiny[0] < tiny[1] < half[1]


def test_a_state_keeps_its_type_and_survives_a_pickle():
    with jax.enable_x64(True):
        state = anytime.update(anytime.init(dtype="float32"), Y.astype(float), PHI)
        assert {x.dtype.name for x in jax.tree.leaves(state)} == {"float32", "int32"}
    np.testing.assert_array_equal(
        anytime.interval(pickle.loads(pickle.dumps(state))), at_once(Y, PHI)
    )


@pytest.mark.slow
def test_path_follows_the_datas_type(x64):
    assert anytime.path(Y, PHI).lower.dtype == np.float32
    assert anytime.path(Y.astype(float), PHI).lower.dtype == np.float64


@pytest.mark.slow
def test_settings_may_be_traced_and_invalid_ones_give_nan():
    def run(*settings):
        return jnp.array(anytime.interval(anytime.update(anytime.init(*settings), Y, PHI)))

    valid = [(0.9, 2, 50), (0.99, 1, 100)]
    invalid = [(1, 1, 100), (0, 1, 100), (np.nan, 1, 100), (0.9, 0, 100), (0.9, -1, 9), (0.9, 1, 0)]
    found = jax.jit(jax.vmap(run))(*np.array(valid + invalid, np.float32).T)
    np.testing.assert_allclose(found[:2], [run(*x) for x in valid], rtol=1e-5)
    assert np.isnan(found[2:]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "how", ["shard_map", pytest.param("explicit shardings", marks=pytest.mark.exhaustive)]
)
def test_streams_may_be_spread_over_devices(how):
    y = Y + np.arange(4, dtype=np.float32)[:, None] * PHI

    def long_series(y):
        return anytime.path(jnp.tile(y, 50), np.tile(PHI, 50)).lower

    def three_ways(y):
        def step(state, row):
            return anytime.update(state, *row), None

        start = anytime.init()
        if how == "shard_map":
            start = lax.pcast(start, "x", to="varying")
        states = [anytime.update(anytime.init(), y, PHI), lax.scan(step, start, (y, PHI))[0]]
        return jnp.array([*map(anytime.interval, states), [x[-1] for x in anytime.path(y, PHI)]])

    if how == "shard_map":
        mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
        spread = jax.shard_map(jax.vmap(three_ways), mesh=mesh, in_specs=P("x"), out_specs=P("x"))
        found = jax.jit(spread)(y)
        long = jax.shard_map(jax.vmap(long_series), mesh=mesh, in_specs=P("x"), out_specs=P("x"))
        assert jax.eval_shape(long, y).shape == (4, 50 * N)
    else:
        mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Explicit,))
        with jax.set_mesh(mesh):
            found = jax.jit(jax.vmap(three_ways))(jax.device_put(y, NamedSharding(mesh, P("x"))))
    np.testing.assert_allclose(found, [3 * [at_once(x, PHI)] for x in y], rtol=1e-5)


# Bad input.


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: anytime.update(anytime.init(), 1.0, [1.0, 2.0]), "for a scalar θ.*sps.region"),
        (lambda: anytime.path(Y, PHI[1:]), "y's shape"),
        (lambda: anytime.path(np.ones((2, N))), "jax.vmap for many"),
        (lambda: anytime.path(1.0), "needs a series"),
        (lambda: anytime.path(Y, where=np.arange(N)), "Pass a mask"),
        (lambda: anytime.path(Y, side="left"), '"both", "lower"'),
        (lambda: anytime.interval(anytime.init(), "left"), '"both", "lower"'),
        (lambda: anytime.path(Y, confidence=95), r"between 0 and 1 \(write 0.95"),
        *((lambda x=x: anytime.init(x), "confidence must be strictly") for x in (0, 1, np.nan)),
        *((lambda x=x: anytime.init(scale=x), "scale must be positive") for x in (0, -1, np.inf)),
        (lambda: anytime.init(scale=1e-40), "range of float32"),
        (lambda: anytime.init(scale="1"), "real number"),
        (lambda: anytime.init(best_at=0), "best_at must be.*at least 1"),
        (lambda: anytime.init([0.9, 0.95]), "one number"),
        (lambda: anytime.init(jax.random.key(0)), "needs none"),
        (lambda: anytime.init(dtype="int32"), "float32 or float64"),
        (lambda: anytime.update(sps.online.init(jax.random.key(0), m=2, q=1), 1), "anytime.init"),
        (lambda: anytime.interval(jax.vmap(anytime.init)(jnp.array([0.9]))), "jax.vmap for many"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_float64_state_is_refused_without_x64():
    with jax.enable_x64(True):
        state = anytime.init()
    with pytest.raises(TypeError, match="x64 flag is off"):
        anytime.update(state, 1.0)

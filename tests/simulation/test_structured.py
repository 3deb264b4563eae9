"""The fast paths in float32 against plain float64, on sorted, smooth, sparse and far input."""

import contextlib
import functools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings

import sps_jax as sps
from sps_jax import distributions as laws

import structured
from schedules import as_if_called_on_a_gpu, both_schedules

KEY, N, LEVEL = jax.random.key(0), 80, {"m": 12, "q": 2}
KEYS = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(6))


@jax.jit
def _walked(y, phi):
    process = sps.Process(0.0, lambda key, n: (y, phi))
    return sps.simulate(KEY, process, range(1, N + 1), len(KEYS), **LEVEL)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None, None))
def _literal(key, y, phi):
    signs, order = sps.reference.initialize(key, N, LEVEL["m"])
    prefixes = jnp.tril(jnp.broadcast_to(phi, (N, N)))
    return jax.vmap(lambda x: sps.reference.endpoints(y, x, signs, order, LEVEL["q"]))(prefixes)


@pytest.mark.parametrize("schedule", both_schedules())
def test_the_scalar_walk(schedule):
    @given(structured.scaled_columns(N, 12), structured.scaled_columns(N, 12))
    def check(y, phi):
        y, phi = np.float32(y), np.float32(np.where(abs(phi) > 1e-14 * abs(phi).max(), phi, 0))
        found = jax.device_get(_walked(y, phi))
        with jax.enable_x64(True):
            lower, upper, radius = jax.device_get(_literal(KEYS, np.float64(y), np.float64(phi)))
        y, phi = np.float64(y), np.float64(phi)
        typical = np.cumsum(abs(y * phi)) / np.maximum(np.cumsum(phi**2), 1e-300)
        for ours, theirs in [
            (found.lower, lower),
            (found.upper, upper),
            (found.outer_radius, radius),
        ]:
            theirs = np.maximum(theirs, 0) if ours is found.outer_radius else theirs
            finite = np.isfinite(theirs)
            np.testing.assert_array_equal(ours[~finite], theirs[~finite])
            scale = (abs(radius) + typical)[finite]
            assert (abs(ours[finite] - theirs[finite]) <= 1e-4 * scale).all()

    with schedule():
        check()


SIZES = [12, 20, 45, N]


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, 0, None, None))
def _box(p, y, phi, n):
    used = jnp.arange(len(y)) < n
    region = sps.region(p, y * used, phi * used[:, None])
    return *region.box()[:2], region.contains(jnp.zeros(phi.shape[1]))


@functools.cache
def _draws(n):
    noise = sps.Scenario(0.0, laws.Normal(1.0))
    return jax.vmap(lambda key: sps.draw(key, noise, n, **LEVEL)[:2])(KEYS)


def by_region(rows, sizes):
    """The boxes and the verdicts in float64, from the same draws. NaN is for dependent columns."""
    p, y = _draws(len(rows))
    with jax.enable_x64(True):
        found = [jax.device_get(_box(p, np.float64(y), rows, n)) for n in sizes]
    return [np.stack(x, 1) for x in zip(*found, strict=True)]


def exact_box(rows, j, n):
    """Trajectory j's box in rational arithmetic, where a tiny ridge makes inf merely huge."""
    rational = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])
    p, noise = _draws(len(rows))
    y, phi, identity = rational(noise[j, :n]), rational(rows[:n]), rational(np.eye(rows.shape[1]))

    def inverse(half):
        table = np.hstack([half.T @ half + identity / 10**120, identity])
        for i in range(len(table)):
            pivot_row = table[i] / table[i, i]
            table -= np.outer(table[:, i], pivot_row)
            table[i] = pivot_row
        return table[:, len(table) :]

    estimate, ends = inverse(phi) @ (phi.T @ y), []
    for plus in np.array(p.signs[j, :, :n]) > 0:
        first, second = inverse(phi[plus]), inverse(phi[~plus])
        s, shape = phi[plus].T @ (y - phi @ estimate)[plus], first + second
        centre = np.array(estimate + (first - second) @ s / 2, float)
        reach = np.sqrt(np.array(np.diag(shape) * (s @ shape @ s), float)) / 2
        ends.append([reach - centre, reach + centre])
    return np.sort(ends, 0)[-LEVEL["q"]] * np.array([[-1], [1]])


def of_design(rows, sizes=SIZES):
    scenario = sps.Scenario([0.0] * rows.shape[1], laws.Normal(1.0), laws.Design(rows))
    return sps.simulate(KEY, scenario, sizes, len(KEYS), **LEVEL)


def assert_right(found, rows, sizes, *, in_float32):
    """Each result is right or NaN. It gives where both it and the plain one are numbers."""
    lower, upper, covered = by_region(rows, sizes)
    found = jax.device_get(found)
    known = ~np.isnan(lower).any(-1) & ~np.isnan(found.lower).any(-1)
    width = np.where(np.isfinite(lower) & np.isfinite(upper), upper - lower, 0)
    # Halves that are singular to within rounding may give inf, or any vast extent.
    lengths = np.array([np.linalg.norm(rows[:n], axis=0) for n in sizes])
    with np.errstate(invalid="ignore"):
        least = np.minimum(upper - lower, found.upper - found.lower)
        vast = least * lengths > (100 if in_float32 else 1e6)
        ours, theirs = np.array(found[:2]), np.array([lower, upper])
        right = ((ours == theirs) | (abs(ours - theirs) <= 0.02 * width)).all(0) | vast
    # Near its own rounding `region` errs outward, so exact arithmetic settles a difference.
    for j, k in np.argwhere(known & ~right.all(-1)):
        expected = exact_box(rows, j, sizes[k])
        close = abs(ours[:, j, k] - expected) <= 0.02 * (expected[1] - expected[0])
        assert (close.all(0) | vast[j, k]).all(), (ours[:, j, k], expected)
    # Near an endpoint, or with halves that are nearly singular, rounding may decide a verdict.
    clear = known & ~vast.any(-1)
    assert (found.covered != covered)[clear].sum() <= 1
    return known


T = np.arange(200.0)
DESIGNS = {
    "eight cosines": np.cos(np.pi * np.outer(T / 199, range(8))),
    "two bumps": np.c_[T**0, np.exp(-(((T - 60) / 20) ** 2)), np.exp(-(((T - 140) / 20) ** 2))],
    "one far value": np.c_[T**0, np.where(T == 50, 1e4, np.sin(T)), np.cos(2 * T)],
    "a trend": np.vander(T, 3),
    "a step": np.c_[T**0, np.where(T < 100, 0.5, 1), np.sin(T)],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_an_eager_design_agrees_with_float64(name):
    rows, sizes = DESIGNS[name], [70, 120, 200]
    known = assert_right(of_design(rows, sizes), rows, sizes, in_float32=False)
    assert known[:, 1:].all()


@pytest.mark.slow
def test_a_parameter_that_the_first_rows_leave_open_is_unbounded_and_the_others_are_not():
    found, alone = of_design(DESIGNS["a step"], [70, 200]), DESIGNS["a step"][:, ::2]
    assert np.isposinf(found.upper[:, 0, :2]).all() and np.isnan(found.estimate[:, 0, :2]).all()
    np.testing.assert_allclose(found.upper[:, 0, 2], by_region(alone, [70])[1][:, 0, 1], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", both_schedules())
def test_any_eager_design(schedule):
    @settings(max_examples=25, phases=[Phase.generate])
    @given(structured.designs(N, 3))
    def check(rows):
        shares.append(assert_right(of_design(rows), rows, SIZES, in_float32=False)[:, -1].mean())

    shares = []
    with schedule():
        check()
    assert np.mean(shares) > 0.9  # A far value that alone tells two columns apart gives NaN.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "schedule"),
    [
        ("design", contextlib.nullcontext),
        ("process", contextlib.nullcontext),
        pytest.param("design", as_if_called_on_a_gpu, marks=pytest.mark.exhaustive),
        ("process", as_if_called_on_a_gpu),
    ],
)
def test_under_jit_a_result_is_right_or_nan(kind, schedule):
    noise = sps.Scenario(0.0, laws.Normal(1.0))

    def of_process(rows):
        def draw(key, n):
            return sps.draw(key, noise, n, **LEVEL)[1], rows

        return sps.simulate(KEY, sps.Process([0.0] * 3, draw), SIZES, len(KEYS), **LEVEL)

    run, shares = jax.jit(of_design if kind == "design" else of_process), []

    @settings(max_examples=60, phases=[Phase.generate])  # Shrinking would take minutes.
    @given(structured.designs(N, 3))
    def check(rows):
        rows = np.float32(rows)
        shares.append(
            assert_right(run(rows), np.float64(rows), SIZES, in_float32=True)[:, -1].mean()
        )

    with schedule():
        check()
    assert np.mean(shares) > 0.6  # NaN is not the answer to everything.


@pytest.mark.slow
def test_a_design_under_jit_agrees_with_the_eager_one():
    trend = np.vander(np.arange(2000.0), 3, increasing=True).astype(np.float32)
    traced = jax.jit(lambda rows: of_design(rows, [50]))(trend)
    np.testing.assert_allclose(traced.upper, of_design(trend, [50]).upper, rtol=2e-3)

    sizes = [70, 120, 200]
    closed_over = jax.jit(lambda: of_design(DESIGNS["two bumps"], sizes))()
    assert assert_right(closed_over, DESIGNS["two bumps"], sizes, in_float32=True)[:, -1].all()

"""A shift of θ, a change of units and a change of route leave an answer as it was, or flag it."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sps_jax as sps
from sps_jax import distributions as laws

from schedules import as_if_called_on_a_gpu

KEY, LEVEL, SIZES, RUNS = jax.random.key(0), {"m": 20, "q": 2}, [21, 70], 200
ROWS = np.stack([np.ones(70), np.linspace(-1, 1, 70)], 1)
SHIFTS = st.one_of(st.just(0.0), st.floats(0, 10).map(lambda x: 10.0**x))
# The units of y and of φ, as far as θ's stay in the range of float32.
UNITS = (
    st.tuples(st.integers(-22, 22), st.integers(-22, 22))
    .filter(lambda x: abs(x[0] - x[1]) <= 24)
    .map(lambda x: (10.0 ** x[0], 10.0 ** x[1]))
)


class Sparse(laws.Distribution):
    scale: float
    share: float = 0.002

    def sample(self, key, shape, dtype):
        return self.scale * (jax.random.uniform(key, shape, dtype) < self.share)


def process(theta, y_unit, phi_unit, *, d=None, instruments=False, atoms=False):
    def draw(key, n):
        steps = jax.random.normal(key, (n, 3))
        noise = jnp.round(steps[:, 2]) if atoms else steps[:, 2]
        phi = jnp.ones((n, 1)) if atoms else 1 + steps[:, : d or 1]
        y, phi = y_unit * noise + (phi_unit * phi * theta).sum(1), phi if d else phi[:, 0]
        return (y, phi_unit * phi, phi + 0.3 * jnp.roll(phi, 1, 0))[: 2 + instruments]

    return sps.Process(jnp.full(d, theta) if d else theta, draw)


SCENARIOS = {
    "normal": lambda t, y, x: sps.Scenario(t, laws.Normal(y), laws.Normal(x)),
    "two-point": lambda t, y, x: sps.Scenario(t, laws.Rademacher(y), laws.Constant(x)),
    "late noise": lambda t, y, x: sps.Scenario(
        [t, t], laws.Empirical(y * np.repeat([0, 1], 35)), laws.Normal(x)
    ),
    "own columns": lambda t, y, x: sps.Scenario(
        [t, t], laws.Normal(y), (laws.Constant(x), Sparse(x, 0.4))
    ),
    "design": lambda t, y, x: sps.Scenario([t, t], laws.Normal(y), laws.Design(x * ROWS)),
}
PROCESSES = {
    "process": process,
    "counts": functools.partial(process, atoms=True),
    "vector": functools.partial(process, d=2),
    "instruments": functools.partial(process, instruments=True),
}


def in_units(make, shift, units):
    """The source with θ at `shift` of its own units, and those."""
    y_unit, phi_unit = units
    return make(shift * (y_unit / phi_unit), y_unit, phi_unit), y_unit / phi_unit


def with_warnings(run, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return run(*arguments, **options), any("theta = 0" in str(x.message) for x in caught)


def assert_same_or_nan(found, expected, unit=1.0, *, may_be_nan=False, rtol=0.05, hits=3):
    """Rounding may move a trajectory or two across an endpoint, and a size by a few percent."""
    kept = ~np.isnan(found.coverage) if may_be_nan else np.ones(len(SIZES), bool)
    for name in ("deviation", "width"):
        values = np.asarray(getattr(found, name), float) / unit
        np.testing.assert_allclose(values[kept], np.asarray(getattr(expected, name))[kept], rtol)
        assert np.isnan(values[~kept]).all()
    assert (abs(np.asarray(found.coverage - expected.coverage))[kept] <= (hits + 0.5) / RUNS).all()


def sweep(source):
    return sps.sweep(KEY, source, SIZES, RUNS, **LEVEL)


@functools.cache
def unchanged(run, make):
    """What `run` gives with θ = 0 and in plain units."""
    return run(make(0.0, 1.0, 1.0))


@pytest.mark.parametrize(
    "name", [x if x == "normal" else pytest.param(x, marks=pytest.mark.slow) for x in SCENARIOS]
)
@given(SHIFTS, UNITS)
@example(0.0, (1e20, 1e20))
@example(0.0, (1e-20, 1e-20))
def test_a_scenarios_sweep_and_study_are_always_as_they_were(name, shift, units):
    source, unit = in_units(SCENARIOS[name], shift, units)
    assert_same_or_nan(sweep(source), unchanged(sweep, SCENARIOS[name]), unit, rtol=1e-3, hits=1)
    if name == "two-point":  # Many deviations are exactly 1/3.
        tables = (
            sps.study(KEY, x, SIZES, RUNS, levels=[(20, 2)], epsilon=size / 3).columns()
            for x, size in [(source, unit), (SCENARIOS[name](0.0, 1.0, 1.0), 1.0)]
        )
        np.testing.assert_array_equal(*(x["value"][x["statistic"] == "tail"] for x in tables))


@functools.cache
def compiled_sweep(name):
    return jax.jit(lambda *x: sweep(PROCESSES[name](*x)))


@pytest.mark.slow
@pytest.mark.parametrize("name", PROCESSES)
@given(SHIFTS, UNITS)
@example(1e3, (1.0, 1.0))
def test_a_process_under_jit(name, shift, units):
    unit = units[0] / units[1]
    found = compiled_sweep(name)(shift * unit, *units)
    expected = compiled_sweep(name)(0.0, 1.0, 1.0)
    assert_same_or_nan(found, expected, unit, may_be_nan=shift > 2e4, hits=6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=pytest.mark.exhaustive) if x == "counts" else x for x in PROCESSES],
)
@pytest.mark.parametrize(("shift", "units"), [(100.0, (1e18, 1e-4)), (1e9, (1e-10, 1e10))])
def test_a_process_on_the_eager_route_says_why_it_is_nan(name, shift, units):
    """Each constant that a function closes over compiles anew, so the cases are few."""
    source, unit = in_units(PROCESSES[name], shift, units)
    found, warned = with_warnings(sweep, source)
    expected = compiled_sweep(name)(0.0, 1.0, 1.0)
    assert_same_or_nan(found, expected, unit, may_be_nan=shift > 2e4, hits=6)
    assert warned == np.isnan(found.coverage).any()


def t_interval(key, y, phi, n):
    y_unit, phi_unit = abs(y).max(), abs(phi).max()
    y, phi = y / y_unit, phi / phi_unit
    estimate = phi @ y / (phi @ phi)
    reach = 1.7 * jnp.sqrt(((y - phi * estimate) ** 2).sum() / (n - 1) / (phi @ phi))
    return (estimate - reach) * (y_unit / phi_unit), (estimate + reach) * (y_unit / phi_unit)


def lower_bound(key, y, phi, n):
    return t_interval(key, y, phi, n)[0], jnp.inf


@functools.cache
def study_of(rival):
    def run(source):
        table = sps.study(KEY, source, SIZES, RUNS, levels=[], rivals={"t": rival}).columns()
        deviation, width, coverage = table["value"].reshape(3, -1)
        return sps.Sweep(SIZES, deviation, width, None, coverage)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("rival", [t_interval, lower_bound])
@given(SHIFTS, UNITS)
@example(1013250.0, (0.1, 1.0))
def test_a_rival(rival, shift, units):
    source, unit = in_units(SCENARIOS["normal"], shift, units)
    found, warned = with_warnings(study_of(rival), source)
    expected = unchanged(study_of(rival), SCENARIOS["normal"])
    assert_same_or_nan(found, expected, unit, rtol=0.01)
    assert not warned


@pytest.mark.slow
@given(SHIFTS, UNITS)
def test_simulate(shift, units):
    def run(source):
        return jax.device_get(sps.simulate(KEY, source, SIZES, RUNS, **LEVEL))

    source, unit = in_units(SCENARIOS["normal"], shift, units)
    (found, warned), expected = with_warnings(run, source), run(SCENARIOS["normal"](0.0, 1.0, 1.0))
    assert (found.covered != expected.covered).sum() <= 1
    np.testing.assert_allclose(found.outer_radius / unit, expected.outer_radius, rtol=1e-3)
    assert warned == np.isnan(found.upper).any() and (not warned or shift > 1e4)
    if not warned:
        widths = (found.upper - found.lower) / unit, expected.upper - expected.lower
        np.testing.assert_allclose(*(x.mean(0) for x in widths), rtol=0.02)


def tail_and_plan(source, unit=1.0):
    tail = sps.tail(KEY, source, unit / 2, [70], 1024, m=2, q=1)
    plan = sps.plan(source, unit / 2, confidence=0.5, m=2)
    return (tail.probability[0], tail.standard_error[0]), (plan.simulated, plan.guaranteed)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "two-point"])
@settings(max_examples=8)
@given(SHIFTS, UNITS)
def test_tail_and_plan(name, shift, units):
    (found, error), sizes = tail_and_plan(*in_units(SCENARIOS[name], shift, units))
    (expected, _), expected_sizes = unchanged(tail_and_plan, SCENARIOS[name])
    assert abs(found - expected) <= 4 * error
    assert sizes == expected_sizes


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_very_sparse_regressors_in_odd_units(unit):
    def widths(unit, share, n):
        source = sps.Scenario(0.0, laws.Normal(unit), Sparse(unit, share))
        return sps.simulate(KEY, source, [n], RUNS, **LEVEL).outer_radius

    expected = widths(1.0, 0.002, 12_000)
    assert np.isfinite(expected).mean() > 0.9
    np.testing.assert_allclose(widths(unit, 0.002, 12_000), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["process", pytest.param("instruments", marks=pytest.mark.exhaustive)]
)
def test_every_route_draws_trajectory_j_from_its_own_rbg_key(name):
    keys, source = jax.random.split(jax.random.key(3, impl="rbg")), PROCESSES[name](2.0, 1, 1)

    def upper(key):
        return sps.simulate(key, source, [70], 50, **LEVEL).upper[7, 0]

    p, y, phi, *psi = sps.draw(jax.random.fold_in(keys[1], 7), source, 70, **LEVEL)
    region = sps.region(p, y, phi[:, None], instruments=psi[0][:, None] if psi else None)
    found = [upper(keys[1]), jax.vmap(upper)(keys)[1]]
    if name == "process":
        with as_if_called_on_a_gpu():
            found.append(upper(keys[1]))
    np.testing.assert_allclose(found, region.box().upper[0], rtol=1e-4)

"""What fixed keys gave in earlier releases. Every later release must give the same.

Each array of `released.npz` was written by the release that added its case. Never write one again.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import sps_jax as sps
from sps_jax import distributions as laws

PINS = Path(__file__).with_name("released.npz")
KEY, LEVEL, SIZES = jax.random.key(2026), {"m": 20, "q": 2}, [21, 70]
EPS = float(np.finfo(np.float32).eps)

TIME = np.arange(70.0)
PHI = np.column_stack([TIME**0, np.cos(TIME), TIME / 70])
Y = PHI @ [1, 2, 3] + np.sin(TIME**2)
GAIN = 1 + np.cos(TIME) / 2
SCALAR_Y = 3 * GAIN + np.sin(TIME**2)
ROWS = np.column_stack([TIME**0, np.cos(TIME), np.sin(TIME**2)])[:40]
SCENARIO = sps.Scenario(5.0, laws.Uniform(1.0), laws.Normal(1.0))
VECTOR_SCENARIOS = [
    sps.Scenario([1.0, -2.0], laws.Uniform(1.0), (laws.Constant(1.0), laws.Normal(1.0))),
    sps.Scenario([0.0, 1.0, 2.0], laws.Empirical(ROWS[:, 2]), laws.Design(ROWS)),
]


def signs():
    options = [{}, {"pinned": True}, {"blocks": 3}, {"blocks": np.arange(70) * 7 % 11}]
    drawn = [sps.initialize(KEY, 70, m=9, q=2, **x) for x in options]
    drawn.append(sps.initialize(jax.random.key(5, impl="rbg"), 70, m=9, q=2))
    return [x for p in drawn for x in (p.signs, p.order)]


def uniform_draws():
    scenario = sps.Scenario(0.0, laws.Uniform(1.0), laws.Rademacher(2.0))
    p, y, phi = sps.draw(KEY, scenario, 70, m=9, q=2)
    return p.signs, y, phi


def other_draws():
    pairs = [
        (laws.TimeVarying(laws.Laplace(1.0)), laws.Normal(1.0)),
        (laws.Heteroscedastic(laws.StudentT(3.0)), laws.BoundedAway(0.5, 1.5)),
        (laws.Cauchy(1.0), laws.Constant(2.0)),
    ]
    return [x for pair in pairs for x in sps.draw(KEY, sps.Scenario(0.0, *pair), 70, m=2, q=1)[1:]]


def intervals():
    p, data = sps.initialize(KEY, 70, m=40, q=3), (Y, PHI[:, 2] + 1)
    found = [f(p, *data) for f in (sps.interval, sps.outer_interval, sps.interval_path)]
    return [*found, sps.rank(p, np.linspace(1, 2.5, 9), *data)]


def regions():
    r = sps.region(sps.initialize(KEY, 70, m=40, q=3), Y, PHI)
    return r.box(), *r.ellipsoid(), r.p_value([[1, 2, 3], [1.2, 2, 3], [1, 2.2, 3]])


def sweeps():
    paths = sps.simulate(KEY, SCENARIO, [2, 9, 33, 70], 20, m=20, q=2)
    pinned = sps.sweep(KEY, SCENARIO, range(3, 71), 500, m=2, q=1, pinned=True)
    return [*paths, pinned, sps.sweep(KEY, SCENARIO, [2, 9, 33, 70], 500, m=20, q=2)]


def fits():
    options = [{}, {"blocks": 2, "key": 3}, {"instruments": PHI[:, 1:] ** 3, "confidence": 0.9}]
    found = [sps.fit(Y, PHI[:, 1:], intercept=True, **x) for x in options] + [sps.fit(Y)]
    return [
        (f.estimate, f.lower, f.upper, f.p_value(0.95 * f.estimate) + 0 * f.lower) for f in found
    ]


def walk(key, n):
    steps, noise = jax.random.uniform(key, (2, n), minval=-1)
    return 2 * steps.cumsum() + noise, steps.cumsum()


def with_instruments(key, n):
    source, noise = jax.random.uniform(key, (2, n), minval=-1)
    return 2 * (source + noise / 4) + noise, source + noise / 4, source


def jittered(key, y, phi, n):
    centre = phi @ y / (phi @ phi) + jax.random.uniform(key, minval=-0.1, maxval=0.1)
    return centre - 1 / jnp.sqrt(n), centre + 1 / jnp.sqrt(n)


def draws():
    design = laws.Design(np.c_[GAIN, TIME][:9], resample=True)
    sources = [sps.Process(2.0, walk), sps.Scenario([0.0, 0.0], laws.Uniform(1.0), design)]
    drawn = [sps.draw(KEY, x, 70, blocks=3, **LEVEL) for x in sources]
    return [x for p, *data in drawn for x in (p.signs, p.order, *data)]


def processes():
    paths = sps.simulate(KEY, sps.Process(2.0, walk), SIZES, 20, blocks=3, **LEVEL)
    return *paths, *sps.simulate(KEY, sps.Process(2.0, with_instruments), SIZES, 20, **LEVEL)


def studies():
    scenarios = {"uniform": sps.Scenario(1.0, laws.Uniform(1.0)), "walk": sps.Process(2.0, walk)}
    options = {"delta": [0.1, 0.5], "epsilon": 0.3, "rivals": {"jittered": jittered}}
    table = sps.study(KEY, scenarios, SIZES, 40, levels=[(20, 2)], **options).columns()
    return [table[x] for x in ("value", "lower", "upper", "at", "n")]


def tails():
    return sps.tail(KEY, sps.Scenario(0.0, laws.Uniform(1.0)), 0.3, [70], 4096, m=2, q=1)[1:3]


def streams_and_sides():
    state = sps.online.update(
        sps.online.init(KEY, **LEVEL), SCALAR_Y[:40], GAIN[:40], TIME[:40] % 5 > 0
    )
    state = sps.online.update(state, SCALAR_Y[40], GAIN[40])
    p = sps.initialize(KEY, 70, ties="accept", **LEVEL)
    sides = ("both", "lower", "upper")
    found = [sps.online.interval(state, x) for x in sides]
    found += [sps.interval(p, SCALAR_Y, GAIN, side=x) for x in sides]
    return *found, sps.interval_path(p, SCALAR_Y, GAIN, side="lower")


def vector_draws():
    one_law = sps.Scenario([0.0, 0.0], laws.Heteroscedastic(laws.Laplace(1.0)), laws.Uniform(2.0))
    drawn = [sps.draw(KEY, x, 70, m=9, q=2) for x in (*VECTOR_SCENARIOS, one_law)]
    return [x for p, y, phi in drawn for x in (p.signs, y, phi)]


def vector_sweeps():
    found = [sps.sweep(KEY, x, [20, 33, 70], 200, m=20, q=2) for x in VECTOR_SCENARIOS]
    paths = sps.simulate(KEY, VECTOR_SCENARIOS[0], [20, 70], 8, m=20, q=2, outer=True)
    return jax.tree.leaves([found, paths])


def design_bounds():
    bounds = [sps.bounds.design(2.0, ROWS, m=20, q=1, normal=x) for x in (False, True)]
    return [x for bound in bounds for x in (bound.radius(0.1, 400), bound.tail(1.5, 300))]


def records():
    scenario = sps.Scenario(5.0, laws.Laplace(1.0), laws.Normal(1.0))
    record = sps.record_sweep(KEY, scenario, [70, 9, 33], 300, m=20, q=2, delta=0.2, band=0.9)
    return list(record.columns().values())


def normal_noise():
    bound = sps.bounds.normal_noise(2.0, laws.Normal(1.0), m=100, q=5)
    return np.array([bound.radius(0.1, 400), bound.tail(0.5, 300), bound.sample_size(0.5, 0.1)])


def assert_pinned(name, case, rtol, atol):
    with np.load(PINS) as pins:
        for i, found in enumerate(map(np.array, case())):
            expected = pins[f"{name}-{i}"]
            assert (found.shape, found.dtype) == (expected.shape, expected.dtype), i
            np.testing.assert_allclose(found, expected, rtol, atol, err_msg=f"array {i}")


# Each case, with its tolerance in roundings. Special functions differ by platform and version.
ROUNDINGS = {signs: 0, uniform_draws: 0, other_draws: 300, intervals: 30, regions: 300, sweeps: 100}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "wide", "roundings"),
    [(case, wide, x) for case, x in ROUNDINGS.items() for wide in (False, True)]
    + [(fits, True, 3000)],
)
def test_a_key_gives_what_it_gave_in_each_precision(case, wide, roundings):
    tolerance = roundings * (np.finfo(float).eps if wide else EPS)
    with jax.enable_x64(wide):
        assert_pinned(f"{case.__name__}-{wide}", case, tolerance, tolerance)


# Relative and absolute tolerances.
TOLERANCES = {
    draws: (1e-6, 1e-5),
    processes: (1e-4, 1e-5),
    studies: (1e-4, 1e-5),
    tails: (0.03, 0),  # A tilted choice that rounding turns moves a tail by a part of its error.
    streams_and_sides: (1e-5, 1e-5),
    vector_draws: (300 * EPS, 300 * EPS),
    vector_sweeps: (1000 * EPS, 1000 * EPS),
    design_bounds: (1000 * EPS, 1000 * EPS),
    normal_noise: (1e-4, 0),
    records: (300 * EPS, 300 * EPS),
}


@pytest.mark.parametrize(
    "case", [x if x is draws else pytest.param(x, marks=pytest.mark.slow) for x in TOLERANCES]
)
def test_a_key_gives_what_it_gave(case):
    assert_pinned(case.__name__, case, *TOLERANCES[case])


TICKS = np.arange(90.0)
NOISE, INPUT = np.sin(TICKS**2), np.sign(np.sin(1.7 * TICKS**2 + 1))
FRAME = {"x": TICKS / 90, "group": list("abc") * 30, "w": 1 + TICKS % 4}
FRAME["y"] = 1 + 2 * FRAME["x"] + TICKS % 3 + NOISE


def filtered(numerator, denominator, noise_numerator, noise_denominator):
    disturbance = signal.lfilter(noise_numerator, noise_denominator, NOISE / 3)
    return signal.lfilter(numerator, denominator, INPUT) + disturbance


def decay(t, size, rate):
    return size * jnp.exp(-rate * t)


def curve(**options):
    y = 2 * np.exp(-3 * FRAME["x"]) + NOISE / 5
    return sps.fit_curve(decay, FRAME["x"], y, [1, 1], m=200, **options)


def decay_to_floor(t, size, rate, floor):
    return size * jnp.exp(-rate * t) + floor


def floored_curve(**options):
    y = 2 * np.exp(-TICKS / 30) + NOISE / 5
    return sps.fit_curve(
        decay_to_floor, TICKS / 90, y, [1, 1], fixed={"floor": 0.0}, m=200, **options
    )


def system(**options):
    y = signal.lfilter([0, 1], [1, -0.5], INPUT) + NOISE / 3
    return sps.fit_system(y, INPUT, nb=1, nf=1, search=False, **options)


FITS = {
    "formula": lambda: sps.fit("y ~ x + C(group)", data=FRAME),
    "weights": lambda: sps.fit("y ~ x", data=FRAME, weights="w", key=4),
    "zero weights": lambda: sps.fit("y ~ x", data=FRAME, weights=TICKS % 4),
    "median": lambda: sps.fit(FRAME["y"], loss="absolute"),
    "median line": lambda: sps.fit("y ~ x", data=FRAME, loss="absolute", m=200),
    "curve": curve,
    "curve with sigma": lambda: curve(sigma=FRAME["w"], blocks=2),
    "arx": lambda: sps.fit_system(filtered([0, 1], [1, -0.7], [1], [1, -0.7]), INPUT, na=1, nb=1),
    "armax": lambda: sps.fit_system(
        3 + filtered([0, 1], [1, -0.7], [1, 0.4], [1, -0.7]),
        INPUT,
        na=1,
        nb=1,
        nc=1,
        intercept=True,
        start="rest",
    ),
    "box-jenkins": lambda: sps.fit_system(
        filtered([0, 1], [1, -0.5], [1], [1, -0.4]), INPUT, nb=1, nd=1, nf=1, blocks=2, start="rest"
    ),
    "iid line": lambda: sps.fit(1 + TICKS[:9] + NOISE[:9], TICKS[:9], intercept=True, iid=True),
    "marginal curve": lambda: floored_curve(marginal=True),
    "bounded curve": lambda: floored_curve(bounds=(0, 10), search=False),
    "system at rest": lambda: system(start="rest"),
    "system with an unknown start": lambda: system(start="unknown"),
    "two experiments": lambda: system(start="unknown", experiments=TICKS // 45),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_what_it_gave(name):
    f = FITS[name]()
    offsets = np.cos(np.arange(8)[:, None] * (1 + np.arange(len(f.names))) + 1)
    with np.load(PINS) as pins:
        pinned = {x.removeprefix(f"{name}-"): pins[x] for x in pins if x.startswith(f"{name}-")}
    np.testing.assert_allclose(f.estimate, pinned["estimate"], 1e-6)
    np.testing.assert_allclose(f.p_value(f.estimate + offsets / 20), pinned["p_value"], 1e-6)
    if "names" in pinned:
        assert f.names == pinned["names"].tolist()
    if "p_values" in pinned:
        np.testing.assert_allclose(f.p_values, pinned["p_values"], 1e-6)
    lower, upper = pinned["endpoints"]
    if f.ends == "searched":  # A better search may move them.
        assert (abs(np.array([f.lower - lower, f.upper - upper])) < 0.05 * (upper - lower)).all()
    else:
        np.testing.assert_allclose([f.lower, f.upper], [lower, upper], 1e-6)


@pytest.mark.slow
def test_a_marginal_fit_keeps_all_that_its_tiles_do_not_decide():
    phi = np.random.default_rng(0).normal(size=(90, 2))
    f = sps.fit(FRAME["y"], phi, intercept=True, marginal=True)
    offsets = np.cos(np.arange(8)[:, None] * np.arange(1, 4) + 1)
    with np.load(PINS) as pins:
        assert f.names == pins["marginal-names"].tolist()
        np.testing.assert_allclose(f.estimate, pins["marginal-estimate"], 1e-6)
        p_values = f.p_value(f.estimate + offsets / 20)
        np.testing.assert_allclose(p_values, pins["marginal-p_value"], 1e-6)

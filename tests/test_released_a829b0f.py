"""What commit a829b0f added, and gave. Every later release must give the same.

`released_a829b0f.npz` was written by running this file as a script on that commit. Never write it
again. Endpoints from a search are held loosely, since a better search may move them.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import sps_jax as sps
from sps_jax import distributions as laws

PINS = Path(__file__).with_name("released_a829b0f.npz")
KEY = jax.random.key(2026)
TIME = np.arange(90.0)
NOISE, INPUT = np.sin(TIME**2), np.sign(np.sin(1.7 * TIME**2 + 1))
ROWS = np.column_stack([TIME**0, np.cos(TIME), np.sin(TIME**2)])[:40]
VECTOR_SCENARIOS = [
    sps.Scenario([1.0, -2.0], laws.Uniform(1.0), (laws.Constant(1.0), laws.Normal(1.0))),
    sps.Scenario([0.0, 1.0, 2.0], laws.Empirical(NOISE[:40]), laws.Design(ROWS)),
]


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


def decay(t, size, rate, floor):
    return size * jnp.exp(-rate * t) + floor


def curve(**options):
    y = 2 * np.exp(-TIME / 30) + NOISE / 5
    return sps.fit_curve(decay, TIME / 90, y, [1, 1], fixed={"floor": 0.0}, m=200, **options)


def system(**options):
    y = signal.lfilter([0, 1], [1, -0.5], INPUT) + NOISE / 3
    return sps.fit_system(y, INPUT, nb=1, nf=1, search=False, **options)


FITS = {
    "iid line": lambda: sps.fit(1 + TIME[:9] + NOISE[:9], TIME[:9], intercept=True, iid=True),
    "marginal curve": lambda: curve(marginal=True),
    "bounded curve": lambda: curve(bounds=(0, 10), search=False),
    "system at rest": lambda: system(start="rest"),
    "system with an unknown start": lambda: system(start="unknown"),
    "two experiments": lambda: system(start="unknown", experiments=TIME // 45),
}
# Each case, with its tolerance in roundings.
CASES = {vector_draws: 300, vector_sweeps: 1000, design_bounds: 1000, records: 300}


def run(case):
    return {f"{case.__name__}-{i}": np.array(x) for i, x in enumerate(case())}


def numbers(name):
    f = FITS[name]()
    offsets = np.cos(np.arange(8)[:, None] * (1 + np.arange(len(f.names))) + 1)
    return {
        f"{name}-estimate": f.estimate,
        f"{name}-p_value": f.p_value(f.estimate + offsets / 20),
        f"{name}-endpoints": np.array([f.lower, f.upper]),
    }


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_key_gives_what_it_gave(case):
    tolerance = CASES[case] * np.finfo(np.float32).eps
    with np.load(PINS) as pins:
        for name, found in run(case).items():
            assert (found.shape, found.dtype) == (pins[name].shape, pins[name].dtype), name
            np.testing.assert_allclose(found, pins[name], tolerance, tolerance, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_what_it_gave(name):
    with np.load(PINS) as pins:
        for field, found in numbers(name).items():
            expected = pins[field]
            slack = 0.05 * np.nan_to_num(np.ptp(expected, 0)).max() if "endpoints" in field else 0
            np.testing.assert_allclose(found, expected, 1e-6, slack, err_msg=field)


if __name__ == "__main__":
    parts = [*map(run, CASES), *map(numbers, FITS)]
    np.savez_compressed(PINS, **{name: x for part in parts for name, x in part.items()})

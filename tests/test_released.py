"""What fixed keys gave in release 0.1.0. Every later release must give the same.

`released.npz` was written by running this file as a script on that release. Never write it again.
"""

from pathlib import Path

import jax
import numpy as np
import pytest

import sps_jax as sps
from sps_jax import distributions as laws

PINS = Path(__file__).with_name("released.npz")
KEY = jax.random.key(2026)
SCENARIO = sps.Scenario(5.0, laws.Uniform(1.0), laws.Normal(1.0))
TIME = np.arange(70.0)
PHI = np.column_stack([TIME**0, np.cos(TIME), TIME / 70])
Y = PHI @ [1, 2, 3] + np.sin(TIME**2)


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


# Each case, with its tolerance in roundings. Special functions differ by platform and version.
CASES = {signs: 0, uniform_draws: 0, other_draws: 300, intervals: 30, regions: 300, sweeps: 100}
RUNS = [(case, wide, x) for case, x in CASES.items() for wide in (False, True)] + [
    (fits, True, 3000)
]


def run(case, wide):
    with jax.enable_x64(wide):
        return {f"{case.__name__}-{wide}-{i}": np.array(x) for i, x in enumerate(case())}


@pytest.mark.slow
@pytest.mark.parametrize(("case", "wide", "roundings"), RUNS)
def test_a_key_gives_what_it_gave(case, wide, roundings):
    tolerance = roundings * np.finfo(np.float64 if wide else np.float32).eps
    with np.load(PINS) as pins:
        for name, found in run(case, wide).items():
            assert (found.shape, found.dtype) == (pins[name].shape, pins[name].dtype), name
            np.testing.assert_allclose(found, pins[name], tolerance, tolerance, err_msg=name)


if __name__ == "__main__":
    np.savez_compressed(PINS, **{k: v for case, x, _ in RUNS for k, v in run(case, x).items()})

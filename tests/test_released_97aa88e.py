"""What commit 97aa88e added, and gave. Every later release must give the same.

`released_97aa88e.npz` and the folder `records/study-97aa88e` were written by running this file as a
script on that commit. Never write them again.
"""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sps_jax as sps
from sps_jax import distributions as laws

PINS = Path(__file__).with_name("released_97aa88e.npz")
FOLDER = Path(__file__).parent / "records" / "study-97aa88e"
KEY, LEVEL, SIZES = jax.random.key(2026), {"m": 20, "q": 2}, [21, 70]
TIME = np.arange(70.0)
PHI = 1 + np.cos(TIME) / 2
Y = 3 * PHI + np.sin(TIME**2)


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
    design = laws.Design(np.c_[PHI, TIME][:9], resample=True)
    sources = [sps.Process(2.0, walk), sps.Scenario([0.0, 0.0], laws.Uniform(1.0), design)]
    drawn = [sps.draw(KEY, x, 70, blocks=3, **LEVEL) for x in sources]
    return [x for p, *data in drawn for x in (p.signs, p.order, *data)]


def processes():
    paths = sps.simulate(KEY, sps.Process(2.0, walk), SIZES, 20, blocks=3, **LEVEL)
    return *paths, *sps.simulate(KEY, sps.Process(2.0, with_instruments), SIZES, 20, **LEVEL)


def study(directory=None):
    scenarios = {"uniform": sps.Scenario(1.0, laws.Uniform(1.0)), "walk": sps.Process(2.0, walk)}
    options = {"delta": [0.1, 0.5], "epsilon": 0.3, "rivals": {"jittered": jittered}}
    return sps.study(KEY, scenarios, SIZES, 40, levels=[(20, 2)], directory=directory, **options)


def numbers(table):
    return [table[x] for x in ("value", "lower", "upper", "at", "n")]


def studies():
    return numbers(study().columns())


def tails():
    return sps.tail(KEY, sps.Scenario(0.0, laws.Uniform(1.0)), 0.3, [70], 4096, m=2, q=1)[1:3]


def streams_and_sides():
    state = sps.online.update(sps.online.init(KEY, **LEVEL), Y[:40], PHI[:40], TIME[:40] % 5 > 0)
    state = sps.online.update(state, Y[40], PHI[40])
    p = sps.initialize(KEY, 70, ties="accept", **LEVEL)
    sides = ("both", "lower", "upper")
    found = [sps.online.interval(state, x) for x in sides]
    found += [sps.interval(p, Y, PHI, side=x) for x in sides]
    return *found, sps.interval_path(p, Y, PHI, side="lower")


# Each case's tolerance. A tilted choice that rounding turns moves a tail by a part of its error.
CASES = {draws: 1e-6, processes: 1e-4, studies: 1e-4, tails: 0.03, streams_and_sides: 1e-5}


def run(case):
    return {f"{case.__name__}-{i}": np.array(x) for i, x in enumerate(case())}


@pytest.mark.parametrize(
    "case", [x if x is draws else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
def test_a_key_gives_what_it_gave(case):
    with np.load(PINS) as pins:
        for name, found in run(case).items():
            assert (found.shape, found.dtype) == (pins[name].shape, pins[name].dtype), name
            near_zero = 0 if case is tails else 1e-5
            np.testing.assert_allclose(found, pins[name], CASES[case], near_zero, err_msg=name)


def test_its_study_opens_whole():
    with np.load(PINS) as pins:
        for i, found in enumerate(numbers(sps.load_study(FOLDER).columns())):
            np.testing.assert_array_equal(found, pins[f"studies-{i}"])


@pytest.mark.slow
def test_a_study_that_it_began_finishes(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "begun", ignore=shutil.ignore_patterns("*.npz"))
    found, expected = (numbers(x.columns()) for x in (study(folder), sps.load_study(FOLDER)))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


if __name__ == "__main__":
    np.savez_compressed(PINS, **{k: v for case in CASES for k, v in run(case).items()})
    study(FOLDER)

"""What the default start takes, and poles at or beyond 1."""

import functools

import numpy as np
import pytest
from scipy import optimize
from scipy.signal import lfilter

import sps_jax as sps

import reference

pytestmark = pytest.mark.slow
TIME = np.arange(300)
RANDOM, NOISE = np.random.default_rng(1).normal(size=(2, 300))
run = functools.partial(sps.fit_system, nb=1, nf=1, m=20, search=False)


def start_of(f):
    return f.to_dict()["start"]


def test_a_step_test_from_a_steady_state_is_covered():
    step, covered = 50.0 * (TIME >= 30), []
    for seed in range(40):
        noise = 0.3 * np.random.default_rng(seed).normal(size=300)
        y = 21.3 + lfilter([0, 0.012], [1, -0.98], step) + noise
        f = run(y, 0.5 + step, intercept=True, key=seed)
        covered.append(f.region.contains([21, 0.012, -0.98]))
    reference.assert_share(np.mean(covered), 0.95, 40, errors=3)


@pytest.mark.parametrize(
    "u", [1.0 * (TIME >= 30), TIME / 100, np.sin(TIME / 25)], ids=["step", "ramp", "slow sine"]
)
def test_rest_is_not_taken_where_the_parameters_can_mimic_a_transient(u):
    y = lfilter([0, 0.5], [1, -0.95], u) + NOISE / 2
    assert start_of(run(y, u, intercept=True)) == "unknown"


def test_rest_is_taken_where_a_missed_transient_is_harmless():
    y = lfilter([0, 1], [1, -0.5], RANDOM) + NOISE / 2
    auto, rest, unknown = (run(y, RANDOM, start=x) for x in ("auto", "rest", "unknown"))
    assert start_of(auto) == "rest" and auto.notes == []
    np.testing.assert_array_equal(auto.estimate, rest.estimate)
    assert start_of(unknown) == "unknown"
    assert start_of(run(y + 5 * 0.5**TIME, RANDOM)) == "unknown"


def test_rest_is_never_assumed_unchecked():
    u = np.ones(300)  # With an intercept, a step in the first row looks like any transient.
    y = 3 + lfilter([0, 1], [1, -0.9], u) + NOISE / 10
    for start in ("auto", "unknown"):
        with pytest.raises(ValueError, match=r'cannot be told from .* pass start="rest"'):
            run(y, u, intercept=True, start=start)
    assert run(y, u, intercept=True, start="rest").region.contains([3, 1, -0.9])
    with pytest.raises(ValueError, match=r'300 initial values.* pass start="rest"'):
        run(y, RANDOM, delay=0, experiments=TIME)


def test_a_transient_that_a_pole_at_one_would_mimic_is_fitted():
    u, noise = np.sin(2 * np.pi * TIME[:200] / 150), np.random.default_rng(2).normal(size=(15, 200))
    transient = 25 * np.sqrt(1 - 0.7**2) * 0.8 ** TIME[:200]
    drive = lfilter([0, 1], [1], u) + lfilter([1, 0.7], [1], noise[-1] / 2)
    y = 20 + lfilter([1], [1, -0.8], drive) + transient
    f = run(y, u, na=1, nc=1, nf=0, intercept=True)
    assert start_of(f) == "unknown" and f.estimate[1] == pytest.approx(-0.8, abs=0.05)


def best_pole(y, u, *, intercept):
    """The least of the loss over a pole near 1, with all else fitted by linear least squares."""

    def loss(pole):
        columns = np.c_[lfilter([0, 1], [1, -pole], u), pole**TIME, np.full(300, 1.0 * intercept)]
        return np.sum((y - columns @ np.linalg.lstsq(columns, y)[0]) ** 2)

    return optimize.minimize_scalar(loss, bounds=(0.98, 1.04), options={"xatol": 1e-9}).x


@pytest.mark.parametrize("pole", [1, 1.001, 1.03])
def test_a_pole_may_pass_one(pole):
    y = lfilter([0, 0.1], [1, -pole], RANDOM) + 5 * pole**TIME + NOISE / 10
    f = run(y, RANDOM)
    assert f.estimate[1] == pytest.approx(-best_pole(y, RANDOM, intercept=False), abs=1e-6)
    assert f.region.contains([[0.1, -pole], [0.1, 0.002 - pole]]).tolist() == [True, False]


def test_an_intercept_does_not_keep_a_pole_on_one_side_of_one():
    poles = []
    for seed in range(10):
        u, noise = np.random.default_rng(seed).normal(size=(2, 300))
        y = 20 + lfilter([0, 0.1], [1, -1], u) + noise / 2
        poles.append(best_pole(y, u, intercept=True))
        f = run(y, u, intercept=True, start="unknown")
        assert f.estimate[2] == pytest.approx(-poles[-1], abs=1e-6)
    assert min(poles) < 1 < max(poles)


def test_a_pole_on_its_limit_is_refused():
    y = lfilter([0, 0.1], [1, -1.06], RANDOM) + 5 * 1.06**TIME + NOISE / 10
    with pytest.raises(RuntimeError, match="experiments="):
        run(y, RANDOM)

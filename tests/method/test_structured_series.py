"""Each way to the scalar interval, in float32, against plain float64 on structured input."""

import jax
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import sps_jax as sps

import structured

KEY, N, M, Q = jax.random.key(0), 70, 10, 2
EPS, FLOOR = np.finfo("f").eps, 1e-36


@st.composite
def series(draw):
    phi, noise = draw(structured.columns(N)), draw(structured.columns(N))
    y = draw(st.sampled_from([0, 1, 100])) * phi + draw(st.sampled_from([1, 1, 0])) * noise
    data = np.array([y * draw(structured.units()), phi * draw(structured.units())], "f")
    data = np.where(abs(data) < np.finfo("f").tiny, 0, data)  # XLA reads subnormals as zero.
    y, phi = abs(data[:, data[1] != 0].astype(float))
    assume((y < 1e37 * phi).all())  # Or an endpoint is beyond float32.
    return data


def plain_path(p, y, phi, side):
    """(lower, upper, estimate) of each prefix, and the rounding that float32 may add to each."""
    y, phi, signs = y.astype(float), phi.astype(float), np.array(p.signs)
    halves = np.stack([signs > 0, signs < 0])
    with np.errstate(all="ignore"):
        energy = (halves * phi**2).cumsum(-1)
        roots = (halves * phi * y).cumsum(-1) / energy
        estimate = np.nan_to_num((phi * y).cumsum() / (phi**2).cumsum())
        sizes = np.nan_to_num((halves * abs(phi * y)).cumsum(-1) / energy)
        overall = np.nan_to_num(abs(phi * y).cumsum() / (phi**2).cumsum())
        # A stream's sums keep the rounding of every centre that they have had.
        history = np.nan_to_num(np.maximum.accumulate(overall * energy, -1) / energy)
    used = slice(None) if side == "both" else slice(1, None)
    tied, wins = (energy[used] == 0).any(0), np.array(p.order[1:] > p.order[0])[:, None]

    def ends(slack):
        lows = (roots - slack)[used].min(0) if side != "upper" else -np.inf
        highs = (roots + slack)[used].max(0) if side != "lower" else np.inf
        lower, negated_upper = (
            np.sort(np.where(tied, np.where(wins, -np.inf, np.inf), x), 0)[p.q - 1]
            for x in (lows, -highs)
        )
        return np.array([lower, -negated_upper])

    slack = 16 * EPS * (sizes.sum(0) + overall + history) + FLOOR
    return ends(-slack), ends(slack), estimate, 16 * EPS * overall + FLOOR


def assert_agrees(found, p, y, phi, side, sizes=slice(None)):
    inner, outer, estimate, slack = (x[..., sizes] for x in plain_path(p, y, phi, side))
    lower, upper, centre = np.array(found, float)
    np.testing.assert_array_less(abs(centre - estimate), slack)
    assert np.all((outer[0] <= lower) & (lower <= inner[0])), (lower, inner[0])
    assert np.all((inner[1] <= upper) & (upper <= outer[1])), (upper, inner[1])


def test_a_prefix_without_regressors_has_an_estimate_of_zero():
    phi = np.float32(np.arange(N) > 2)
    path = sps.interval_path(sps.initialize(KEY, N, m=M, q=Q), 7 * phi, phi)
    assert path.estimate[:4].tolist() == [0, 0, 0, 7]


@jax.jit(static_argnums=2)
def online_path(y, phi, side):
    def step(state, row):
        state = sps.online.update(state, *row)
        return state, sps.online.interval(state, side)

    return jax.lax.scan(step, sps.online.init(KEY, m=M, q=Q), (y, phi))[1]


SIDES = ["both", pytest.param("upper", marks=pytest.mark.slow)]


@pytest.mark.parametrize("side", SIDES)
@given(series())
def test_interval(side, data):
    p = sps.initialize(KEY, N, m=M, q=Q)
    for interval in (sps.interval, jax.jit(sps.interval, static_argnames="side")):  # Two kernels.
        assert_agrees(interval(p, *data, side=side), p, *data, side, -1)


@pytest.mark.parametrize("side", SIDES)
@given(series())
def test_interval_path(side, data):
    p = sps.initialize(KEY, N, m=M, q=Q)
    assert_agrees(sps.interval_path(p, *data, side=side), p, *data, side)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["both", "upper"])
@given(series())
def test_online(side, data):
    p = sps.initialize(KEY, N, m=M, q=Q)
    assert_agrees(online_path(*data, side), p, *data, side)
    state = sps.online.init(KEY, m=M, q=Q)
    for y, phi in zip(*data.reshape(2, 2, -1), strict=True):
        state = sps.online.update(state, y, phi)
    assert_agrees(sps.online.interval(state, side), p, *data, side, -1)

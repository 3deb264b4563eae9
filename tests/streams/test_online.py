import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import sps_jax as sps
from sps_jax import online

KEY, N, M, Q = jax.random.key(0), 70, 10, 2
SIDES = ("both", "lower")
PHI, NOISE = np.random.default_rng(0).normal(size=(2, N)).astype("f")
Y = 5 * PHI + NOISE


def start(key=KEY, **options):
    return online.init(key, m=M, q=Q, **options)


def one_by_one(state, y, phi):
    return lax.scan(lambda state, row: (online.update(state, *row), None), state, (y, phi))[0]


@given(st.lists(st.integers(0, 35), max_size=30), st.sampled_from(["random", "accept"]))
def test_any_mix_of_updates_gives_the_interval_of_all_rows(lengths, ties):
    state, rng = start(ties=ties), np.random.default_rng(len(lengths))
    for length in [*lengths, 35, 35]:
        rows = np.arange(N)[state.n :][: length if length % 3 else 1]
        if len(rows) == 1:
            state = online.update(state, Y[rows[0]], PHI[rows[0]])
        else:  # Padding lies among the rows.
            where = rng.permutation(35) < len(rows)
            y, phi = np.full((2, 35), np.nan, "f")
            y[where], phi[where] = Y[rows], PHI[rows]
            state = online.update(state, y, phi, where)
    assert state.n == N
    p = sps.initialize(KEY, N, m=M, q=Q, ties=ties)
    np.testing.assert_allclose(online.interval(state), sps.interval(p, Y, PHI), rtol=1e-6)


@pytest.mark.parametrize("side", ["both", "lower", "upper"])
def test_an_exact_fit_holds_the_truth(side):
    """Equal rows round alike, so their errors add up."""
    theta, phi = np.random.default_rng(0).lognormal(size=(2, 2000)).astype("f")
    theta[::2] *= -1

    def run(y, phi):
        state = one_by_one(start(ties="accept"), jnp.full(N, y), jnp.full(N, phi))
        return online.interval(state, side)

    lower, upper, _ = jax.jit(jax.vmap(run))(theta * phi, phi)
    assert ((lower <= theta) & (theta <= upper)).all()
    nearer = np.minimum(theta - lower, upper - theta)
    assert (nearer < 1.5e-6 * abs(theta)).all()


@pytest.mark.slow
def test_each_stream_of_a_batch_changes_its_units_alone():
    growth = np.float32([[1], [1.5], [1 / 1.5], [1.1]]) ** np.arange(N, dtype="f")
    y, phi = Y * growth * np.float32([[1e-20], [1], [1e20], [1]]), PHI * growth
    found = jax.jit(jax.vmap(lambda *x: online.interval(one_by_one(start(), *x))))(y, phi)
    halves = np.array([sign * sps.initialize(KEY, N, m=M, q=Q).signs > 0 for sign in (1, -1)])
    y, phi = y.T.astype(float), phi.T.astype(float)
    estimates = (halves @ (phi * y)) / (halves @ (phi * phi))
    np.testing.assert_allclose(found.lower, np.sort(estimates.min(0), 0)[Q - 1], rtol=1e-6)
    np.testing.assert_allclose(found.upper, np.sort(estimates.max(0), 0)[-Q], rtol=1e-6)


def test_no_rows_give_all_or_nothing():
    assert online.interval(start(ties="accept")) == (-np.inf, np.inf, 0)
    assert jax.eval_shape(online.update, start(), np.zeros(0)).n.shape == ()


@pytest.mark.parametrize("shape", [(), (35,)])
def test_rows_left_out_change_no_bit(shape):
    state, junk = online.update(start(), Y[:35], PHI[:35]), np.full(shape, np.nan, "f")
    after = online.update(state, junk, junk, where=False)
    np.testing.assert_equal(*jax.device_get([jax.tree.leaves(x) for x in (after, state)]))


@pytest.mark.parametrize("row", [(np.nan, 1.0), (np.inf, 1.0), (1.0, np.inf), (np.inf, 0.0)])
def test_a_bad_row_gives_nan_from_then_on(row):
    state = online.update(online.update(start(), Y[:35], PHI[:35]), *row)
    for later in (state, online.update(state, 1.0)):
        assert np.isnan(online.interval(later)).all()


def test_the_count_of_rows_cannot_wrap_around_in_silence():
    state = dataclasses.replace(start(), n=jnp.int32(2**31 - 2))
    state = online.update(state, 1.0, None)
    assert online.interval(state).estimate == 1
    state = online.update(state, 1.0)
    assert np.isnan([online.interval(state), online.interval(online.update(state, 1.0))]).all()


def test_the_state_survives_flattening_pickling_and_donation():
    state = online.update(start(), Y[:35], PHI[:35])
    leaves, structure = jax.tree.flatten(state)
    assert [x.shape for x in leaves] == [x.shape for x in jax.tree.leaves(start())]
    expected = online.interval(online.update(state, 2.0))
    for copy in (structure.unflatten(map(np.array, leaves)), pickle.loads(pickle.dumps(state))):
        assert online.interval(online.update(copy, 2.0)) == expected
    assert jax.jit(lambda x: x, donate_argnums=0)(start()).n == 0


@pytest.mark.slow
def test_in_a_scan_under_vmap_and_shard_map():
    def run(key, y):
        state = one_by_one(online.update(start(key), y[:35], PHI[:35]), y[35:], PHI[35:])
        return jnp.array([online.interval(state, side) for side in SIDES])

    keys, y = jax.random.split(KEY, 4), np.stack([Y, -Y, 2 * Y, NOISE])
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
    many = jax.shard_map(jax.vmap(run), mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    for found, key, series in zip(jax.jit(many)(keys, y), keys, y, strict=True):
        p = sps.initialize(key, N, m=M, q=Q)
        expected = [sps.interval(p, series, PHI, side=side) for side in SIDES]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_the_gradient_is_that_of_interval():
    p = sps.initialize(KEY, N, m=M, q=Q)
    found = jax.jit(jax.grad(lambda *x: online.interval(one_by_one(start(), *x)).upper, (0, 1)))
    expected = jax.jit(jax.grad(lambda *x: sps.interval(p, *x).upper, (0, 1)))
    for phi in (PHI, np.where(np.arange(N) % 7, PHI, 0)):
        np.testing.assert_allclose(found(Y, phi), expected(Y, phi), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("regressor", [1.0, 0.3])  # The square of 0.3 rounds alike in each row.
def test_float32_holds_after_a_million_single_updates(regressor):
    n = 10**6
    phi = np.full(n, regressor, "f")
    y = (100 + np.random.default_rng(0).normal(size=n)).astype("f")
    found = online.interval(jax.jit(one_by_one)(start(), y, phi))
    with jax.enable_x64(True):
        p = sps.initialize(KEY, n, m=M, q=Q)
        expected = np.array(sps.interval(p, y.astype(float), phi.astype(float)))
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.05 * (expected[1] - expected[0]))


def test_small_rows_still_count_beside_a_large_sum():
    """As after 2²⁴ rows, each new φ² is less than a rounding of the sum of those before."""
    state = online.update(start(), 0.0, 2.0**13)
    for _ in range(200):
        state = online.update(state, 1e6)
    assert online.interval(state).estimate == pytest.approx(2e8 / (2**26 + 200), rel=1e-6)


@pytest.mark.parametrize(("dtype", "y"), [(float, np.float32(2)), ("float32", np.float64(2))])
def test_the_state_keeps_its_type(dtype, y, x64):
    found = jax.eval_shape(lambda: online.interval(online.update(start(dtype=dtype), y)))
    assert found.lower.dtype == np.dtype(dtype)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: start(ties="yes"), "ties is 'yes'"),
        (lambda: start(dtype=int), "Use float32 or float64"),
        (lambda: start(0), "key must be a JAX key"),
        (lambda: online.init(KEY, m=5, q=5), "q must be between"),
        (lambda: online.update(1.0, start()), "state must be an online.State"),
        (lambda: online.update(start(), [[1.0]]), "have shapes"),
        (lambda: online.update(start(), 1.0, [1.0, 2.0]), "have shapes"),
        (lambda: online.update(start(), [1.0, 2.0], where=[True]), "have shapes"),
        (lambda: online.update(start(), [1.0, 2.0], where=[0, 1]), "where must be boolean"),
        (lambda: online.update(start(), 1j), "y is complex"),
        (lambda: jax.eval_shape(lambda: online.update(start(), jnp.ones(2**32))), "smaller batch"),
        (lambda: online.interval(start(), "left"), "side is 'left'"),
        (lambda: online.interval(jax.tree.map(lambda x: x[None], start())), "Use jax.vmap"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

import json

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sps_jax as sps

import reference

RNG, RUNS = np.random.default_rng(0), 4000
PHI = np.c_[np.ones(60), RNG.normal(size=(60, 2))]
Y = PHI @ [1, 2, 0] + RNG.normal(size=60)
DESIGNS = {
    "leverage": (np.c_[np.ones(60), RNG.lognormal(size=(60, 2))], [0, 1, 0], None),
    "dummies": (np.c_[np.eye(3)[np.arange(60) % 3], PHI[:, 1]], [1, -1, 0, 0], None),
    "clusters": (PHI, [0, 2, 0.5], np.arange(60) // 4),
}


@jax.jit
def intervals(y, a, tiles):
    def one(key, y):
        return sps.interval(sps.initialize(key, len(y), m=1000, q=50, blocks=tiles), y, a)

    return jax.vmap(one)(jax.random.split(jax.random.key(1), len(y)), y)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
def test_coverage_is_exact_whatever_the_other_coefficients(name, x64):
    (phi, c, blocks), rng = DESIGNS[name], np.random.default_rng(1)
    a, tiles = sps.isolate(phi, c, blocks=blocks)
    theta, normal = 1e6 * rng.normal(size=len(c)), rng.normal(size=(RUNS, 60))
    shared = 0 if blocks is None else 3 * rng.normal(size=(RUNS, 15))[:, blocks]
    assert blocks is None or (tiles.reshape(15, 4).std(1) == 0).all()
    for noise in (normal, rng.standard_cauchy((RUNS, 60)), normal * phi[:, -1] ** 2):
        lower, upper, _ = intervals(phi @ theta + noise + shared, a, tiles)
        assert np.isfinite(upper).mean() > 0.95
        reference.assert_share(((lower <= theta @ c) & (theta @ c <= upper)).mean(), 0.95, RUNS)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(8, 40))
def test_each_tile_is_free_of_the_other_columns(seed, n):
    rng = np.random.default_rng(seed)
    phi, c = (
        np.c_[np.ones(n), rng.normal(size=n), np.arange(n) < 3] * [1, 1e9, 1e-9],
        rng.normal(size=3),
    )
    a, tiles = sps.isolate(phi, c := c * [1, 1e9, 1e-9], key=seed)
    found = np.array([np.bincount(tiles, a * x) for x in phi.T]).T / c
    energies = np.bincount(tiles, a * a)[:, None]
    np.testing.assert_allclose(found, np.tile(energies, 3), rtol=1e-6, atol=0)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("phi", "most"),
    [
        (np.c_[np.ones(24), sps.datasets.hubble()[0]], 1.14),
        (np.c_[np.ones(72), sm.datasets.ccard.load().exog], 1.25),
        (np.c_[np.ones(200), RNG.normal(size=(200, 3))], 1.06),
    ],
    ids=["hubble", "ccard", "gaussian"],
)
def test_the_width_is_near_the_t_intervals(phi, most, x64):
    (n, d), y = phi.shape, np.random.default_rng(0).normal(size=(RUNS, len(phi)))
    lower, upper, _ = intervals(y, *sps.isolate(phi, np.eye(d)[1]))
    squares = np.linalg.lstsq(phi, y.T)[1] / (n - d) * np.linalg.inv(phi.T @ phi)[1, 1]
    ratio = np.median(upper - lower) / np.median(2 * stats.t.ppf(0.975, n - d) * squares**0.5)
    assert 1 < ratio < most + 0.03


@pytest.mark.slow
def test_a_fit_uses_the_tiles_of_isolate_whatever_y_is(x64):
    a, tiles = sps.isolate(PHI, [0, 1, 0], key=3)
    p = sps.initialize(jax.random.key(3), 60, m=1000, q=50, blocks=tiles)
    for y in (Y, np.exp(Y), Y + 1e6 * PHI[:, 2]):
        f = sps.fit(y, PHI, key=3, marginal=True)
        np.testing.assert_allclose([f.lower[1], f.upper[1]], sps.interval(p, y, a)[:2], rtol=1e-8)
        assert f.p_values[1] == (1001 - int(sps.rank(p, 0, y, a))) / 1000


def assert_agree(f, c):
    lower, upper, _ = f.interval(c)
    step = 1e-7 * (upper - lower)
    values = [lower - step, lower + step, upper - step, upper + step]
    assert [f.test(c, x) > 1 - f.confidence for x in values] == [False, True, True, False]


@pytest.mark.slow
def test_the_test_and_the_interval_agree():
    f = sps.fit(
        Y,
        {"a": PHI[:, 1], "b": PHI[:, 2]},
        intercept=True,
        confidence=0.9,
        weights=1 + PHI[:, 1] ** 2,
    )
    for c in ("a", {"a": 1, "b": -1}, [1, 2, 3]):
        assert_agree(f, c)
    assert f.interval("a") == f.interval([0, 1, 0]) == f.interval(pd.Series({"b": 0, "a": 1}))
    assert f.lower[1] < f.interval("a").lower
    for c, message in [("z", "names 'z'"), ([0, 0, 0], "not all zeros"), ([1, 2], "3 parameters")]:
        with pytest.raises(ValueError, match=message):
            f.interval(c)


@pytest.mark.slow
def test_one_parameter_gives_the_scalar_answer():
    joint, alone = (sps.fit(sps.datasets.darwin(), marginal=x) for x in (False, True))
    np.testing.assert_allclose([alone.lower, alone.upper], [joint.lower, joint.upper], rtol=1e-12)
    assert alone.p_values == joint.p_value(0)
    assert joint.interval([-2])[:2] == pytest.approx((-2 * joint.upper[0], -2 * joint.lower[0]))
    assert_agree(joint, [-2])


@pytest.mark.slow
def test_where_tiles_cannot_serve_the_joint_extent_is_given_and_named():
    table = {"x": PHI[:, 1], "rare": np.arange(60) < 3}
    f = sps.fit(Y, table, intercept=True, marginal=True)
    assert f.to_dict()["holds"] == ["alone", "alone", "alone, conservatively (joint extent)"]
    assert "'rare': the joint extent" in f.notes[0]
    options = {"instruments": PHI**3}
    joint, alone = (sps.fit(Y, PHI, marginal=x, **options) for x in (False, True))
    assert (alone.upper - alone.lower < joint.upper - joint.lower).all()
    assert set(alone.to_dict()["holds"]) == {"alone, conservatively (focused)"}
    with pytest.warns(UserWarning, match="instruments"):
        assert_agree(joint, "x2")


@pytest.mark.slow
def test_tiles_are_kept_where_the_joint_extent_is_wider():
    """Over many draws it is 1.2 times as wide as theirs."""
    distance, velocity = sps.datasets.hubble()
    f = sps.fit(velocity, distance, intercept=True, marginal=True)
    assert f.to_dict()["holds"] == ["alone", "alone"]


@pytest.mark.slow
def test_a_few_rows_of_high_leverage_are_tiled_with_care():
    """Tiles that only balance Σxz expect a half-width of over 15 standard errors here."""
    phi = np.c_[np.ones(72), sm.datasets.ccard.load().exog]
    a, tiles = sps.isolate(phi, [0, 0, 1, 0, 0])
    energies = np.bincount(tiles, a * a) * np.linalg.inv(phi.T @ phi)[2, 2]
    effective = energies.sum() ** 2 / (energies @ energies)
    assert stats.t.ppf(0.975, effective - 1.5) / energies.sum() ** 0.5 < 3.7


@pytest.mark.slow
def test_every_output_says_that_the_intervals_hold_alone(tmp_path):
    assert "marginal=True" in sps.fit(Y, PHI).summary()
    f = sps.fit(Y, PHI, marginal=True)
    for text in (f.summary(), f._repr_html_(), json.dumps(f.to_dict())):
        assert "holds alone" in text
        assert f"{f.p_values[2]:.4g}" in text
    f.to_csv(tmp_path / "f.csv")
    table = pd.read_csv(tmp_path / "f.csv")
    assert (table.p_value.tolist(), set(table.holds)) == (f.p_values.tolist(), {"alone"})


REPEATED = np.c_[np.ones(60), np.repeat(np.arange(6.0), 10), np.tile([1.0, 2, 4], 20)]


@pytest.mark.parametrize("units", [[1, 2.54, 1], [7, -0.3048, 1e-6]])
def test_tiles_of_repeated_rows_depend_on_neither_units_nor_the_order_of_columns(units):
    expected = sps.isolate(REPEATED, [0, 1, 0])[1]
    for phi in (REPEATED * units, (REPEATED * units)[:, ::-1], REPEATED + np.r_[0, 273.15, 32]):
        np.testing.assert_array_equal(sps.isolate(phi, [0, 1, 0])[1], expected)


@pytest.mark.slow
def test_a_far_value_in_one_column_leaves_the_other_coefficients_bounded():
    phi = PHI.copy()
    phi[3, 1] = 1e8
    found = sps.fit(Y - 2 * PHI[:, 1], phi, marginal=True)
    of_t = np.diff(sm.OLS(Y - 2 * PHI[:, 1], phi).fit().conf_int()).ravel()
    assert ((found.upper - found.lower) < 2.5 * of_t)[[0, 2]].all()

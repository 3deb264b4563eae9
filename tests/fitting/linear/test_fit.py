import json
import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import sps_jax as sps

import reference

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.integers(0, 9, 24), RNG.random(24) < 0.5])
Y = 1 + X @ [2, 3] + RNG.normal(size=24)
TABLE = {"dose": X[:, 0], "treated": X[:, 1].astype(bool)}


def test_hubble_is_the_exact_interval():
    distance, velocity = sps.datasets.hubble()
    f = sps.fit(velocity, distance, key=7, m=100)
    p = sps.initialize(jax.random.key(7), 24, m=100, q=5)
    expected = reference.interval(p.signs, p.order.tolist(), 5, velocity, distance)
    np.testing.assert_allclose([f.lower[0], f.upper[0]], expected, rtol=1e-12)
    assert f.p_value(f.lower[0] + 0.01) > 0.05 >= f.p_value(f.lower[0] - 0.01)
    assert sps.fit(velocity, distance, key=jax.random.PRNGKey(7), m=100).upper == f.upper
    assert sps.fit(velocity, distance, key=7 + 2**32, m=100).upper != f.upper


@pytest.mark.parametrize(
    "phi",
    [TABLE, pd.DataFrame(TABLE), pd.DataFrame(TABLE).convert_dtypes(), pl.DataFrame(TABLE)],
    ids=["dict", "pandas", "nullable", "polars"],
)
def test_frames_keep_their_names(phi):
    f, plain = sps.fit(Y, phi, intercept=True), sps.fit(list(Y), X.tolist(), intercept=True)
    assert (f.names, plain.names) == (["intercept", "dose", "treated"], ["intercept", "x1", "x2"])
    assert (f.m, f.q, f.n) == (1000, 50, 24)
    np.testing.assert_array_equal([f.lower, f.upper], [plain.lower, plain.upper])
    np.testing.assert_allclose(f.estimate, np.linalg.lstsq(np.c_[np.ones(24), X], Y)[0])


def test_digits_survive_and_x64_is_left_alone():
    small, large = sps.fit(Y), sps.fit(Y + 1e7)
    assert not jax.config.jax_enable_x64
    large = pickle.loads(pickle.dumps(large))
    assert jax.jit(small.region.contains)(small.estimate)
    np.testing.assert_allclose(large.lower - 1e7, small.lower, atol=1e-7)
    np.testing.assert_allclose(large.region.box().upper - 1e7, small.upper, atol=1e-7)
    assert large.region.contains([large.upper - 1e-3, large.upper + 1e-3]).tolist() == [True, False]
    assert f"{large.upper[0]:.2f}"[:-1] in large.summary()


def test_predict_is_the_extent_and_matches_columns_by_name():
    f = sps.fit(Y, TABLE, intercept=True)
    expected = f.region.extent([[1, 4, 1]])
    shuffled = pd.DataFrame({"other": ["a"], "treated": [1], "dose": [4]})
    for new in (
        [[4, 1]],
        [4, 1],
        shuffled,
        pl.DataFrame(shuffled.to_dict("list")),
        shuffled.iloc[0],
    ):
        np.testing.assert_array_equal(f.predict(new), expected)
    with pytest.raises(ValueError, match="no column 'treated'"):
        f.predict({"dose": [1]})


def test_missing_rows_are_dropped_and_counted():
    y = [*Y[:3], None, *Y[3:]]
    for column in (
        y,
        pd.Series(y, dtype="Float64"),
        pl.Series(y),
        np.ma.masked_invalid(np.array(y, float)),
    ):
        f = sps.fit(column, missing="drop")
        assert (f.n, f.dropped, f.upper) == (24, 1, sps.fit(Y).upper)
        assert "Dropped 1 of 25" in f.summary()


@pytest.mark.slow
def test_blocks_and_instruments_reach_the_core():
    by_length = sps.fit(Y, blocks=2)
    assert sps.fit(Y, blocks=np.repeat(list("abcdefghijkl"), 2)).upper == by_length.upper
    assert by_length.upper != sps.fit(Y).upper
    z = X[:, 0] ** 2
    f = sps.fit(Y, X[:, 0], intercept=True, instruments=z)
    assert f.estimate[1] == pytest.approx(np.cov(z, Y)[0, 1] / np.cov(z, X[:, 0])[0, 1])


def test_exact_data_give_the_truth_to_rounding():
    constant, line = sps.fit([0.1] * 24), sps.fit(0.3 + X @ [0.7, 0], X, intercept=True)
    for f, truth in [(constant, [0.1]), (line, [0.3, 0.7, 0])]:
        assert (f.lower < truth).all() and (truth < f.upper).all()
        np.testing.assert_allclose([f.lower, f.upper], [truth] * 2, atol=1e-13)


@pytest.mark.slow
def test_unbounded_and_empty_results_are_explained():
    few = sps.fit([1, 2, 4])
    assert "needs at least 6 rows" in few.notes[0]
    assert json.loads(json.dumps(few.to_dict(), allow_nan=False))["lower"] == ["-Infinity"]
    assert np.isfinite(sps.fit(Y[:6]).upper)
    assert "needs at least 6 blocks" in sps.fit(Y, blocks=8).notes[0]
    rare = sps.fit(Y, {"dose": X[:, 0], "rare": np.arange(24) < 2}, intercept=True)
    assert "unbounded for 'rare'." in rare.notes[0]
    notes = [sps.fit(Y, blocks=24, key=key, confidence=0.5).notes[0] for key in range(9)]
    assert any("empty" in note for note in notes)


def test_names_stay_text(tmp_path):
    f = sps.fit(Y, {"<b>$x$": X[:, 0], "=1+1": X[:, 1]}, intercept=True)
    assert "<b>" not in f._repr_html_()
    assert "&lt;b&gt;" in f._repr_html_()
    assert "at least, not exactly" in " ".join(repr(f).split())
    f.to_csv(tmp_path / "f.csv")
    assert pd.read_csv(tmp_path / "f.csv")["name"].tolist() == ["intercept", "<b>$x$", "'=1+1"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": pd.Series([1, None, 3], list("abc"), name="v")}, "'v'.*NaN.*row 1.*index b"),
        ({"y": [1, 2, 3], "phi": {"a": [1, 2, np.inf]}, "missing": "drop"}, "'a' has inf in row 2"),
        ({"y": [1, "two", 3]}, "'two' in row 1"),
        ({"y": pl.Series("v", ["1", "2"])}, "'v' has '1' in row 0"),
        ({"y": Y, "phi": pd.Series(X[:, 0], dtype="category")}, "categories"),
        ({"y": pd.Series(pd.date_range("2020", periods=3))}, "datetime"),
        ({"y": [1j, 2]}, "complex"),
        ({"y": []}, "empty"),
        ({"y": X}, "2 columns"),
        ({"y": [1, 2], "phi": [[1], [2, 3]]}, "different lengths"),
        ({"y": [1, 2], "phi": [1, 2], "intercept": True}, "Too few rows"),
        ({"y": Y, "phi": X[:5]}, "24 rows, but phi has 5"),
        ({"y": Y, "phi": {"a": X[:, 0], "b": 1e-9 * X[:, 0]}, "intercept": True}, "s 'a', 'b' are"),
        ({"y": Y, "phi": {"a": X[:, 0], "b": 0 * Y}, "intercept": True}, "'b' is zero"),
        ({"y": Y, "confidence": 95}, "0.95 for 95"),
        ({"y": Y, "m": 30}, "m=40"),
        ({"y": Y, "missing": "skip"}, "missing is"),
        ({"y": pd.Series(Y), "phi": pd.Series(Y)[::-1]}, "indexes"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        sps.fit(**arguments)


@pytest.mark.slow
def test_groups_of_different_sizes_share_one_program(caplog):
    rng = np.random.default_rng(0)
    sps.fit(Y, X, intercept=True)
    with jax.log_compiles():
        for n in (23, 90, 185):
            x = rng.normal(size=(n, 2))
            f = sps.fit(x.sum(1) + rng.normal(size=n), x, intercept=True)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x)(0)
    assert "Compiling" in caplog.text
    with jax.enable_x64(True):
        p = sps.initialize(jax.random.key(0), 185, m=1000, q=50)
        box = sps.region(p, f.parts.sample.outputs, np.c_[np.ones(185), x]).box()
    np.testing.assert_allclose([f.lower, f.upper], box[:2], rtol=1e-12)


def test_too_many_columns_are_refused_at_once():
    with pytest.raises(ValueError, match=r"1,000 parameters.*4 GiB.*fewer columns.*max_bytes"):
        sps.fit(np.zeros(3000), np.ones((3000, 1000)))
    with pytest.raises(ValueError, match="max_bytes"):
        sps.region(sps.initialize(jax.random.key(0), 24, m=20, q=1), Y, X, max_bytes=100)


@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.slow
def test_an_exact_polynomial_holds_its_truth(marginal):
    for n, step in [(21, 1.0), (80, 0.1)]:
        powers = np.vander(step * np.arange(n), 6)
        f = sps.fit(powers.sum(1), powers, marginal=marginal)
        assert ((f.lower < 1) & (f.upper > 1)).all()
        assert "fits every row exactly" in f.notes[-1]
    assert (f.upper - f.lower < 1e-6).all()


@pytest.mark.slow
def test_an_input_far_from_zero_gives_good_instruments():
    u, noise = np.random.default_rng(0).normal(size=(2, 300))
    u, y = u + 100, np.full(300, 100 / 0.3)
    for t in range(2, 300):
        y[t] = 0.7 * y[t - 1] + u[t - 2] + 0.2 * noise[t]
    outputs, phi = sps.arx_regressors(y, u, na=1, nb=1, delay=2)
    f = sps.fit(outputs, phi, intercept=True, instruments=sps.lagged_instruments(u, phi, delay=2))
    assert 0.6 < f.lower[1] < 0.7 < f.upper[1] < 0.8
    weak = sps.fit(
        outputs, phi, intercept=True, instruments=sps.lagged_instruments(u, phi, delay=0)
    )
    assert "the model's delay" in weak.notes[0]


@pytest.mark.slow
def test_rounding_is_named_as_the_cause_and_centring_cures_it():
    x = np.linspace(-8.8, -3.1, 82)
    y = np.sin(x) + np.random.default_rng(0).normal(size=82) / 100
    assert "only through rounding" in sps.fit(y, np.vander(x + 0.0, 13), m=100).notes[0]
    assert np.isfinite(sps.fit(y, np.vander(x - x.mean(), 13), m=100).upper).all()

"""Data as people hold them: frames, labels, formulas and weights."""

import pickle
import types

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy import sparse

import sps_jax as sps

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.random(60) + 1,
        "z": RNG.normal(size=60),
        "g": RNG.choice(list("abc"), 60),
        "k": RNG.integers(1, 4, 60),
        "big": RNG.integers(10**9, 4 * 10**9, 60),
        "flow rate": RNG.random(60),
        "w": RNG.random(60) + 0.5,
        "site": np.arange(60) // 2,
    }
)
FRAME["y"] = np.exp(FRAME.x + FRAME.z / 3 + RNG.normal(size=60) / 5)
XZ, Y = FRAME[["x", "z"]], FRAME.y.to_numpy()


@pytest.fixture(scope="module")
def plain():
    return sps.fit(Y, XZ, intercept=True)


@pytest.mark.parametrize(
    "phi",
    [
        pa.Table.from_pandas(XZ),
        pa.RecordBatch.from_pandas(XZ),
        pl.from_pandas(XZ).lazy(),
        XZ.to_records(index=False),
        patsy.dmatrix("0 + x + z", FRAME),
        XZ.to_xarray(),
        xr.DataArray(XZ),
        types.MappingProxyType(dict(XZ)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_table_keeps_its_names(phi, plain):
    f = sps.fit(Y, phi, intercept=True)
    assert f.names == ["intercept", "x", "z"]
    np.testing.assert_array_equal(f.upper, plain.upper)
    swapped = sps.fit(Y, XZ[["z", "x"]], intercept=True)
    np.testing.assert_allclose(swapped.predict(phi), plain.predict(), rtol=1e-9)


def test_sparse_matrices_and_arrow_nulls(plain):
    np.testing.assert_array_equal(
        sps.fit(Y, sparse.csr_array(XZ), intercept=True).upper, plain.upper
    )
    with pytest.raises(ValueError, match=r"missing value.*row 1"):
        sps.fit(pa.array([1, None, 3]))
    assert sps.fit(pa.array([None, *Y]), missing="drop").upper == sps.fit(Y).upper


def test_parameters_are_matched_by_name(plain):
    point = dict(
        zip(plain.names, plain.estimate + 0.1 * (plain.upper - plain.estimate), strict=True)
    )
    expected, backwards = plain.p_value(list(point.values())), dict(reversed(point.items()))
    assert expected != plain.p_value(list(backwards.values()))
    for form in (
        backwards,
        pd.Series(backwards),
        pd.Series(backwards).to_xarray(),
        pd.DataFrame([backwards]),
    ):
        assert plain.p_value(form) == plain.region.p_value(form) == expected
    assert plain.p_value(pd.Series(point.values())) == expected  # No names, so by position.
    for theta, message in [
        ([None, 0, 0], "None, NaN or inf for 'intercept'"),
        ({"x": 1, "z": 0}, "no column 'intercept'"),
        (point | {"const": 1}, "names 'const'"),
        ([0, 0], "3 parameters"),
        (["a", 0, 0], "not a number"),
    ]:
        with pytest.raises(ValueError, match=message):
            plain.p_value(theta)


def test_rows_in_another_order_are_refused(plain):
    y, x = FRAME.y.to_xarray(), FRAME.x.to_xarray()
    p = sps.Perturbations.from_signs(np.ones((1, 60)), q=1)
    for call in (
        lambda: sps.fit(y, x[::-1]),
        lambda: sps.fit(FRAME.y, XZ.to_xarray().isel(index=slice(None, None, -1))),
        lambda: sps.fit(y, x.rename(index="station")),
        lambda: sps.fit(FRAME.y, FRAME.x, weights=FRAME.w[::-1]),
        lambda: sps.fit("y ~ x", data=FRAME, blocks=FRAME.site[::-1]),
        lambda: plain.predict({"x": FRAME.x, "z": FRAME.z[::-1]}),
        lambda: sps.interval(p, y, x[::-1]),
        lambda: sps.region(p, FRAME.y, XZ[::-1]),
        lambda: sps.arx_regressors(FRAME.y, FRAME.x[::-1], na=1, nb=1),
    ):
        with pytest.raises(ValueError, match="differ, so their rows"):
            call()


def cube(values):
    return values**3


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + z",
        "y ~ 1",
        "y ~ 0 + g",
        "np.log(y) ~ x * z + C(g)",
        "y ~ x + I(x**2)",
        "y ~ C(k)",
        "y ~ g * x",
        "y ~ x:z + np.sqrt(x)",
        "y ~ center(x) + Q('flow rate')",
        "y ~ C(g, Treatment('b'))",
        "y ~ (x + z + w)**2 - x:w",
        "I(y / x) ~ cube(z) + x - 1",
    ],
)
def test_formulas_agree_with_statsmodels(formula):
    f, theirs = sps.fit(formula, data=FRAME), smf.ols(formula, FRAME).fit()
    assert sorted(f.names) == sorted(theirs.params.index)
    np.testing.assert_allclose(f.estimate, theirs.params[f.names], rtol=1e-9)
    np.testing.assert_allclose(
        f.predict(FRAME[[7 <= i < 11 for i in range(60)]]).estimate, theirs.fittedvalues[7:11], 1e-9
    )


def test_weights_agree_with_statsmodels_and_with_scaled_rows():
    f = sps.fit("y ~ x + z", data=pl.from_pandas(FRAME), weights="w", blocks="site")
    np.testing.assert_allclose(
        f.estimate, smf.wls("y ~ x + z", FRAME, weights=FRAME.w).fit().params
    )
    roots = FRAME.w.to_numpy() ** 0.5
    scaled = sps.fit(roots * Y, roots[:, None] * np.c_[np.ones(60), XZ], blocks=2)
    np.testing.assert_allclose([f.lower, f.upper], [scaled.lower, scaled.upper])
    again = pickle.loads(pickle.dumps(f))
    assert again.predict({"z": 0, "x": 1}).estimate == pytest.approx(f.estimate[:2].sum())
    for bad, message in [(-1, "negative value in row 7"), (np.inf, "inf in row 7")]:
        with pytest.raises(ValueError, match=message):
            sps.fit(Y, weights=np.where(np.arange(60) == 7, bad, 1))


def test_missing_rows_go_before_any_transform():
    holed = FRAME.assign(
        g=FRAME.g.where(FRAME.index != 3), x=FRAME.x.where(FRAME.index != 5), w=np.nan
    )
    with pytest.raises(ValueError, match=r"'g' has a missing value.*row 3"):
        sps.fit("y ~ center(x) + g", data=holed)
    f = sps.fit("y ~ center(x) + g", data=holed, missing="drop")
    theirs = smf.ols("y ~ center(x) + g", FRAME.drop([3, 5])).fit()
    np.testing.assert_allclose(f.estimate, theirs.params[f.names])
    assert f.dropped == 2


def test_integers_do_not_overflow():
    f = sps.fit("y ~ I(big**3)", data=FRAME)
    assert f.estimate[1] == pytest.approx(
        np.polyfit((FRAME.big / 1e9) ** 3, Y, 1)[0] / 1e27, 1e-9, 0
    )


def test_names_and_cells_are_never_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    frame = pd.DataFrame({"y": Y, code: FRAME.x, "g": np.where(FRAME.z > 0, code, "a")})
    assert code in sps.fit("y ~ .", data=frame).names
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("y ~ g", {"g": ["a", "d"]}, "not seen: 'd'"),
        ("y ~ C(k)", {"k": [7]}, "not seen: .*7"),
        ("y ~ x + z", {"x": [1]}, "no column 'z'"),
        ("y ~ x + z", [[1, 2]], "frame or a dict"),
        ("y ~ np.log(x)", {"x": [1, -1]}, "is nan in row 1"),
        ("y ~ I(x - x.mean())", {"x": [9]}, "depends on which rows"),
        ("y ~ np.log(z)", None, r"'np.log\(z\)' is nan in row"),
        ("y ~ date", None, r"days\(date\)"),
        ("y ~ I(date**2)", None, r"days\(date\)"),
        ("y ~ text", None, "not numeric, but holds '1"),
        ("y ~ X", None, "no column 'X'"),
        ("y ~ np.log(Y)", None, "no column 'Y'"),
        ("y + x", None, "needs one ~"),
        ("y ~ x +* z", None, "cannot be read"),
        ("g ~ x", None, "one numeric output"),
    ],
)
def test_formula_refusals(formula, new, message):
    frame = FRAME.assign(date=pd.date_range("2024", periods=60), text=FRAME.x.astype(str))
    with pytest.raises(ValueError, match=message):
        sps.fit(formula, data=frame).predict(new)

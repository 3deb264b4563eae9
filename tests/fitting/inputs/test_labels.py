"""Labels and formulas that must survive the way into a fit."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import sps_jax as sps

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.uniform(1, 12, 60), "dose_µg": RNG.uniform(1, 2, 60)})
FRAME["y"] = np.sin(FRAME.x) + RNG.normal(size=60)
LARGE = [None] + [2**60 + i % 10 for i in range(59)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(LARGE, dtype="Int64"),
        pd.array(LARGE, dtype="Int64"),
        pl.Series(LARGE),
        pa.array(LARGE),
        [np.nan, *LARGE[1:]],
        [None] + [2**63 + x for x in LARGE[1:]],
    ],
    ids=lambda x: type(x).__name__,
)
def test_large_labels_stay_apart(labels):
    y, small = FRAME.y.to_numpy(), [None] + [i % 10 for i in range(59)]
    found, expected = (sps.fit(y, blocks=x, missing="drop") for x in (labels, small))
    assert found.upper == expected.upper < np.inf
    assert len(sps.fit("y ~ C(g)", data={"y": y, "g": labels}, missing="drop").names) == 10


LEVELS = pd.Categorical(["mid", "high", "low"] * 20, ["low", "mid", "high"], ordered=True)


@pytest.mark.parametrize(
    "column",
    [
        pa.array(LEVELS),
        pa.chunked_array([pa.array(LEVELS[:7]), pa.array(LEVELS[7:])]),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(LEVELS))),
    ],
    ids=["array", "chunks", "in pandas"],
)
def test_arrow_dictionaries_keep_their_order(column):
    expected = smf.ols("y ~ g", FRAME.assign(g=LEVELS)).fit().params
    frame = FRAME.assign(g=column) if isinstance(column, pd.Series) else None
    f = sps.fit("y ~ g", data=pa.table({"y": FRAME.y, "g": column}) if frame is None else frame)
    assert f.names == list(expected.index)
    np.testing.assert_allclose(f.estimate, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", ["y ~ I((x > 7).astype(int))", "y ~ bs(x, knots=knots)", "y ~ np.log(dose_µg) + x"]
)
def test_formulas_that_statsmodels_takes(formula):
    knots = np.array([4.0, 8.0])
    f = sps.fit(formula, data=FRAME)
    frame = FRAME.assign(**{"dose_μg": FRAME["dose_µg"]})
    expected = smf.ols(formula, frame).fit().fittedvalues[:5]
    knots[0] = 2
    np.testing.assert_allclose(f.predict(FRAME[:5]).estimate, expected)


def test_a_polars_enum_keeps_its_order():
    levels = pl.Series(list(LEVELS), dtype=pl.Enum(["low", "unused", "mid", "high"]))
    f = sps.fit("y ~ g", data=pl.DataFrame({"y": FRAME.y.to_numpy(), "g": levels}))
    assert f.names == ["Intercept", "g[T.mid]", "g[T.high]"]
    np.testing.assert_allclose(f.predict({"g": "high"}).estimate, FRAME.y[1::3].mean())

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import sps_jax as sps

Y = np.sin(np.arange(60.0) ** 2)
REGULAR = {
    "seconds": pd.date_range("2024-03-09", periods=60, freq="80ms"),
    "hours over a clock change": pd.date_range("2024-03-30", periods=60, freq="h", tz="CET"),
    "days over a clock change": pd.date_range("2024-03-09", periods=60, freq="D", tz="CET"),
    "business days": pd.bdate_range("2024-01-01", periods=60),
    "weeks": pd.date_range("2024-01-01", periods=60, freq="4W"),
    "30 days": pd.date_range("2000-01-01", periods=60, freq="30D"),
    "5 weeks": pd.date_range("2000-01-03", periods=60, freq="5W-MON"),
    "45 days": pd.date_range("2000-01-03", periods=60, freq="45D"),
    "every other business day": pd.date_range("2024-01-01", periods=60, freq="2B"),
    "half months": pd.date_range("2020-01-01", periods=60, freq="SMS"),
    "months": pd.date_range("2020-01-01", periods=60, freq="ME"),
    "business months": pd.date_range("2020-01-01", periods=60, freq="BMS"),
    "quarters": pd.period_range("2000", periods=60, freq="Q"),
    "years": pd.date_range("1950", periods=60, freq="YS"),
    "elapsed": pd.to_timedelta(np.arange(60), "s"),
    "text": pd.date_range("2024-01-01", periods=60).astype(str),
    "dates": pd.Index(pd.date_range("2024-01-01", periods=60).date),
}
POINTS = np.linspace(-0.6, 0.6, 25)[:, None]


def fit(y, **options):
    return sps.fit_system(y, **{"na": 1, "m": 20, "search": False} | options)


def assert_cut_at(found, rows):
    """As a plain array is, with missing values in those rows."""
    expected = fit(np.where(np.isin(np.arange(60), rows), np.nan, Y), missing="drop")
    np.testing.assert_array_equal(found.residuals, expected.residuals)
    np.testing.assert_array_equal(found.p_value(POINTS), expected.p_value(POINTS))
    assert "is exact" in found.summary()


@pytest.mark.slow
@pytest.mark.parametrize("kind", REGULAR)
def test_order_and_gaps(kind):
    y = pd.Series(Y, REGULAR[kind])
    assert fit(y).notes == []
    for gaps, rows in [(2, [22, 41]), (1, np.r_[10:35])]:
        found = fit(y.drop(y.index[rows])[::-1])
        assert_cut_at(found, rows)
        assert f"{gaps} gap(s), the first from" in " ".join(found.notes)


@pytest.mark.slow
def test_inputs_and_blocks_follow_the_order_in_time():
    y, u = (pd.Series(x, REGULAR["months"]) for x in (Y, np.cos(np.arange(60.0) ** 3)))
    found, expected = (
        fit(y, u=u, nb=1, blocks=7).p_value(np.c_[POINTS, POINTS])
        for y, u in [(y[::-1], u.sample(frac=1, random_state=0)), (Y, u.to_numpy())]
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("index", [np.arange(60), 1950 + np.arange(60), np.arange(60) / 10])
def test_rising_numbers_are_times_too(index):
    y = pd.Series(Y, index).drop(index[[22, 41]])
    assert_cut_at(fit(y), [22, 41])
    assert fit(pd.Series(Y, index).sample(frac=1, random_state=0)).n == 59  # Only labels.


@pytest.mark.parametrize(
    ("pause", "records", "is_exact"), [(0, 1, True), (7, 2, True), (7.5, 2, False)]
)
def test_jitter_is_no_gap_but_a_shifted_clock_leaves_the_steps_in_doubt(pause, records, is_exact):
    seconds = np.arange(60) + np.random.default_rng(0).uniform(-0.1, 0.1, 60)
    found = fit(pd.Series(Y, pd.to_datetime(seconds + pause * (seconds > 29.5), unit="s")))
    expected = fit(Y, experiments=np.arange(60) // (60 // records))
    np.testing.assert_allclose(found.residuals, expected.residuals, atol=1e-12)
    assert ("is exact" in found.summary(), found.violations) == (is_exact, {})


def test_missing_values_cut_each_experiment():
    y = np.where(np.arange(60) == 10, np.nan, Y)
    found = fit(y, experiments=["a", "b"] * 30, missing="drop")
    assert (found.n, found.dropped, found.to_dict()["records"]) == (56, 1, 3)

    # Each experiment is simulated anew from its own first row, and across its gap.
    signs = sps.initialize(jax.random.key(0), 56, m=20, q=1).signs
    has_residual = ~np.isin(np.arange(60), [0, 5, 6, 30]).reshape(2, 30)

    def length(a, flips):
        noise = signal.lfilter([1, a], [1], Y.reshape(30, 2).T)
        noise[has_residual] *= flips
        past = np.roll(signal.lfilter([1], [1, a], noise), 1)[has_residual]
        return abs(past @ noise[has_residual]) / np.linalg.norm(past)

    lengths = np.array([[length(a, x) for x in [1, *np.array(signs)]] for (a,) in POINTS])
    np.testing.assert_allclose(found.p_value(POINTS), (lengths >= lengths[:, :1]).mean(1))


@pytest.mark.slow
def test_uneven_or_repeated_times_are_a_violation():
    for seconds in (np.random.default_rng(0).exponential(size=60).cumsum(), np.r_[0:30, 29:59]):
        found = fit(pd.Series(Y, pd.to_datetime(seconds, unit="s")))
        assert "not evenly spaced" in found.violations["uneven_times"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((pd.Series(Y, REGULAR["years"]), pd.Series(Y, REGULAR["months"])), "indexes of y and u"),
        ((pd.Series(Y, REGULAR["years"][:30].append(REGULAR["years"][:30])),), "experiments="),
        ((pd.Series(Y)[::-1],), "sort_index"),
        ((Y, None, 5), "a label for each row"),
        ((Y, None, [1, 2]), "experiments has 2"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**dict(zip(["y", "u", "experiments"], arguments, strict=False)))

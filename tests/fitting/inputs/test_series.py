import numpy as np
import pandas as pd
import pytest

from sps_jax.fitting.inputs.series import series_sample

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


def read(y, u=None, experiments=None, missing="raise", blocks=None):
    return series_sample(y, u, experiments=experiments, blocks=blocks, missing=missing)


@pytest.mark.parametrize("kind", REGULAR)
def test_order_and_gaps(kind):
    y = pd.Series(Y, REGULAR[kind])
    assert read(y).notes == []
    found = read(y[::-1], (2 * y).sample(frac=1, random_state=0), blocks=7)
    np.testing.assert_array_equal([found.sample.outputs, found.sample.phi.values[:, 0]], [Y, 2 * Y])
    assert found.sample.blocks.tolist() == (np.arange(60) // 7).tolist()
    gapped = y.drop(y.index[[22, 41]])
    found = read(gapped)
    assert found.lengths == [22, 18, 18] and "2 gap(s), the first from" in found.notes[0]
    assert found.skipped.tolist() == [np.inf, 1, 1] and found.has_whole_gaps
    assert read(y.drop(y.index[10:35])).skipped.tolist() == [np.inf, 25]


@pytest.mark.parametrize("index", [np.arange(60), 1950 + np.arange(60), np.arange(60) / 10])
def test_rising_numbers_are_times_too(index):
    y = pd.Series(Y, index).mask(np.isin(np.arange(60), [20, 21, 22]))
    for found in (read(y.dropna()), read(y, missing="drop")):
        assert (found.lengths, found.skipped.tolist()) == ([20, 37], [np.inf, 3])
    assert read(y.dropna().sample(frac=1, random_state=0)).lengths == [57]  # Only labels.


def test_jitter_is_no_gap_but_a_shifted_clock_leaves_the_steps_in_doubt():
    seconds = np.arange(60) + np.random.default_rng(0).uniform(-0.1, 0.1, 60)
    for pause, lengths, is_whole in [(0, [60], True), (7, [30, 30], True), (7.5, [30, 30], False)]:
        found = read(pd.Series(Y, pd.to_datetime(seconds + pause * (seconds > 29.5), unit="s")))
        assert (found.lengths, found.has_whole_gaps, found.violations) == (lengths, is_whole, {})


def test_no_fixed_step_is_cut():
    for hours in [*range(1, 49), *range(72, 24 * 400, 24)]:
        y = pd.Series(Y, pd.date_range("2000-01-03", periods=60, freq=f"{hours}h"))
        found = read(y)
        assert (found.lengths, found.notes, found.violations) == ([60], [], {}), hours


def test_missing_values_cut_each_experiment():
    y = np.where(np.arange(60) == 10, np.nan, Y)
    found = read(y, experiments=["a", "b"] * 30, missing="drop")
    assert (found.lengths, found.is_cut, found.sample.dropped) == ([5, 24, 30], True, 1)
    assert found.skipped.tolist() == [np.inf, 1, np.inf]
    np.testing.assert_array_equal(found.sample.outputs[-30:], Y[1::2])


def test_uneven_or_repeated_times_are_a_violation():
    for seconds in (np.random.default_rng(0).exponential(size=60).cumsum(), np.r_[0:30, 29:59]):
        found = read(pd.Series(Y, pd.to_datetime(seconds, unit="s")))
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
        read(*arguments)

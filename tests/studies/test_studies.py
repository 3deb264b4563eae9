"""A study against single sweeps, sorting and the exact law of the t interval."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from scipy import stats

import sps_jax as sps
from sps_jax.distributions import Constant, Normal, Uniform

from reference import assert_share
from schedules import as_if_called_on_a_gpu

KEY, SIZES, RUNS = jax.random.key(0), [40, 5, 12], 3000
SCENARIOS = {"normal": sps.Scenario(1.0, Normal(1.0)), "uniform": sps.Scenario(0.0, Uniform(1.0))}
LEVELS = [(20, 2), (2, 1), (20, 1)]
T_QUANTILES = stats.t.ppf(0.95, np.arange(-1, 40))


def t_interval(key, y, phi, n):
    estimate = phi @ y / (phi @ phi)
    error = jnp.sqrt(((y - phi * estimate) ** 2).sum() / (n - 1) / (phi @ phi))
    half_width = jnp.asarray(T_QUANTILES)[n] * error
    return estimate - half_width, estimate + half_width


def fails_at_12(key, y, phi, n):
    return -1.0, jnp.where((n == 12) & (jax.random.uniform(key) < 0.01), jnp.nan, 1.0)


def run(scenarios=SCENARIOS, **options):
    rivals = {"t": t_interval, "faulty": fails_at_12}
    grid = {"levels": LEVELS, "delta": [0.1, 0.5], "epsilon": [0.3, 0.6], "rivals": rivals}
    return sps.study(KEY, scenarios, SIZES, RUNS, **grid | options)


@functools.cache
def grid():
    with pytest.warns(UserWarning, match="'faulty' gave NaN"):
        return run()


def rows(study=None, **where):
    table = pd.DataFrame((study or grid()).columns())
    for name, value in where.items():
        table = table[table[name] == value]
    return table


@pytest.mark.parametrize(
    ("name", "m", "q", "delta"), [("normal", 20, 2, 0.5), ("uniform", 2, 1, 0.1)]
)
def test_a_cell_is_the_sweep_with_that_key(name, m, q, delta):
    expected = sps.sweep(KEY, SCENARIOS[name], SIZES, RUNS, m=m, q=q, delta=delta)
    np.testing.assert_array_equal(grid().record(name, m=m, q=q, delta=delta).sweep, expected)
    own = rows(scenario=name, m=m, q=q, at=delta, statistic="width")
    assert dict(zip(own.n, own.value, strict=True)) == dict(zip(SIZES, expected.width, strict=True))


def test_tails_are_counts_with_exact_bands():
    paths = jax.device_get(sps.simulate(KEY, SCENARIOS["uniform"], sorted(SIZES), RUNS, m=2, q=1))
    counts = (np.maximum(paths.upper, -paths.lower) >= np.float32(0.3)).sum(0)
    found = rows(scenario="uniform", m=2, statistic="tail", at=0.3)
    np.testing.assert_allclose(found.value, counts / RUNS, rtol=1e-6)
    bands = [stats.binomtest(k, RUNS).proportion_ci() for k in counts]
    np.testing.assert_allclose(found[["lower", "upper"]], bands, rtol=1e-5)


def test_the_t_interval_follows_its_exact_law():
    assert_share(rows(scenario="normal", method="t", statistic="coverage").value, 0.9, RUNS)
    found = rows(scenario="normal", method="t", statistic="width", at=0.1)
    n = found.n.to_numpy()
    below = stats.chi2.cdf((found.value / 2 / T_QUANTILES[n]) ** 2 * n * (n - 1), n - 1)
    assert_share(below, 0.9, RUNS)
    assert (found.lower < found.value).all() and (found.value < found.upper).all()


def test_nan_shows_in_its_own_cell_and_size_alone():
    table = rows(scenario="uniform")
    failed = (table.method == "faulty") & (table.n == 12)
    assert table[["value", "lower", "upper"]].isna().eq(failed, axis=0).all(axis=None)


def test_the_table_in_polars_csv_and_xarray(tmp_path):
    table = pd.DataFrame(grid().columns())
    names = [
        "scenario",
        "method",
        "m",
        "q",
        "n",
        "parameter",
        "statistic",
        "at",
        "value",
        "lower",
        "upper",
    ]
    assert pl.DataFrame(grid().columns()).columns == list(table) == names
    assert len(table) == 2 * 3 * (3 * (3 * 2 + 2 + 1) + 2 * (2 * 2 + 2 + 1))
    grid().to_csv(tmp_path / "s.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "s.csv"), table, check_dtype=False)
    data = grid().to_xarray()
    for row in table.sample(40, random_state=0).itertuples():
        at = {"tail": {"epsilon": row.at}, "coverage": {}}.get(row.statistic, {"delta": row.at})
        cell = data.sel({name: getattr(row, name) for name in names[:6]} | at)
        found = [cell[row.statistic + x] for x in ("", "_lower", "_upper")]
        np.testing.assert_array_equal(found, [row.value, row.lower, row.upper])
    again = pickle.loads(pickle.dumps(grid()))
    pd.testing.assert_frame_equal(pd.DataFrame(again.columns()), table)


@pytest.mark.slow
def test_every_route_gives_the_same_table(capsys):
    alike = {"normal": SCENARIOS["normal"], "wide": sps.Scenario(2.0, Normal(3.0))}  # One program.
    options = {"scenarios": alike, "levels": LEVELS[::2], "rivals": {"t": t_interval}}
    expected = rows(run(**options))
    mesh = jax.make_mesh((4,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))
    for route in ({"mesh": mesh}, {"mesh": mesh, "progress": True}):
        pd.testing.assert_frame_equal(rows(run(**options | route)), expected, rtol=1e-6)
    assert capsys.readouterr().err.count("\n") == 1  # One bar.
    with as_if_called_on_a_gpu():
        pd.testing.assert_frame_equal(rows(run(**options)), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_vector_with_a_rival():
    def from_the_first_rows(key, y, phi, n):
        return jnp.array([-1, y[0]]), jnp.array([1, y[1]])

    line = sps.Scenario([0.0, 0.0], Normal(1.0), (Constant(1.0), Normal(1.0)))
    study = sps.study(KEY, line, SIZES, RUNS, levels=LEVELS[::2], rivals={"r": from_the_first_rows})
    covered = rows(study, method="r", statistic="coverage", n=5).value.tolist()
    assert covered[0] == 1
    assert_share(covered[1], 0.25, RUNS)  # Half of its intervals are empty.
    record, expected = study.record(q=1), sps.sweep(KEY, line, SIZES, RUNS, m=20, q=1)
    np.testing.assert_array_equal(record.sweep.width, expected.width)
    frame = pd.DataFrame(record.columns(long=True)).set_index(["sample_sizes", "parameter"])
    assert (
        frame.width[12, 1] == expected.width[2, 1] and frame.coverage[5, 1] == expected.coverage[1]
    )
    assert len(sps.plot.study(study)) == 2


@pytest.mark.parametrize("statistic", ["deviation", "tail", "coverage"])
def test_the_plot_has_one_legend_that_covers_nothing(statistic):
    axes = sps.plot.study(grid(), statistic)
    figure = axes[0].figure
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert [ax.get_title() for ax in axes] == list(SCENARIOS)
    assert not any(legend.get_window_extent().overlaps(ax.get_tightbbox()) for ax in axes)
    expected = rows(scenario="uniform", m=20, q=2, statistic=statistic).value[:3]
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), expected)
    pyplot.close(figure)


def test_sweeps_on_shared_axes_stay_in_view():
    ax = sps.plot.sweep(grid().record("normal", m=2, delta=0.1), label="first", color="black")
    sps.plot.sweep(grid().record("uniform", m=2, delta=0.5), label="second", ax=ax)
    values = np.concatenate([line.get_ydata() for line in ax.lines])
    low, high = ax.get_ylim()
    assert low < values.min() and values[np.isfinite(values)].max() < high
    colours = {line.get_label(): line.get_color() for line in ax.lines}
    assert colours["first"] == "black" != colours["second"]
    pyplot.close(ax.figure)


def test_one_size_and_a_tiny_delta_are_shown():
    record = sps.record_sweep(KEY, SCENARIOS["normal"], [40], 100, m=2, q=1, delta=1e-7)
    assert "1 − 1e-07 quantile" in sps.plot.sweep(record).get_ylabel()
    assert sps.plot.coverage(record).lines[0].get_marker() == "o"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": (20, 1)}, "list of pairs"),
        ({"levels": [], "rivals": {}}, "nothing to study"),
        ({"levels": [(20, 20)]}, "q must be between"),
        ({"delta": [0.1, 2]}, "delta must be"),
        ({"epsilon": [0.0]}, "epsilon must be positive"),
        ({"rivals": [t_interval]}, "dict of functions"),
        ({"rivals": {"sps": t_interval}}, "Rename"),
        ({"rivals": {"r": lambda key, y, phi, n: (y, y)}}, r"'r' gave shapes \(40,\), \(40,\)"),
        (
            {"rivals": {"r": lambda key, y, phi, n: (y[:n].min(), 1.0)}},
            "cannot trace the rival 'r'",
        ),
    ],
)
def test_bad_input_is_refused_before_any_work(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sps.study(KEY, SCENARIOS, SIZES, 10**9, **options)


def test_a_cell_must_be_named_clearly():
    with pytest.raises(ValueError, match=r"several.*\(20, 2\)"):
        grid().record("normal", m=20, delta=0.1)
    with pytest.raises(ValueError, match=r"none.*'normal', 'uniform'"):
        grid().record("cauchy")

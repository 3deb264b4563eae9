"""A study's further statistics against NumPy on `simulate`'s endpoints, and against exact laws."""

import functools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import sps_jax as sps
from sps_jax.distributions import Normal, Rademacher

from reference import assert_share
from schedules import as_if_called_on_a_gpu

KEY, SIZES, RUNS = jax.random.key(0), [5, 12, 40], 3000
SCALAR, PLANE = sps.Scenario(0.0, Normal(1.0)), sps.Scenario([0.0, 0.0], Normal(1.0), Normal(1.0))
EFFECTS = [0.3, 0.0, -0.8]
SHARES = ["unbounded", "empty", "failed", "ever_missed"]
OUTER = ["outer_coverage", "outer_diameter", "outer_volume"]
T_QUANTILES = stats.t.ppf(0.95, np.arange(-1, 40))


def t_interval(key, y, phi, n):
    estimate = phi @ y / (phi @ phi)
    error = jnp.sqrt(((y - phi * estimate) ** 2).sum() / (n - 1) / (phi @ phi))
    reach = jnp.asarray(T_QUANTILES)[n] * error
    return sps.Interval(estimate - reach, estimate + reach, estimate)


def z_interval(key, y, phi, n):
    return y.sum() / n - 1.0 / jnp.sqrt(n), y.sum() / n + 1.0 / jnp.sqrt(n)


def faulty(key, y, phi, n):
    """It fails for a third at n = 12, and these are its widest."""
    lower, upper, _ = t_interval(key, y, phi, n)
    return lower, jnp.where((n == 12) & (upper - lower > 1.1), jnp.nan, upper)


RIVALS = {"t": t_interval, "faulty": faulty}


def run(count=RUNS, **options):
    grid = {"levels": [(2, 1), (20, 2)], "rivals": RIVALS, "baseline": "t", "on_failure": "drop"}
    asked = {"effects": EFFECTS, "statistics": ["mean_width", *SHARES, *OUTER], "epsilon": 0.6}
    return sps.study(KEY, SCALAR, SIZES, count, **grid | asked | {"delta": [0.1, 0.5]} | options)


grid = functools.cache(run)


def column(study, statistic, name="value", **where):
    table = pd.DataFrame(study.columns())
    for field, value in (where | {"statistic": statistic}).items():
        table = table[table[field] == value]
    return table[name].to_numpy()


def paths_of(scenario=SCALAR, count=RUNS, **method):
    return jax.device_get(sps.simulate(KEY, scenario, SIZES, count, **method))


def by_trajectory(paths):
    """What each mean is of, with NaN for a failure."""
    lower, upper = paths.lower.astype(float), paths.upper.astype(float)
    has_failed = np.isnan(lower)
    with np.errstate(invalid="ignore"):
        width = np.where(lower > upper, 0, upper - lower)
    found = {
        ("coverage", None): paths.covered,
        ("mean_width", None): width,
        ("unbounded", None): np.isinf(width),
        ("empty", None): lower > upper,
        ("ever_missed", None): np.maximum.accumulate(
            np.where(has_failed, np.nan, ~paths.covered), 1
        ),
        ("tail", 0.6): np.maximum(upper, -lower) >= 0.6,
        **{("power", x): (upper < -x) | (lower > -x) for x in EFFECTS},
    }
    return {name: np.where(has_failed, np.nan, x) for name, x in found.items()}


METHODS = [{"m": 2, "q": 1}, {"m": 20, "q": 2}, {"rival": t_interval}, {"rival": faulty}]


def cell_of(method):
    return (
        method if "m" in method else {"method": {v: k for k, v in RIVALS.items()}[method["rival"]]}
    )


@pytest.mark.parametrize("method", METHODS)
def test_each_statistic_is_what_numpy_gives(method):
    paths, cell = paths_of(**method), cell_of(method)
    own, baseline = by_trajectory(paths), by_trajectory(paths_of(rival=t_interval))
    np.testing.assert_allclose(column(grid(), "failed", **cell), np.isnan(paths.lower).mean(0))
    for (name, at), values in own.items():
        where = cell if at is None else cell | {"at": at}
        found = column(grid(), name, **where)
        np.testing.assert_allclose(found, np.nanmean(values, 0), rtol=1e-5, err_msg=name)
        if name in ("coverage", "power", "mean_width") and cell != {"method": "t"}:
            expected = np.nanmean(values - baseline[name, at], 0)
            found = column(grid(), f"{name}_difference", **where)
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7, err_msg=name)
    assert not len(column(grid(), "coverage_difference", method="t"))


@settings(max_examples=8)
@given(st.integers(1, 9000), st.sampled_from([0.001, 0.1, 0.5, 0.97]))
def test_quantiles_after_a_drop_are_order_statistics_of_the_rest(count, delta):
    options = {"rivals": {"faulty": faulty}, "levels": [], "on_failure": "drop"}
    found = sps.study(KEY, SCALAR, SIZES, count, delta=delta, memory_budget=2**17, **options)
    widths = by_trajectory(paths_of(count=9000, rival=faulty))["mean_width", None][:count, 1]
    rest = np.sort(widths[~np.isnan(widths)])
    if not len(rest):
        assert np.isnan(column(found, "width", n=12))
        return
    outside = stats.binom.ppf([0.025, 0.975], len(rest), 1 - delta).astype(int)
    ranks = [int(np.ceil(round((1 - delta) * len(rest), 9))), outside[0], outside[1] + 1]
    own = [column(found, "width", x, n=12)[0] for x in ("value", "lower", "upper")]
    np.testing.assert_allclose(own, np.r_[0, rest, np.inf][ranks], rtol=1e-6)


def test_bands_of_a_mean_and_of_a_share_after_a_drop():
    own = by_trajectory(paths_of(rival=faulty))
    widths, hits = (
        x[~np.isnan(x)] for x in (own[y, None][:, 1] for y in ("mean_width", "coverage"))
    )
    expected = {
        "mean_width": stats.ttest_1samp(widths, 0).confidence_interval(),
        "coverage": stats.binomtest(int(hits.sum()), len(hits)).proportion_ci(),
    }
    for name, band in expected.items():
        found = [column(grid(), name, x, method="faulty", n=12)[0] for x in ("lower", "upper")]
        np.testing.assert_allclose(found, band, rtol=1e-5)


@pytest.mark.parametrize("effect", EFFECTS)
def test_power_follows_the_exact_laws(effect):
    def between_two_means(n):
        k = np.arange(n + 1)
        first, second = (stats.norm.cdf(effect * np.sqrt(x)) for x in (k, n - k))
        return stats.binom.pmf(k, n, 0.5) @ (first * second + (1 - first) * (1 - second))

    exact = np.array([between_two_means(n) for n in SIZES])
    assert_share(column(grid(), "power", m=2, at=effect), exact, RUNS)
    n = np.array(SIZES)
    of_t = stats.ncf.sf(T_QUANTILES[n] ** 2, 1, n - 1, n * effect**2) if effect else 0.1
    assert_share(column(grid(), "power", method="t", at=effect), of_t, RUNS)


def test_a_paired_band_holds_the_true_difference():
    """The z interval of ±1 standard error against the 90 % t interval, at n = 12."""
    n, effect, shift = 12, 0.3, 0.3 * 12**0.5
    mean_deviation = stats.chi.mean(n - 1) / np.sqrt(n - 1)
    truths = {
        "coverage": 2 * stats.norm.cdf(1) - 1 - 0.9,
        "power": stats.ncx2.sf(1, 1, shift**2)
        - stats.ncf.sf(T_QUANTILES[n] ** 2, 1, n - 1, shift**2),
        "mean_width": 2 * (1 - T_QUANTILES[n] * mean_deviation) / np.sqrt(n),
    }
    options = {"rivals": {"z": z_interval, "t": t_interval}, "baseline": "t", "effects": effect}
    held = dict.fromkeys(truths, 0)
    for seed in range(200):
        table = sps.study(jax.random.key(seed), SCALAR, [n], 96, levels=[], **options).columns()
        for name, truth in truths.items():
            (row,) = np.flatnonzero(table["statistic"] == f"{name}_difference")
            held[name] += table["lower"][row] <= truth <= table["upper"][row]
    assert all(180 <= x < 200 for x in held.values()), held


@settings(max_examples=12)
@given(
    st.sampled_from([0.0, 20.0, -7.3, 1000.0]), st.sampled_from([0.3, 0.1, 1.0]), st.integers(0, 9)
)
def test_a_difference_of_shares_is_the_difference_of_its_rows(theta, size, seed):
    def extremes(key, y, phi, n):  # Its endpoints lie just at the effects.
        return y.min(), y.max()

    options = {"rivals": {"z": extremes}, "baseline": "z", "effects": [size, 0.0, -size]}
    scenario = sps.Scenario(theta, Rademacher(size))
    found = sps.study(jax.random.key(seed), scenario, [8], 500, levels=[(20, 2)], **options)
    for name in ("coverage", "power"):
        ours, theirs = (column(found, name, method=x) for x in ("sps", "z"))
        np.testing.assert_allclose(column(found, f"{name}_difference"), ours - theirs, atol=1e-6)


@pytest.mark.slow
def test_a_region_is_compared_with_all_of_a_rivals_intervals_together(tmp_path):
    def each(key, y, phi, n):
        inverse = jnp.linalg.inv(phi.T @ phi)
        estimate, reach = inverse @ phi.T @ y, 1.645 * jnp.sqrt(jnp.diag(inverse))
        return estimate - reach, estimate + reach

    options = {"rivals": {"z": each}, "baseline": "z", "directory": tmp_path}
    sps.study(KEY, PLANE, SIZES, RUNS, levels=[(20, 2)], **options)
    found = sps.load_study(tmp_path)
    ours, theirs = (paths_of(PLANE, **x).covered.mean(0) for x in (METHODS[1], {"rival": each}))
    np.testing.assert_allclose(column(found, "joint_coverage", method="z", parameter=1), theirs)
    difference = column(found, "joint_coverage_difference", parameter=0)
    np.testing.assert_allclose(difference, ours - theirs, atol=1e-6)
    assert not len(column(found, "coverage_difference"))


def test_a_failure_blanks_its_cell_with_one_warning():
    failures = np.isnan(paths_of(rival=faulty).lower[:, 1]).sum()
    with pytest.warns(
        UserWarning, match=f"'faulty' gave NaN for {failures} of 3000.*n = 12"
    ) as seen:
        found = run(on_failure="nan", baseline="faulty")
    assert len(seen) == 1
    for name in ("coverage", "mean_width", "unbounded"):
        assert np.isnan(column(found, name, method="faulty")).tolist() == [False, True, False]
    assert np.isnan(column(found, "ever_missed", method="faulty")).tolist() == [False, True, True]
    assert np.isnan(column(found, "coverage_difference", m=2)).tolist() == [False, True, False]
    assert column(found, "failed", method="faulty", n=12) == np.float32(failures / RUNS)
    with warnings.catch_warnings(action="error"):
        run()


def test_asking_for_more_changes_no_other_row():
    options = {"levels": [(2, 1), (20, 2)], "rivals": {"t": t_interval}, "epsilon": 0.6}
    plain = pd.DataFrame(sps.study(KEY, SCALAR, SIZES, RUNS, delta=[0.1, 0.5], **options).columns())
    assert set(plain.statistic) == {"deviation", "width", "outer_width", "tail", "coverage"}
    assert len(plain.merge(pd.DataFrame(grid().columns()))) == len(plain)


def assert_close(study, other, tolerance=1e-6):
    tables = (pd.DataFrame(x.columns()) for x in (study, other))
    pd.testing.assert_frame_equal(*tables, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {"threads": 1},
        pytest.param({"memory_budget": 300_000}, marks=pytest.mark.slow),
        pytest.param({"mesh": 4}, marks=pytest.mark.slow),
    ],
)
def test_every_route_gives_the_same(options):
    if "mesh" in options:
        options = {"mesh": jax.make_mesh((options["mesh"],), ("devices",))}
    assert_close(run(**options), grid(), 1e-5)


@pytest.mark.slow
def test_the_route_of_an_accelerator():
    with as_if_called_on_a_gpu():
        assert_close(run(), grid(), 2 / RUNS)


@pytest.mark.slow
def test_windows_that_do_not_fit_leave_the_quantiles_to_the_traced_loop():
    options = {"levels": [(2, 1)], "effects": 0.3, "delta": [0.3, 0.4, 0.5, 0.6]}
    study = functools.partial(sps.study, KEY, SCALAR, range(1, 41), 20_000, **options)
    assert_close(study(memory_budget=2**20), study(), 1e-5)
    with pytest.raises(ValueError, match="too little for these statistics"):
        study(memory_budget=2**20, on_failure="drop")


def test_a_saved_study_gets_new_statistics_without_new_work(tmp_path):
    with pytest.warns(UserWarning, match="gave NaN"):
        run(directory=tmp_path, effects=(), statistics=(), baseline=None, on_failure="nan")
    written = {x: x.stat().st_mtime_ns for x in tmp_path.glob("pieces/*")}
    found = run(directory=tmp_path)
    assert {x: x.stat().st_mtime_ns for x in tmp_path.glob("pieces/*")} == written
    assert_close(found, grid())
    for copy in (sps.load_study(tmp_path), pickle.loads(pickle.dumps(found))):
        np.testing.assert_equal(copy.columns(), found.columns())
        assert (copy.effects, copy.baseline, copy.on_failure) == (tuple(EFFECTS), "t", "drop")


def asymptotic(key, y, phi, n):
    estimate = jnp.linalg.solve(phi.T @ phi, phi.T @ y)
    return sps.Ellipsoid(estimate, phi.T @ phi, stats.chi2.ppf(0.9, 2))


def first_fails(key, y, phi, n):
    fails = jnp.array([jax.random.uniform(key) < 0.25, False])
    return jnp.where(fails, jnp.nan, -jnp.abs(y[:2])), jnp.ones(2)


def ellipsoid_sizes(ellipsoids):
    squares = ellipsoids.radius[:, None] / np.linalg.eigvalsh(np.asarray(ellipsoids.shape, float))
    axes = np.sqrt(np.maximum(squares, 0))
    return {"outer_diameter": 2 * axes.max(1), "outer_volume": np.pi * axes.prod(1)}


@pytest.mark.slow
def test_ellipsoids_against_each_data_sets_own():
    rivals, count = {"chi2": asymptotic, "box": first_fails}, 1000
    options = {"rivals": rivals, "statistics": OUTER, "baseline": "chi2", "on_failure": "drop"}
    found = sps.study(KEY, PLANE, [40], count, levels=[(20, 2)], outer=True, effects=0.3, **options)

    @jax.vmap
    def both(j):
        p, y, phi = sps.draw(jax.random.fold_in(KEY, j), PLANE, 40, m=20, q=2)
        return sps.region(p, y, phi).ellipsoid(), asymptotic(None, y, phi, 40)

    for method, own in zip(
        ["sps", "chi2"], jax.device_get(jax.jit(both)(jnp.arange(count))), strict=True
    ):
        holds = np.einsum("ki,kij,kj->k", own.center, own.shape, own.center) <= own.radius
        np.testing.assert_allclose(
            column(found, "outer_coverage", method=method), holds.mean(), 1e-6
        )
        for name, sizes in ellipsoid_sizes(own).items():
            np.testing.assert_allclose(
                column(found, name, method=method), np.sort(sizes)[899], 2e-3
            )
    # The last is the rival's: its coverage is the ellipsoid's, and its widths are its box's.
    np.testing.assert_allclose(column(found, "coverage", method="chi2"), holds.mean(), 1e-6)
    assert_share(holds.mean(), 0.9, count)
    reach = np.sqrt(own.radius[:, None] * np.linalg.inv(own.shape).diagonal(0, 1, 2))
    np.testing.assert_allclose(
        column(found, "width", method="chi2"), 2 * np.sort(reach, 0)[899], 1e-4
    )
    power = (np.abs(own.center + 0.3) > reach).mean(0)
    np.testing.assert_allclose(column(found, "power", method="chi2"), power, 1e-6)

    assert_share(column(found, "failed", method="box"), np.array([0.25, 0]), count)
    assert column(found, "coverage", method="box").tolist() == [1, 1]
    assert not len(column(found, "outer_volume", method="box"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "ties"), [("lower", "random"), ("upper", "accept"), ("both", "accept")]
)
def test_sides_and_ties_are_those_of_interval(side, ties):
    coin, level, count = sps.Scenario(0.0, Rademacher()), {"m": 20, "q": 2, "ties": ties}, 500

    @jax.vmap
    def one(j):
        p, y, phi = sps.draw(jax.random.fold_in(KEY, j), coin, 12, **level)
        return sps.interval(p, y, phi, side=side), sps.indicator(p, 0.0, y, phi, side=side)

    expected, holds = jax.jit(one)(jnp.arange(count))
    paths = sps.simulate(KEY, coin, [12], count, side=side, **level)
    np.testing.assert_allclose([paths.lower[:, 0], paths.upper[:, 0]], expected[:2], atol=1e-6)
    np.testing.assert_array_equal(paths.covered[:, 0], holds)
    swept = sps.sweep(KEY, coin, [12], count, side=side, **level)
    found = sps.study(KEY, coin, [12], count, levels=[(20, 2)], side=side, ties=ties, effects=0)
    np.testing.assert_allclose(column(found, "power"), 1 - holds.mean(), 1e-5)
    np.testing.assert_allclose([swept.coverage, column(found, "coverage")], holds.mean(), 1e-6)
    with pytest.raises(ValueError, match="would not replay"):
        found.record()


@pytest.mark.slow
def test_a_rival_in_simulate_under_jit_vmap_and_grad():
    def mean_upper(reach):
        def rival(key, y, phi, n):
            return y.sum() / n - reach, y.sum() / n + reach**2

        return sps.simulate(KEY, SCALAR, SIZES, 8, rival=rival).upper.mean()

    slopes = jax.jit(jax.vmap(jax.grad(mean_upper)))(jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(slopes, [2, 6], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistics": ["bias"]}, "'bias'. Choose from.*mean_width"),
        ({"statistics": "power"}, "power needs effects="),
        ({"baseline": "z"}, r"Name one of \['t', 'faulty'\]"),
        ({"baseline": "t", "rivals": None}, "Add one"),
        ({"effects": [0.1, np.nan]}, "effects must be finite"),
        ({"effects": np.inf}, "effects must be finite"),
        ({"effects": np.linspace(0, 1, 10_000)}, "effects has 10,000 values.*at most 1,000"),
        ({"epsilon": np.linspace(1, 2, 1000), "memory_budget": 2**17}, "fewer values of epsilon"),
        ({"memory_budget": 1000}, "memory_budget is 1000 bytes"),  # A baseline takes a share of it.
        ({"on_failure": "skip"}, "on_failure"),
        ({"side": "left"}, "side"),
        ({"ties": "reject"}, "ties"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(options, message):
    with pytest.raises(ValueError, match=message):
        run(2 * 10**9, **options)


def test_what_a_vector_or_a_rival_cannot_do():
    with pytest.raises(ValueError, match="outer=True"):
        sps.study(KEY, PLANE, SIZES, 10**9, statistics=["outer_volume"])
    with pytest.raises(ValueError, match="scalar theta"):
        sps.study(KEY, PLANE, SIZES, 10**9, side="lower")
    with pytest.raises(TypeError, match="leave out m and q"):
        sps.simulate(KEY, SCALAR, SIZES, 10, m=2, q=1, rival=t_interval)
    with pytest.raises(TypeError, match="m and q"):
        sps.simulate(KEY, SCALAR, SIZES, 10)


def test_the_dataset_and_the_plots_hold_the_tables_numbers():
    expected = column(grid(), "power", m=20, n=12)
    dataset = grid().to_xarray().power.sel({"method": "sps", "m": 20, "q": 2, "n": 12})
    np.testing.assert_array_equal(dataset.sel(effect=EFFECTS).values.ravel(), expected)
    (ax,) = sps.plot.study(grid(), "power", against="effect", at=12)
    order = np.argsort(EFFECTS)
    np.testing.assert_array_equal(
        ax.lines[1].get_xydata().T, np.array([EFFECTS, expected])[:, order]
    )
    (ax,) = sps.plot.study(grid(), "power_difference", at=0.3)
    np.testing.assert_array_equal(
        ax.lines[1].get_ydata(), column(grid(), "power_difference", m=20, at=0.3)
    )
    assert list(ax.lines[-1].get_ydata()) == [0, 0] and "minus that of t" in ax.get_ylabel()
    for statistic in set(grid().columns()["statistic"]):
        assert sps.plot.study(grid(), statistic)[0].lines
        pyplot.close("all")
    with pytest.raises(ValueError, match="for a power"):
        sps.plot.study(grid(), "width", against="effect")

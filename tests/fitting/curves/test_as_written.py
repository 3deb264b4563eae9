"""The model that is fitted is the one that was given, on the x that SciPy would give it."""

import contextlib
import functools
import math
import pickle
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from scipy.optimize import curve_fit

import sps_jax as sps

X = np.linspace(1, 3, 30)
NOISE = np.sin(99 * X) / 10
Y, GROUP = 2 * X**2 + NOISE, np.arange(30) % 2
SLOPE = X**2 @ Y / (X**2 @ X**2)
FRAME = pd.DataFrame({"t": X, "g": GROUP, "kind": np.where(GROUP, "b", "a")}, index=range(5, 35))


def fit(f, x=X, y=Y, p0=(1.0,), **options):
    return sps.fit_curve(f, x, y, p0, **{"m": 20, "search": False} | options)


def is_on_host(f):
    return any("on the host" in note for note in f.notes)


class Config:
    power = 2


def guarded(x, a):
    try:
        return float(a) * x**2
    except TypeError:
        return a * x


def guarded_but_equal_at_the_start(x, a):
    try:
        return float(a) * x**2
    except TypeError:
        return x**2 + (a - 1) * x


@pytest.mark.parametrize(
    ("model", "on_host"),
    [
        (lambda x, a: a * x ** getattr(Config, "power", 1), False),
        (lambda x, a: a * x.at[0].add(0) ** 2, False),
        (guarded, True),
        (guarded_but_equal_at_the_start, True),
        (lambda x, a: a * x ** (2 if isinstance(x, np.ndarray) else 1), True),
    ],
)
def test_a_trace_is_used_only_if_f_agrees(model, on_host):
    f = fit(model)
    np.testing.assert_allclose(f.estimate, SLOPE)
    assert is_on_host(f) == on_host


T = np.linspace(0, 4, 40)
DECAY = 2 * np.exp(-T) + np.random.default_rng(0).normal(size=40) / 20


@pytest.mark.slow
def test_a_handler_that_agrees_at_the_start_and_the_estimate_is_not_the_model():
    def kinked(t, a, b):
        try:
            extra = max(b - 1.04, 0.0)
        except Exception:
            extra = 0.0
        return a * jnp.exp(-(b + 20 * extra) * t)

    def plain(t, a, b):
        return a * np.exp(-(b + 20 * max(b - 1.04, 0.0)) * t)

    points = np.c_[np.full(12, 2.03), np.linspace(1, 1.11, 12)]
    found, expected = (fit(f, T, DECAY, [1, 1]).region.contains(points) for f in (kinked, plain))
    np.testing.assert_array_equal(found, expected)
    assert found.any() and not found[points[:, 1] > 1.045].any()


def test_a_handler_that_drops_a_parameter_is_not_the_model():
    def root(t, a, b):
        try:
            rate = math.sqrt(b)
        except Exception:
            rate = 1.0
        return a * jnp.exp(-rate * t)

    expected = curve_fit(lambda t, a, b: a * np.exp(-np.sqrt(b) * t), T, DECAY)[0]
    np.testing.assert_allclose(fit(root, T, DECAY, None).estimate, expected, 1e-5)


@pytest.mark.parametrize(
    ("ask", "on_host"),
    [
        (float, True),
        (hash, True),  # Python's own TypeError.
        (lambda a: a.is_integer(), True),
        (lambda a: np.array_equal(a, 1), True),  # NumPy catches the error itself.
        (lambda a: any(n == 0 for n in (np.ndim(a), 1)), False),
        (lambda a: jnp.power(2.0, a), False),  # JAX asks for a concrete exponent first.
    ],
)
def test_any_error_that_is_caught_sends_f_to_the_host(ask, on_host):
    def model(x, a):
        with contextlib.suppress(Exception):
            ask(a)
        return a * x**2

    debugger = sys.gettrace()
    assert is_on_host(fit(model)) == on_host
    assert sys.gettrace() is debugger


@pytest.mark.slow
def test_a_handler_in_a_helper_is_seen_by_every_fit():
    @jax.jit
    def square(x):
        with contextlib.suppress(TypeError):
            float(x[0])
        return x**2

    assert [is_on_host(fit(lambda x, a: a * square(x))) for _ in range(2)] == [True, True]


def test_a_copy_is_used_only_if_f_agrees():
    class Forgetful:
        power = 1

        def __reduce__(self):
            return Forgetful, ()

    settings = Forgetful()
    settings.power = 2
    np.testing.assert_allclose(fit(lambda x, a: a * x**settings.power).estimate, SLOPE)


def test_a_random_model_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(RuntimeError, match="it is random"):
        fit(lambda x, a: a * x**2 + rng.normal())


def test_fits_that_agree_on_their_rows_keep_their_own_futures():
    for future in (1.0, 5.0):
        price = np.r_[X**2, np.full(10, future)]
        f = fit(lambda t, a, price=price: a * price[: len(t)])
        np.testing.assert_allclose(f.predict(np.arange(40.0)).estimate[-1], SLOPE * future)


def test_a_change_is_refused_on_the_host_too():
    settings = types.ModuleType("settings")
    settings.power = 2
    f = fit(lambda x, a: float(a) * x**settings.power)
    settings.power = 3
    with pytest.raises(RuntimeError, match="no longer computes"):
        f.predict([1.0])


MODELS = {
    "iloc": (FRAME.t, lambda x, a, b: a * (x - x.iloc[0]) ** 2 + b),
    "labels": (FRAME.t, lambda x, a, b: a * (x - x[7]) ** 2 + b),
    "attribute": (FRAME, lambda x, a, b: a * np.square(x.t) + b * np.float64(a)),
    "frame methods": (FRAME, lambda x, a, b: x[["t", "g"]].to_numpy() @ np.array([a, b])),
    "index": (FRAME, lambda x, a, b: np.array([a, b])[x["g"]] * x["t"] ** 2),
    "text": (FRAME, lambda x, a, b: np.where(x.kind == "a", a, b) * x.t**2),
    "polars": (pl.DataFrame(FRAME.to_dict("list")), lambda x, a, b: a * x["t"].to_numpy() + b),
    "a constant": ({"t": X, "power": 2}, lambda x, a, b: a * x["t"] ** x["power"] + b),
}


@pytest.mark.parametrize("name", MODELS)
def test_x_arrives_as_in_scipy(name):
    x, model = MODELS[name]
    f = fit(model, x, p0=[1, 1])
    np.testing.assert_allclose(f.estimate, curve_fit(model, x, Y, [1, 1])[0], 1e-5, 1e-6)
    np.testing.assert_allclose(f.predict(x).estimate, model(x, *f.estimate))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(f)).residuals, f.residuals)


def test_new_and_dropped_rows_keep_the_container():
    model, y = MODELS["text"][1], np.where(np.arange(30) == 3, np.nan, Y)
    f, kept = fit(model, FRAME, y, [1, 1], missing="drop"), ~np.isnan(y)
    np.testing.assert_allclose(f.estimate, curve_fit(model, FRAME[kept], y[kept])[0], 1e-6)
    new = {"t": [2.0, 0.5], "g": [0, 0], "kind": ["b", "a"]}
    np.testing.assert_allclose(f.predict(new).estimate, f.estimate[::-1] * [4, 0.25])

    f = fit(MODELS["iloc"][1], FRAME.t, p0=[1, 1])
    np.testing.assert_allclose(f.predict([1.0, 2.0]).estimate, [f.estimate[1], f.estimate.sum()])


def test_a_table_with_an_index_and_text_is_still_compiled():
    f = fit(lambda x, a, b: jnp.array([a, b])[x.g] * jnp.square(x.t), FRAME, p0=[1, 1])
    np.testing.assert_allclose(f.estimate, curve_fit(MODELS["index"][1], FRAME, Y)[0], 1e-6)
    np.testing.assert_allclose(f.predict({"t": [0.5], "g": [1]}).estimate, f.estimate[1] / 4)
    assert not is_on_host(f)


def test_integers_that_would_overflow_are_passed_as_floats():
    t = pd.Series(np.arange(30, dtype=np.int8))
    f = fit(lambda x, a: a * x**2, t, 2 * np.arange(30.0) ** 2 + NOISE)
    np.testing.assert_allclose(f.estimate, 2, 1e-3)
    assert "overflow" in f.notes[-1]


def test_a_column_that_is_needed_and_holds_text_is_named():
    frame = FRAME.assign(t=["n/a", *X[1:]])
    with pytest.raises(ValueError, match="Column 't' has 'n/a' in row 0"):
        fit(lambda x, a: a * np.exp(x["t"]), frame)


@pytest.mark.parametrize("xp", [np, jnp])
def test_two_curves_share_one_x(xp):
    def both(x, a, b):
        return xp.concatenate([a * x**2, a + b * x])

    y = np.r_[Y, 2 + 3 * X - NOISE]
    f, columns = fit(both, X, y, [1, 1]), np.c_[np.r_[X**2, X**0], np.r_[0 * X, X]]
    np.testing.assert_allclose(f.estimate, np.linalg.lstsq(columns, y)[0])
    a, b = f.estimate
    np.testing.assert_allclose(f.predict([2.0]).estimate, [4 * a, a + 2 * b])
    assert (f.n, is_on_host(f)) == (60, xp is np)
    assert sps.plot.fit(f).get_xlabel() == "row"
    pyplot.close("all")
    with pytest.raises(ValueError, match="no row of x to drop"):
        fit(both, X, np.r_[np.nan, y[1:]], [1, 1], missing="drop")


def decay(x, size=1.0, rate=1.0, floor=0.0):
    return size * np.exp(-rate * x) + floor


def passing_on(f):
    return functools.wraps(f)(lambda *args, **options: f(*args, **options))


class Model:
    @passing_on
    def method(self, x, size, rate):
        return decay(x, size, rate)


HELD = functools.wraps(decay)(lambda x, *free: decay(x, free[0], 1.3, free[1]))
SWAPPED = functools.wraps(decay)(lambda x, rate, size: decay(x, size, rate))


@pytest.mark.parametrize(
    ("model", "p0", "fixed", "expected"),
    [
        (decay, [2, 3], {"rate": 1.3}, {"size": 2, "floor": 3}),
        (decay, [2, 3, 4], {"rate": 1.3}, {"size": 2, "floor": 4}),
        (decay, [2], {"size": 1.3}, {"rate": 2}),
        (decay, [2, 3], None, {"size": 2, "rate": 3}),
        (lambda x, a, b, log=False: 0, [2, 3], {"b": 1}, {"a": 2}),
        (HELD, [2, 3], None, {"free0": 2, "free1": 3}),
        (passing_on(HELD), [2, 3], None, {"free0": 2, "free1": 3}),
        (SWAPPED, [2, 3], None, {"rate": 2, "size": 3}),
        (jax.jit(SWAPPED), [2, 3], None, {"rate": 2, "size": 3}),
        (jax.jit(decay), [2, 3], None, {"size": 2, "rate": 3}),
        (jax.checkpoint(decay), [2], None, {"size": 2}),
        (Model().method, [2, 3], None, {"size": 2, "rate": 3}),
    ],
)
def test_each_start_goes_to_its_parameter(model, p0, fixed, expected):
    for place, (name, start) in enumerate(expected.items()):
        upper = np.where(np.arange(len(expected)) == place, -9, np.inf)
        with pytest.raises(ValueError, match=f"p0 has {name} = {start}, outside"):
            fit(model, p0=p0, fixed=fixed, bounds=(-np.inf, upper))


def test_fits_on_threads_leave_the_warnings_as_they_were():
    fit(guarded)  # Imports may add filters.
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        estimates = list(pool.map(lambda _: fit(guarded).estimate, range(8)))
    np.testing.assert_allclose(estimates, SLOPE)
    assert warnings.filters == before

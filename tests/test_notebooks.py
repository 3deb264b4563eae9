"""A call answers for a caller's function as it is then, and its result stays as it was."""

import copy
import pickle
import subprocess
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

import sps_jax as sps
from sps_jax.distributions import Distribution, Normal

KEY, X = jax.random.key(0), np.linspace(1, 3, 30)
Y = 2 * X**2 + np.sin(99 * X)


def through_origin(column):
    return column @ Y / (column @ column)


@pytest.fixture
def compiled():
    """A list that grows each time that JAX compiles, or reads a program from disk."""
    events = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


CELLS = {
    "global": ("K = 1\nf = lambda x, a: a * x**K", "K = 2"),
    "closure": ("def make(k):\n return k, lambda x, a: a * x**k[0]\nK, f = make([1])", "K[0] = 2"),
    "array": ("K = np.ones(2)\nf = lambda x, a: a * x**jnp.asarray(K)[1]", "K[1] = 2"),
    "helper": ("g = lambda x: x\nf = lambda x, a: a * g(x)", "g = lambda x: x**2"),
    "jitted": ("K = 1\nf = jax.jit(lambda x, a: a * x**K)", "K = 2"),
    "settings": ("class S:\n k = 1\nf = lambda x, a: a * x**S.k", "S.k = 2"),
    "method": ("class M:\n k = 1\n def f(s, x, a):\n  return a * x**s.k\nf = M().f", "M.k = 2"),
    "object": (
        "class M:\n def __call__(s, x, a):\n  return a * x**s.k\nf = M()\nf.k = 1",
        "f.k = 2",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", CELLS)
def test_an_edited_cell_changes_the_next_fit_and_not_the_last(kind):
    names, fits = {"np": np, "jnp": jnp, "jax": jax, "__name__": "__main__"}, []
    for cell in CELLS[kind]:
        exec(cell, names)
        fits.append(sps.fit_curve(names["f"], X, Y, m=20))
    for power, f in enumerate(fits, 1):
        np.testing.assert_allclose(f.estimate, through_origin(X**power))
        np.testing.assert_allclose(f.predict([5.0]).estimate, f.estimate * 5**power)
        assert f.p_value(f.estimate) == 1


def test_a_change_that_could_not_be_copied_is_refused():
    lock = threading.Lock()
    f = sps.fit_curve(lambda x, a: a * x ** (3 + lock.locked()), X, Y, m=20, search=False)
    lock.acquire()
    with pytest.raises(RuntimeError, match="no longer computes what was fitted"):
        f.predict([1.0, 2.0])


@pytest.mark.slow
def test_a_fit_keeps_what_a_callback_reads():
    powers = [2]

    def model(x, a):
        return a * jax.pure_callback(lambda x: x ** powers[0], x, x)

    f = sps.fit_curve(model, X, Y, m=20, search=False)
    powers[0] = 4
    np.testing.assert_allclose(f.predict([1.0, 2.0]).estimate, f.estimate * [1, 4])


@pytest.mark.slow
def test_a_fit_sees_an_array_of_which_jax_holds_an_old_copy():
    power = np.ones(1)
    model = jax.jit(lambda x, a: a * x**power)
    model(X, 1.0)
    power *= 2
    f = sps.fit_curve(model, X, Y, m=20, search=False)
    np.testing.assert_allclose(f.estimate, through_origin(X**2))


@pytest.mark.slow
def test_a_formula_keeps_its_functions_or_says_that_it_could_not():
    copied, shared = [2], types.ModuleType("settings")
    shared.power = 1

    def power(x):
        return x ** (copied[0] * shared.power)

    f = sps.fit("y ~ 0 + power(x)", data={"x": X, "y": Y}, m=20)
    copied[0] = 3
    np.testing.assert_allclose(f.predict({"x": [5.0]}).estimate, 25 * through_origin(X**2))
    shared.power = 2
    with pytest.raises(RuntimeError, match="no longer gives the columns"):
        f.predict({"x": [5.0]})


@pytest.mark.slow
def test_an_unchanged_model_does_not_compile_again(compiled):
    sps.fit_curve(lambda x, a: a * x**2.5, X, Y, m=20)
    assert compiled
    compiled.clear()
    sps.fit_curve(lambda t, b: b * t**2.5, X + 1, 2 * Y, m=20)
    assert compiled == []


@pytest.mark.slow
def test_the_core_follows_a_changed_function():
    p, scale = sps.initialize(KEY, 30, m=20, q=1), [1.0]
    curve = sps.curve_region(p, Y, lambda theta: scale[0] * theta[0] * X**2)
    system = sps.system_region(
        p, Y, lambda t, y: y - scale[0] * t[0] * X**2, lambda t, w: scale[0] * t[0] * X**2 + w
    )
    for scale[0], expected in [(1.0, [True, False]), (10.0, [False, True])]:
        for region in (curve, system):
            assert region.contains([[2.0], [0.2]]).tolist() == expected


class Scaled(Distribution):
    factor = 1.0

    def sample(self, key, shape, dtype):
        return self.factor * jax.random.normal(key, shape, dtype)

    def laplace_complement(self, c):
        return Normal(self.factor).laplace_complement(c)


@pytest.mark.slow
@pytest.mark.parametrize(
    "size",
    [
        lambda x: sps.sweep(KEY, sps.Scenario(0.0, x), [9], 50, m=2, q=1).width,
        lambda x: sps.simulate(KEY, sps.Scenario(0.0, x), [9], 5, m=2, q=1).estimate,
        lambda x: sps.draw(KEY, sps.Scenario(0.0, x), 9, m=2, q=1)[1],
        lambda x: 1 / sps.bounds.unbounded(1.0, x, m=2, q=1).radius(0.1, 99),
    ],
    ids=["sweep", "simulate", "draw", "bound"],
)
def test_a_changed_distribution_changes_the_result(size, monkeypatch, compiled):
    before = size(Scaled())
    compiled.clear()
    size(Scaled())
    assert compiled == []
    monkeypatch.setattr(Scaled, "factor", 10.0)
    np.testing.assert_allclose(size(Scaled()), 10 * before, rtol=1e-4)


@pytest.mark.slow
def test_results_load_in_a_new_process(tmp_path, shared_programs):
    class Local(Distribution):
        scale: float

        def sample(self, key, shape, dtype):
            return self.scale * jax.random.normal(key, shape, dtype)

    frame = pd.DataFrame({"x": X, "y": Y + 1e6, "band": pd.cut(X, 2)})

    def square(x):
        return x**2

    fits = [
        (sps.fit("y ~ square(x) + band", data=frame, marginal=True), frame[:3]),
        (sps.fit(Y, loss="absolute"), None),
        (sps.fit_curve(lambda x, a: a * square(x) + 1e6, X, frame.y, m=20), [4.0]),
        (sps.fit_system(Y, np.sin(X**3), na=1, nb=1, m=20), None),
    ]
    cases = [(f, new, f.summary(), f.predict(new), f.p_value(f.upper)) for f, new in fits]
    record = sps.record_sweep(KEY, sps.Scenario(0.0, Local(2.0)), [9], 50, m=2, q=1)
    (tmp_path / "f").write_bytes(pickle.dumps((cases, record)))
    script = """
import pickle, sys, numpy as np
cases, record = pickle.load(open(sys.argv[1], "rb"))
import sps_jax as sps
for f, new, summary, band, p_value in cases:
    assert (f.summary(), f.p_value(f.upper)) == (summary, p_value)
    np.testing.assert_allclose(f.predict(new), band, rtol=1e-12)
assert sps.replay(record).matches
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "f"], check=True)


def test_a_model_that_cannot_be_pickled_says_why():
    lock = threading.Lock()
    f = sps.fit_curve(lambda x, a: a * x ** (1 + lock.locked()), X, Y, m=20)
    with pytest.raises(pickle.PicklingError, match=r"its model f.*lock"):
        pickle.dumps(f)
    assert copy.deepcopy(f).upper == f.upper


@pytest.mark.slow
def test_a_sweep_stays_on_its_keys_device():
    device = jax.devices()[2]
    found = sps.sweep(jax.device_put(KEY, device), sps.Scenario(0.0, Normal()), [9], 50, m=2, q=1)
    assert all(x.devices() == {device} for x in found)


@pytest.mark.slow
def test_editing_the_sizes_or_the_trajectories_compiles_nothing(caplog):
    scenario = sps.Scenario(1.0, Normal())
    sps.record_sweep(KEY, scenario, range(3, 200), 1000, m=6, q=1)
    with jax.log_compiles():
        for sizes, count in [(range(3, 401), 2000), ([10, 100, 30], 50), (range(9, 900, 7), 1)]:
            found = sps.sweep(KEY, scenario, sizes, count, m=6, q=1)
            assert found.sample_sizes.tolist() == list(sizes)
    assert "Finished XLA compilation" not in caplog.text
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1.0)
    assert "Finished XLA compilation" in caplog.text


def test_a_fit_keeps_a_librarys_object():
    spline = interpolate.make_interp_spline(X, X**2)
    f = sps.fit_curve(lambda x, a: float(a) * spline(x), X, Y, m=20, search=False)
    spline.c *= 2
    np.testing.assert_allclose(f.predict([2.0]).estimate, 4 * through_origin(X**2))

"""A fingerprint follows what a function computes now, and nothing else."""

import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sps_jax as sps
from sps_jax.callables import Fingerprint, Traced, fingerprint
from sps_jax.kernels.sharding import bounded_program

X = np.ones(3, np.float32)
HELPER = "K = 1.0\ndef g(x):\n return K * x\ndef step(last, x):\n return last, K * x\n"
USES = {
    "direct": "f = lambda x: g(x)",
    "scan": "f = lambda x: jax.lax.scan(step, 0.0, x)[1]",
    "checkpoint": "f = lambda x: jax.checkpoint(g)(x)",
    "cond": "f = lambda x: jax.lax.cond(x[0] > 0, g, jnp.sin, x)",
    "jit": "f = jax.jit(g)",
    "custom_jvp": "f = jax.custom_jvp(jax.jit(g))\nf.defjvps(lambda t, *_: t)",
}


def notebook(cell):
    names = {"jax": jax, "jnp": jnp, "np": np, "__name__": "__main__"}
    exec(cell, names)
    return names


def run(f):
    """f(X), as a process draws it."""
    process = sps.Process(0.0, lambda key, n: (f(jnp.ones(n)), jnp.ones(n)))
    return sps.draw(jax.random.key(0), process, 3, m=2, q=1)[1]


@pytest.fixture(autouse=True)
def _caches_are_left_alone(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("JAX's caches were cleared."))


@pytest.mark.parametrize("use", USES)
def test_an_edit_shows_through_any_helper(use):
    names = notebook(HELPER + USES[use])
    before = fingerprint(names["f"], X)
    assert fingerprint(names["f"], X) == before
    np.testing.assert_array_equal(run(names["f"]), X)
    names["K"] = 2.0
    np.testing.assert_array_equal(run(names["f"]), 2 * X)
    edited = notebook(HELPER.replace("1.0", "2.0") + USES[use])
    assert before != fingerprint(names["f"], X) == fingerprint(edited["f"], X)


# The first cell, what a scan's body reads there, and an edit that takes that from 1 to 2.
EDITS = {
    "inner helper": ("g = lambda: 1", "g()", "g = lambda: 2"),
    "sign": ("g = lambda: -1", "-g()", "g = lambda: -2"),
    "key of a dictionary": ("d = {'a': 2}", "d.get('b', 1)", "d['b'] = d.pop('a')"),
    "which of two": ("a, b = [1], [2]\nc = a", "c[0] + 0 * a[0] * b[0]", "c = b"),
    "library's function": ("import math\ng = math.floor", "g(1.5)", "g = math.ceil"),
    "library's setting": ("import this_library", "this_library.K", "this_library.K = 2"),
    "globals": ("K = 1", "globals()['K']", "K = 2"),
    "globals by a name": ("K, name = 1, 'K'", "globals().get(name)", "K = 2"),
    "file": ("file.write_text('1')", "int(file.read_text())", "file.write_text('2')"),
    "deep in a library": ("import this_library", "this_library.read()", "this_library.K = 2"),
    "class": ("class C:\n k = 1", "getattr(C, 'k')", "C.k = 2"),
    "buffer": ("import array\nw = array.array('i', [1])", "w[0]", "w[0] = 2"),
    "series": ("import pandas\nw = pandas.Series([1.0])", "w.iloc[0]", "w.iloc[0] = 2"),
    "lock": ("import threading\nw = threading.Lock()", "(1 + w.locked())", "w.acquire()"),
    "JAX array": ("w = jnp.ones(())", "w", "w = 2 * w"),
    "float32 array": ("w = np.ones(1, 'f')", "jnp.asarray(w)[0]", "w *= 2"),
    "float64 array": ("w = np.ones(1)", "jnp.asarray(w)[0]", "w *= 2"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_any_edit_shows_in_the_body_of_a_scan(edit, monkeypatch, tmp_path):
    library = types.ModuleType("this_library")
    vars(library).update(K=1, __file__=np.__file__)
    exec("def read(): return K", vars(library))
    monkeypatch.setitem(sys.modules, "this_library", library)
    first, read, second = EDITS[edit]
    first = f"import pathlib\nfile = pathlib.Path({str(tmp_path / 'k')!r})\n{first}"
    names = notebook(f"{first}\ndef step(last, x):\n return last, {read} * x\n{USES['scan']}")
    np.testing.assert_array_equal(run(names["f"]), X)
    exec(second, names)
    np.testing.assert_array_equal(run(names["f"]), 2 * X)


def test_a_function_without_helpers_is_traced_once(capsys):
    """JAX would keep a second trace, in a new context, for good."""
    fingerprint(lambda x: print("traced") or jnp.sort(x), X)
    assert capsys.readouterr().out == "traced\n"


def test_a_distribution_and_a_process_follow_a_file_that_a_helper_reads(tmp_path):
    file = tmp_path / "scale"

    @jax.jit
    def scaled(x):
        return float(file.read_text()) * x

    class Noise(sps.distributions.Distribution):
        def sample(self, key, shape, dtype):
            return scaled(jnp.ones(shape, dtype))

    process = sps.Process(0.0, lambda key, n: (scaled(jnp.ones(n)), jnp.ones(n)))
    for scale in (1, 2, 1):
        file.write_text(str(scale))
        for source in (sps.Scenario(0.0, Noise()), process):
            np.testing.assert_array_equal(
                sps.draw(jax.random.key(0), source, 5, m=2, q=1)[1], scale
            )


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_an_array_may_go_back_to_its_first_values(dtype):
    names = notebook("g = jax.jit(lambda x: x * w)\ndraw = lambda key, n: (g(jnp.ones(n)), w)")
    anew = f"w = np.ones(5, {dtype!r})"
    for cell, expected in [(anew, 1), ("w *= 2", 2), (anew, 1), ("w *= 4", 4), ("w /= 4", 1)]:
        exec(cell, names)
        _, y, _ = sps.draw(jax.random.key(0), sps.Process(0.0, names["draw"]), 5, m=2, q=1)
        np.testing.assert_array_equal(y, expected)


READERS = {
    "global": "f = lambda x: x * weights",
    "jit": "f = jax.jit(lambda x: x * weights)",
    "scan": "g = lambda c, _: (c * weights, None)\nf = lambda x: jax.lax.scan(g, x, length=1)[0]",
    "Partial": "f = jax.tree_util.Partial(jnp.multiply, weights)",
    "default": "def f(x, w=weights): return x * w",
    "module": "import sys\nm = type(sys)('mine')\nm.w, m.k = weights, 1\n"
    "g = lambda: getattr(m, 'w')\nf = lambda x: m.k * x * g()",
    "class": "class C:\n w = weights\n def f(self, x): return x * self.w\nf = C().f",
    "instance": "class C:\n def __init__(self): self.w = weights\nc = C()\nf = lambda x: x * c.w",
    "library's object": "import argparse\nbox = argparse.Namespace(w=weights)\n"
    "f = lambda x: x * box.w",
    "behind what refuses": "import weakref\nclass C:\n def __reduce__(self): raise OSError\n"
    "held = [C(), weakref.proxy(C()), np.ma.ones(3), weights]\nf = lambda x: x * held[-1]",
}


@pytest.mark.parametrize("weights", ["np.ones(3)", "np.array(1.0)", "np.ones(3, int)"])
@pytest.mark.parametrize("reader", READERS)
def test_an_old_copy_of_an_array_is_never_used(reader, weights):
    names = notebook(f"weights = {weights}\n{READERS[reader]}")
    holder = jax.make_jaxpr(lambda: names["weights"])()
    run(names["f"])
    names["weights"] *= 2
    np.testing.assert_array_equal(run(names["f"]), 2 * X)
    assert np.all(jax.core.eval_jaxpr(holder.jaxpr, holder.consts)[0] == 1)


@pytest.mark.parametrize(
    "cell",
    [
        "class C:\n def __reduce__(self): raise OSError\n"
        "box = C()\nbox.w = w\nf = jax.jit(lambda x: x * box.w)",
        "K = 3\nf = jax.jit(lambda x: x * w * globals().get('K', 1))",
    ],
)
def test_an_edited_array_whose_holder_cannot_be_copied_is_refused(cell):
    names = notebook(f"w = np.ones(3)\n{cell}")
    run(names["f"])
    names["w"] *= 2
    with pytest.raises(ValueError, match="edited in place"):
        run(names["f"])


def test_a_helper_with_randomness_of_its_own_is_refused_at_every_call():
    names = notebook(
        "step = lambda last, _: (last, np.random.normal())\n"
        "draw = lambda key, n: (jax.lax.scan(step, 0.0, length=n)[1], jnp.ones(n))"
    )
    for _ in range(2):
        with pytest.raises(ValueError, match="randomness or state of its own"):
            sps.draw(jax.random.key(0), sps.Process(0.0, names["draw"]), 5, m=2, q=1)


def test_the_loops_of_jax_itself_are_never_taken_for_edits():
    def draw(key):
        values = jax.random.t(key, 3.0, (4,)) + jax.random.poisson(key, 2.0, (4,))
        return jax.lax.scan(lambda last, x: (last + x, last), 0.0, jnp.sort(values))

    assert fingerprint(draw, jax.random.key(0)) == fingerprint(draw, jax.random.key(1))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_one_entry_of_a_large_constant_counts(wrap):
    def of(table):
        return fingerprint(wrap(lambda x: x[0] * jnp.asarray(table)), X)

    table = np.zeros(5000, np.float32)
    assert of(table) == of(table.copy()) != of(np.where(np.arange(5000) == 2500, 1e-30, table))


def test_a_callback_is_never_taken_for_another():
    cell = "K = {}\nf = lambda x: jax.pure_callback(lambda v: K * v, x, x)"
    for k in (1, 2):
        np.testing.assert_array_equal(run(notebook(cell.format(k))["f"]), k * X)


@pytest.mark.slow
def test_digests_and_edits_in_new_processes():
    script = f"""
import copy, pickle, jax, jax.numpy as jnp, numpy as np, sps_jax as sps
from sps_jax.callables import fingerprint
for use in {list(USES.values())!r}:
    exec({HELPER!r} + use)
    noisy = lambda x: f(x) * np.arange(3) + jax.random.gamma(jax.random.key(0), 2.0)
    print(fingerprint(noisy, np.ones(3, "f")).digest.hex())
if __import__("sys").argv[1] == "1":
    class Scanned(sps.distributions.Distribution):
        def sample(self, key, shape, dtype):
            return jax.lax.scan(step, 0.0, jax.random.normal(key, shape, dtype))[1]
    scenario = sps.Scenario(0.0, Scanned())
    run = lambda: sps.record_sweep(jax.random.key(0), scenario, [9], 50, m=2, q=1)
    before = copy.deepcopy(pickle.loads(pickle.dumps(run())))
    K = 10.0
    np.testing.assert_allclose(run().sweep.width, 10 * before.sweep.width, rtol=1e-4)
"""
    first, second = (
        subprocess.run([sys.executable, "-c", script, x], check=True, stdout=subprocess.PIPE).stdout
        for x in "01"
    )
    assert first == second
    assert len(first.split()) == len(USES)


def _root(shift):
    def solve(x):
        return jax.lax.custom_root(lambda z: z - x, x, lambda f, z: z + shift(), lambda g, y: y)

    return solve


TABLE = np.zeros(5000, np.float32)
PAIRS = {
    "searchsorted": lambda i: lambda x: jnp.searchsorted(x, x, side=("left", "right")[i]),
    "digitize": lambda i: lambda x: jnp.digitize(x, x, right=bool(i)),
    "custom_root": lambda i: _root(lambda: float(i)),
    "a large constant in it": lambda i: _root(
        lambda: jnp.asarray(np.where(np.arange(5000) == 2500, i, TABLE)).sum()
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_an_operation_that_is_kept_whole_is_told_apart(name):
    first, same, other = (fingerprint(PAIRS[name](i), X) for i in (0, 0, 1))
    assert first == same != other


def test_what_can_be_neither_read_nor_lowered_is_never_taken_for_another():
    unknown = jax.extend.core.Primitive("unknown")
    unknown.def_abstract_eval(lambda x, rule: x)
    first, again = (fingerprint(lambda x: unknown.bind(x, rule=abs), X) for _ in range(2))
    assert first != again


def test_only_the_latest_programs_are_kept():
    traces = []

    @bounded_program
    def run(function):
        traces.append(function.func.mark)
        return function()

    marks = [Fingerprint(bytes([i])) for i in range(30)]
    for mark in [*marks, marks[-1], marks[0]]:
        run(jax.tree_util.Partial(Traced(lambda: 0, mark)))
    assert traces == [*marks, marks[0]]

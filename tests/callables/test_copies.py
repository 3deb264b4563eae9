"""Snapshots and pickles compute what the original did, and leave the original alone."""

import pickle

import numpy as np
import pytest

import sps_jax as sps

X = np.linspace(1, 3, 30)

# Each f gives K, which is 2.
CELLS = {
    "getattr": "class C:\n k = 1\nf = lambda: getattr(C, 'k', 0) * K",
    "identity": "class A: pass\nkind = A\nf = lambda: K if kind is A else 0",
    "isinstance": "class A: pass\na = A()\nf = lambda: K * isinstance(a, A)",
    "key": "class A: pass\na = A()\nd = {a: 1}\nf = lambda: d.get(a, 0) * K",
    "sentinel": "a = object()\nd = {a: 1}\nf = lambda: d.get(a, 0) * K",
    "enum": "import enum\nE = enum.Enum('E', 'A B')\ne = E.B\nf = lambda: K * (e is E.B)",
    "abc": (
        "import abc\nclass B(abc.ABC):\n @abc.abstractmethod\n def __call__(s): ...\n"
        "class M(B):\n def __call__(s):\n  return K\nf = M()"
    ),
    "super": (
        "class B:\n @property\n def k(s):\n  return K\n"
        "class M(B):\n def __call__(s):\n  return super().k\nf = M()"
    ),
    "dataclass": (
        "import dataclasses\n@dataclasses.dataclass(frozen=True, slots=True)\n"
        "class M:\n k: int\n def __call__(s):\n  return s.k * K\nf = M(1)"
    ),
    "equinox": (
        "import equinox\nclass M(equinox.Module):\n k: int\n"
        " def g(s):\n  return s.k\n def __call__(s):\n  return s.g() * K\nf = M(1)"
    ),
    "vectorize": "import numpy\ng = numpy.vectorize(lambda x: x * K)\nf = lambda: g(1)",
}


@pytest.mark.parametrize("kind", CELLS)
def test_a_copy_keeps_its_value_and_the_original_follows_edits(kind):
    names = {"__name__": "__main__", "K": 2}
    exec(CELLS[kind], names)
    f = names["f"]
    fit = sps.fit_curve(lambda x, a: float(a) * f() * x, X, X + np.sin(99 * X), m=20, search=False)
    loaded = pickle.loads(pickle.dumps(fit))
    names["K"] = 3
    for result in (fit, loaded):
        np.testing.assert_allclose(result.predict([1.0]).estimate, 2 * fit.estimate)
    assert f() == 3


def test_arrays_are_copied_and_memory_maps_are_not(tmp_path):
    mapped, plain = np.memmap(tmp_path / "table", float, "w+", shape=100), np.ones(100)
    mapped[:] = 1

    def fit(array):
        y = X + np.sin(99 * X)
        return sps.fit_curve(lambda x, a: float(a) * array[-1] * x, X, y, m=20, search=False)

    copied, *shared = map(fit, [plain, mapped, np.asarray(mapped)[5:]])
    plain[:] = mapped[:] = 2
    np.testing.assert_allclose(copied.predict([1.0]).estimate, copied.estimate)
    for result in shared:
        with pytest.raises(RuntimeError, match="no longer computes what was fitted"):
            result.predict([1.0])

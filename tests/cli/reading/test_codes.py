"""Numbers that stand for a missing value are refused, and honest columns read."""

import re

import numpy as np
import pytest

from tables import read

HONEST = {
    "gas": lambda g, n: g.gamma(2, 1, n).round(1),
    "sensor": lambda g, n: g.uniform(2, 340, n).round(),
    "temperature": lambda g, n: g.normal(0, 8, n).round(1),
    "yes or no": lambda g, n: g.integers(0, 2, n),
    "signs": lambda g, n: g.choice([-1, 1], n),
    "ratings": lambda g, n: g.choice([1, 2, 3, 4, 5], n, p=[0.1, 0.02, 0.03, 0.15, 0.7]),
    "scores": lambda g, n: g.normal(70, 15, n).clip(0, 100).round(),
    "counts": lambda g, n: g.poisson(1, n),
    "counts with a long tail": lambda g, n: g.zipf(1.8, n),
    "mostly zero": lambda g, n: (g.random(n) < 0.3) * g.normal(500, 20, n).round(2),
    "capped": lambda g, n: g.lognormal(0, 1, n).clip(0, 3).round(2),
    "half the limit": lambda g, n: np.where((x := g.normal(50, 10, n)) < 45, 22.5, x).round(1),
    "doses": lambda g, n: g.choice([0, 1, 10, 100, 1000], n),
}


def write(path, values):
    np.savetxt(path, values, "%.10g", header="y", comments="")
    return str(path)


@pytest.mark.parametrize("kind", HONEST)
def test_honest_columns_read(kind, tmp_path):
    for n in (20, 40, 80, 300):
        values = HONEST[kind](np.random.default_rng(n), n)
        table = read(write(tmp_path / "f", values), ["y"])
        np.testing.assert_array_equal(table.columns["y"], values)


@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        ("gas", [-200] * 33),
        ("gas", [-200, -200, -300, -300]),
        ("gas", [50] * 5),
        ("gas", [-99.99]),
        ("gas", [-1e30]),
        ("sensor", [-200] * 33),
        ("temperature", [-200, -200, 200, 200]),
        ("scores", [999]),
        ("yes or no", [-9, -9]),
        ("ratings", [97, 97, 98, 98, 99, 99]),
    ],
)
def test_the_messages_lead_to_every_code(kind, codes, tmp_path):
    values = np.insert(HONEST[kind](np.random.default_rng(0), 300).astype(float), 100, codes)
    path, found = write(tmp_path / "f", values), []
    for _ in set(codes):
        with pytest.raises(ValueError, match="far from its other values") as refusal:
            read(path, ["y"], na=found, missing="drop")
        found.append(re.search(r"--na (\S+)", str(refusal.value))[1])
    dropped = read(path, ["y"], na=found, missing="drop").columns["y"]
    np.testing.assert_array_equal(dropped, np.where(np.isin(values, codes), np.nan, values))
    kept = read(path, ["y"], keep=found).columns["y"]
    np.testing.assert_array_equal(kept, values)


@pytest.mark.parametrize("code", [-200, -1e30])
def test_both_flags_work_as_printed(code, run, tmp_path):
    values = np.insert(HONEST["gas"](np.random.default_rng(0), 10), 4, [code, code])
    error = run(path := write(tmp_path / "f", values), "--y y", status=1)[1]
    assert "2 row(s), from line 6" in error
    keep, drop = re.findall(r"pass (.*?)\.(?:\s|$)", error)
    assert run(path, f"--y y {keep}")[0]["estimate"] == pytest.approx([values.mean()])
    assert run(path, f"--y y {drop}")[0]["estimate"] == pytest.approx([values[values > 0].mean()])


def test_a_level_of_a_category_is_no_code(tmp_path):
    path = write(tmp_path / "f", [1, 2, 99, 3, 99, 1, 2, 3])
    assert read(path, formula="y ~ C(y)").columns["y"][2] == 99

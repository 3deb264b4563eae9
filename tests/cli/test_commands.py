import io
import json
import subprocess
import sys
from importlib import resources

import numpy as np
import pandas as pd
import pytest
import tqdm

import sps_jax as sps

from command_line import main

HUBBLE = resources.files("sps_jax") / "data" / "hubble.csv"
PILOT = ["plan", "--epsilon", "1", "--design", HUBBLE, "--x", "distance"]
SWEEP = ["sweep", "--m", "2", "--q", "1", "--sizes", "3:9:3,40", "--trajectories", "50"]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_fit_from_standard_input(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(HUBBLE.read_bytes())))
    flags = "--y Velocity --x distance --intercept --confidence 0.9 --seed 3 --blocks 2"
    assert main(["fit", "-", *flags.split(), "--json", "--plot", "f.png", "--csv", "f.csv"]) == 0
    table = pd.read_csv(HUBBLE)
    expected = sps.fit(
        table.velocity, table.distance, intercept=True, confidence=0.9, key=3, blocks=2
    )
    assert json.loads(capsys.readouterr().out) == expected.to_dict()
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(pd.read_csv("f.csv").upper, expected.upper)


@pytest.mark.slow
@pytest.mark.parametrize("is_terminal", [False, True])
def test_unasked_bars_go_only_to_a_terminal(is_terminal, capsys, monkeypatch):
    start = tqdm.tqdm.__init__
    monkeypatch.setattr(tqdm.tqdm, "__init__", lambda *x, **k: start(*x, **k | {"delay": 0}))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    assert main([*SWEEP, "--noise", "student-t:3", "--out", "run"]) == 0
    distance, velocity = sps.datasets.hubble()
    sps.fit(velocity, distance, intercept=True, marginal=True)
    sps.fit_curve(lambda x, a, b: a * np.asarray(x) + b, distance, velocity, m=20)
    written = capsys.readouterr().err
    assert [x in written for x in ("sweep", "tiles", "search")] == [is_terminal] * 3


@pytest.mark.slow
def test_sweep_then_replay(capsys, tmp_path):
    assert main([*SWEEP, "--noise", "student-t:3", "--out", "run"]) == 0
    assert capsys.readouterr().err == ""
    assert sorted(x.name for x in tmp_path.iterdir()) == ["run.csv", "run.npz", "run.png"]
    record = sps.load("run.npz")
    np.testing.assert_allclose(pd.read_csv("run.csv").width, record.sweep.width, rtol=1e-6)
    assert main(["replay", "run.npz"]) == 0
    record.sweep.width[-1] *= 1.01
    sps.save("run.npz", record)
    assert main(["replay", "run.npz"]) == 1
    assert "at n = 40, width" in capsys.readouterr().out


@pytest.mark.slow
def test_reproduce(capsys, tmp_path):
    assert main(["reproduce", "--out", "out"]) == 0
    assert len(list((tmp_path / "out").iterdir())) == 15
    for name, size in [("constant", 0.0798), ("gaussian", 0.0799), ("bounded", 0.077)]:
        table = pd.read_csv(f"out/{name}.csv")
        assert table.deviation.iloc[-1] == pytest.approx(size, rel=4 * 0.9 / 1000**0.5)
        for field in {"deviation", "outer_width"} & {
            x.removesuffix("_bound") for x in table.filter(like="_bound")
        }:
            assert (table[field] < table[f"{field}_sharp"]).all()
            assert (table[field] < table[f"{field}_bound"]).all()
    tails = pd.read_csv("out/tails.csv")
    assert tails.probability.iloc[-1] < 1e-11
    assert (tails.probability < tails.large_deviation).all()
    assert (tails.large_deviation <= tails.sharp).all() and (tails.sharp <= tails.published).all()
    assert "423.94" in capsys.readouterr().out.splitlines()[-1]


def test_ctrl_c_leaves_nothing(monkeypatch, tmp_path, capsys):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(sps, "record_sweep", interrupt)
    assert main(SWEEP) == 130
    assert capsys.readouterr().err == "sps-jax: interrupted\n"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "--y", "v"], "absent.csv: No such file"),
        (["fit", HUBBLE, "--formula", "1 ~ 1"], "names no column"),
        (["fit", HUBBLE, "--y", "speed"], "'distance', 'velocity'"),
        (["fit", HUBBLE, "--y", "2", "--header-line", "1", "--confidence", "95"], "0.95"),
        (["fit", HUBBLE, "--y", "velocity", "--plot", "f.bmp"], ".png"),
        (["fit", HUBBLE, "--y", "velocity", "--csv", HUBBLE], "is the data file"),
        ([*SWEEP, "--trajectories", 10**9, "--out", "absent/run"], "Cannot write"),
        (["sweep", "--m", "20"], "together"),
        (["sweep", "--noise", "normal:-1"], "--noise normal:-1"),
        (["sweep", "--noise", "gamma"], "no distribution"),
        (["sweep", "--sizes", "9:3"], "--sizes"),
        (["replay", HUBBLE], "not a sweep"),
        (["plan", "--epsilon", "-1"], "epsilon"),
        (["plan", "--epsilon", "1", "--in-order"], "--design and --y"),
        ([*PILOT, "--y", "velocity", "--noise", "normal:1"], "Leave out --noise"),
        ([*PILOT, "--regressor", "normal:100"], "Leave out --regressor"),
    ],
)
def test_errors_are_one_line(arguments, message, capsys):
    assert main([str(x) for x in arguments]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["fit", "--help"]])
def test_help_does_not_import_jax(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "sps_jax", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "sps-jax" in done.stdout
    assert not {"jax", "numpy"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}

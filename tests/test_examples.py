"""The README, the docs, the notebook and the scripts run as written."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import jax
import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib import pyplot

import sps_jax as sps
from sps_jax.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = ["paper_parabolas", "paper_sweeps", "cluster", "arx"]
SCRIPTS += sorted(path.stem for path in (ROOT / "experiments").glob("study_*.py"))


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    shutil.copytree(Path(sps.__file__).parent / "data", tmp_path / "sps_jax" / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    cache = jax.config.jax_compilation_cache_dir
    yield
    pyplot.close("all")
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_compilation_cache_dir", cache)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, capsys):
    """Python blocks and sps-jax commands run, and text blocks are their output."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(block, names)
        elif language == "text":
            assert block in capsys.readouterr().out
        else:
            for command in re.findall(r"^sps-jax (?!reproduce)(.*)", block, re.M):
                assert main(shlex.split(command, comments=True)) == 0


@pytest.mark.slow
def test_notebook(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "experiments" / "tour.ipynb", as_version=4)
    nbclient.execute(notebook, timeout=300)
    shown = [
        kind
        for cell in notebook.cells
        for x in cell.get("outputs", [])
        for kind in x.get("data", {})
    ]
    assert shown.count("text/html") == 3
    assert shown.count("image/png") == 5


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS)
def test_script(script, tmp_path, monkeypatch):
    monkeypatch.setenv("RUNS", "200")  # The studies, at a small size.
    with jax.numpy_rank_promotion("allow"):
        runpy.run_path(str(ROOT / "experiments" / f"{script}.py"))
    assert [*tmp_path.glob("*.png"), *tmp_path.glob("*.npz")]


def test_the_benchmarks_numpy_peer_computes_the_same_sweep():
    theirs = runpy.run_path(str(ROOT / "experiments" / "peers.py"))["numpy_sweep"](4000, 40, 10, 2)
    scenario = sps.Scenario(0.0, sps.distributions.Uniform(1.0))
    ours = sps.sweep(jax.random.key(0), scenario, range(3, 41), 4000, m=10, q=2, pinned=True)
    np.testing.assert_allclose(theirs, ours[1:], rtol=4 * 0.9 * (2 / 4000) ** 0.5)

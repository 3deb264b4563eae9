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

from command_line import main
from reference import assert_share

ROOT = Path(__file__).parent.parent
MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES = [x for x in MANUAL if re.search(r"^(```python|sps-jax )", x.read_text("utf-8"), re.M)]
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
    blocks, examples = re.findall(r"```(\w+)\n(.*?)```", text, re.S), 0
    assert 2 * len(blocks) == text.count("```")  # A block without a language would not be run.
    for language, block in blocks:
        if language == "python":
            exec(block, names)
            examples += 1
        elif language == "text":
            assert block in capsys.readouterr().out
        else:
            for command in re.findall(r"^sps-jax (?!reproduce)(.*)", block, re.M):
                assert main(shlex.split(command, comments=True)) == 0
                examples += 1
    assert examples


@pytest.mark.slow
def test_notebook(monkeypatch, shared_programs):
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


# For each script, a pattern for numbers that it prints, what theory says that they are, and the
# most that they may differ.
CLAIMS = {
    "arx": (r"SPS region: covers (\S+)%", 90, 4 * 0.3),
    "cluster": (r"deviation (\S+) at", 0.11, 0.02),
    "paper_parabolas": (r"(?m)^interval +(\S+)", 5, 2),
    "paper_sweeps": (r"(?:constant|gaussian): deviation (\S+)", 0.0798, 4 * 0.9 * 0.08 / 1000**0.5),
    "study_closed_loop": (r"anytime, told nothing +(\S+)", 0, 5),
    "study_exponent": (r"(\S+) ± ", 2 / 3, 0.1),
    "study_looks": (r"anytime +(\S+)", 0, 5),  # Five looks use little of its risk.
    "study_several": (r"d = 2 +(\S+)", -0.5, 0.2),
    "study_stopping": (r"median n of (\d+)", 8 + (1.96 * 1.68 / 0.4) ** 2, 8),
    "study_tightness": (r"constant, \(2, 1\) +(\S+)", 1.4, 4 * 0.9 * 1.4 / 200**0.5),
}
# For coverages of 95 %: the pattern, the runs of each, and how many have data of their own.
COVERAGES = {
    "study_assumptions": (r"free signs.*; (\S+)% at n = 20", 4000, 1),
    "study_curves": (r"n = \d+ +(\d+\.\d) +\d", 200, 9),
    "study_ellipsoids": (r"SPS region +(\S+)", 1000, 1),
    "study_one_coefficient": (r"(?m)^(?!.*[Ss]kewed).*SPS (\d+\.\d)", 200, 4),
    "study_systems": (r"\| +(\S+)[^|]*\|", 200, 4),
    "study_why_sps": (r"heteroscedastic +sps +(\S+)", 1000, 1),
}


@pytest.fixture
def printed(tmp_path, monkeypatch, capsys):
    def run(script, pattern, runs=200):
        monkeypatch.setenv("RUNS", str(runs))  # The studies, at a small size.
        with jax.numpy_rank_promotion("allow"):
            runpy.run_path(str(ROOT / "experiments" / f"{script}.py"))
        assert [*tmp_path.glob("*.png"), *tmp_path.glob("*.npz")]
        return np.array(re.findall(pattern, capsys.readouterr().out), float)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("script", [x for x in SCRIPTS if x not in COVERAGES])
def test_script(script, printed):
    pattern, expected, tolerance = CLAIMS[script]
    found = printed(script, pattern)
    assert found.size and abs(found - expected).max() <= tolerance, found


@pytest.mark.slow
@pytest.mark.parametrize("script", COVERAGES)
def test_script_holds_its_level(script, printed):
    """Over all its runs, four standard errors are at most 3.1 points, so 90 % fails."""
    pattern, runs, cases = COVERAGES[script]
    shares = printed(script, pattern, runs) / 100
    assert len(shares) == cases and runs * cases >= 800
    assert_share(shares.mean(), 0.95, runs * cases)
    assert_share(shares, 0.95, runs)  # No one case hides among the others.


@pytest.mark.slow
def test_the_benchmarks_numpy_peer_computes_the_same_sweep():
    theirs = runpy.run_path(str(ROOT / "experiments" / "peers.py"))["numpy_sweep"](4000, 40, 20, 2)
    scenario = sps.Scenario(0.0, sps.distributions.Uniform(1.0))
    ours = sps.sweep(jax.random.key(0), scenario, range(3, 41), 4000, m=20, q=2, pinned=True)
    np.testing.assert_allclose(theirs, ours[1:], rtol=4 * 0.9 * (2 / 4000) ** 0.5)

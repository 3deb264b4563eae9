"""Every version of each format opens whole. Never write these files again."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import sps_jax as sps
from sps_jax import distributions as laws

HERE = Path(__file__).parent
NORMAL = sps.Scenario(1.0, laws.Normal(1.0))


def walk(key, n):
    steps, noise = jax.random.uniform(key, (2, n), minval=-1)
    return 2 * steps.cumsum() + noise, steps.cumsum()


def sweep(version):
    return sps.load(HERE / f"sweep_v{version}.npz", draw=walk)


def copy_of_study(version, folder):
    return shutil.copytree(HERE / f"study-{version}", folder / "copy")


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_sweep_opens_whole(version):
    columns = sweep(version).columns()
    with np.load(HERE / f"sweep_v{version}.npz") as arrays:
        results = {name for name in arrays if not name.startswith(("header", "key", "parameter_"))}
        np.testing.assert_equal(columns, {name: arrays[name] for name in results})


@pytest.mark.parametrize("version", [1, *(pytest.param(x, marks=pytest.mark.slow) for x in (2, 3))])
def test_a_sweep_replays(version):
    assert sps.replay(sweep(version)).matches


def test_the_settings_come_back():
    first, second, third = map(sweep, (1, 2, 3))
    assert first.scenario == sps.Scenario(5.0, laws.Uniform(1.0), laws.BoundedAway(0.5, 1.5))
    assert (first.m, first.q, first.trajectories, first.delta) == (4, 1, 100, 0.1)
    assert (first.dtype, first.environment["jax"]) == ("float64", "0.10.2")
    design = laws.Design([[1, 0], [1, 1], [1, 3]])
    assert second.scenario == sps.Scenario([1.0, 2.0], laws.Empirical([0.5, 2.0]), design)
    np.testing.assert_array_equal(third.blocks, np.arange(30) // 2)
    assert sweep(4).marginal and not third.marginal

    first, second = (sps.load_study(HERE / f"study-{x}") for x in (1, 2))
    assert (first.levels, first.rivals, first.blocks) == (((2, 1),), ("range",), 2)
    assert (second.effects, second.baseline, second.ties) == ((0.5, -1.0), "range", "accept")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_study_opens_whole_and_is_safe_from_a_trial(version, tmp_path):
    folder = copy_of_study(version, tmp_path)
    saved = sps.load_study(folder)
    options = {"levels": [(2, 1)], "blocks": saved.blocks, "directory": folder}
    with pytest.raises(ValueError, match="finished results"):
        sps.study(saved.key, {"trial": NORMAL}, saved.sample_sizes, 50, **options)
    sps.load_study(folder).to_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == (folder / "table.csv").read_text()


def test_a_study_that_version_1_began_finishes(tmp_path):
    folder = copy_of_study(1, tmp_path)
    expected = sps.load_study(folder).record("normal").sweep
    (folder / "study.npz").unlink()
    options = {"levels": [(2, 1)], "blocks": 2, "directory": folder}
    found = sps.study(jax.random.key(0), NORMAL, [12], 50, **options).record().sweep
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_study_that_version_2_finished_runs_again_and_is_kept(tmp_path):
    folder = copy_of_study(2, tmp_path)
    rivals = {"range": lambda key, y, phi, n: (y.min(), y.max())}
    options = {"levels": [(2, 1)], "rivals": rivals, "directory": folder}
    sps.study(jax.random.key(0), {"normal": NORMAL}, [12], 60, **options)
    (kept,) = folder.glob("earlier/*/study.npz")
    assert kept.read_bytes() == (HERE / "study-2" / "study.npz").read_bytes()
    assert sps.load_study(folder).trajectories == 60

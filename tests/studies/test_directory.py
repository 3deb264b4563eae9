"""A study that is saved as it goes: resumed, extended, damaged, killed and written twice."""

import contextlib
import errno
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sps_jax as sps
from sps_jax.distributions import Normal, Uniform

from processes import last_lines, two_processes

KEY, SIZES = jax.random.key(0), [5, 12, 40]
NORMAL, UNIFORM = sps.Scenario(1.0, Normal(1.0)), sps.Scenario(0.0, Uniform(1.0))


def run(directory, count=50, scenarios=None, key=KEY, sizes=SIZES, **options):
    options = {"levels": [(2, 1)], "epsilon": 0.5, "directory": directory} | options
    return sps.study(key, scenarios or {"normal": NORMAL}, sizes, count, **options)


def assert_same(study, other):
    np.testing.assert_equal(study.columns(), other.columns())


def contents(folder):
    return {x: x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def chunks(folder):
    """The saved chunks. One that is written again counts as another."""
    return {(x, x.stat().st_ino, x.stat().st_mtime_ns) for x in folder.glob("pieces/*.npz")}


def chunk_width(folder):
    with np.load(folder / "study.npz") as saved:
        return json.loads(saved["header"].item())["chunks"][0][1]


@pytest.fixture(scope="module")
def width(tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("probe"))
    return chunk_width(folder)


def test_only_what_is_new_is_computed(tmp_path, width):
    first = run(tmp_path, 3 * width - 7)
    done = chunks(tmp_path)
    assert len(done) == 3
    assert_same(run(tmp_path, 3 * width - 7), first)
    assert_same(sps.load_study(tmp_path), first)
    smaller = run(tmp_path, width + 1, delta=[0.3, 0.01], epsilon=0.2)
    assert chunks(tmp_path) == done

    both = {"uniform": UNIFORM, "renamed": NORMAL}
    grown = run(tmp_path, 5 * width, both)
    assert chunks(tmp_path) > done and len(chunks(tmp_path)) == 10
    assert_same(grown, run(None, 5 * width, both))
    assert_same(smaller, run(None, width + 1, delta=[0.3, 0.01], epsilon=0.2))


def test_a_chunk_takes_the_room_that_the_manual_says(tmp_path):
    run(tmp_path)
    (piece,) = tmp_path.glob("pieces/*")
    with np.load(piece) as saved:
        stored = sum(x.nbytes for name, x in saved.items() if name != "name")
    assert stored == 13 * len(SIZES) * chunk_width(tmp_path)


def test_results_come_from_the_saved_chunks(tmp_path):
    normal, uniform = run(tmp_path / "a"), run(tmp_path / "b", scenarios={"normal": UNIFORM})
    (own,), (other,) = ((tmp_path / x).glob("pieces/*") for x in "ab")
    with np.load(other) as saved:
        np.savez(own, **{**saved, "name": own.name})
    assert_same(run(tmp_path / "a"), uniform)
    assert (normal.record().sweep.width != uniform.record().sweep.width).any()


def test_a_finished_study_reads_each_chunk_once(tmp_path, monkeypatch, width):
    expected, opened, open_path = run(tmp_path, 3 * width), [], Path.open

    def counting(path, *arguments, **options):
        opened.append(path)
        return open_path(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", counting)
    assert_same(run(tmp_path, 3 * width), expected)
    assert [opened.count(x) for x in tmp_path.glob("pieces/*")] == [1, 1, 1]


def test_damage_costs_one_chunk(tmp_path, width):
    expected = run(tmp_path, 3 * width)
    piece, other, _ = sorted((tmp_path / "pieces").iterdir())
    whole = piece.read_bytes()
    flipped = whole[:299] + bytes([whole[299] ^ 1]) + whole[300:]
    for damaged in (flipped, whole[:-7], b"", bytes(len(whole)), other.read_bytes()):
        piece.write_bytes(damaged)
        before = chunks(tmp_path)
        assert_same(run(tmp_path, 3 * width), expected)
        assert [path for path, *_ in chunks(tmp_path) - before] == [piece]


def test_damage_in_several_cells_is_mended_by_one_call(tmp_path, width):
    both = {"normal": NORMAL, "uniform": UNIFORM}
    expected, damaged = run(tmp_path, 2 * width, both), set(tmp_path.glob("pieces/*-0.npz"))
    for piece in damaged:
        piece.write_bytes(piece.read_bytes()[:-7])
    before = chunks(tmp_path)
    assert_same(run(tmp_path, 2 * width, both), expected)
    assert len(damaged) == 2 and {path for path, *_ in chunks(tmp_path) - before} == damaged


@pytest.mark.parametrize("name", ["study.npz", "study.json"])
def test_a_damaged_file_is_left_alone_and_its_remedy_works(name, tmp_path):
    expected = run(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-9])
    before, done = contents(tmp_path), chunks(tmp_path)
    with pytest.raises(ValueError, match=rf"{name}.*damaged.*[Mm]ove it away and call study again"):
        run(tmp_path)
    assert contents(tmp_path) == before
    (tmp_path / name).rename(tmp_path / "damaged")
    assert_same(run(tmp_path), expected)
    assert_same(sps.load_study(tmp_path), expected)
    assert chunks(tmp_path) == done


def test_results_that_are_a_link_are_left_alone(tmp_path):
    expected = run(tmp_path)
    archived = (tmp_path / "study.npz").rename(tmp_path / "archived.npz")
    (tmp_path / "study.npz").symlink_to(archived)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"is a link.*Delete the link"):
        run(tmp_path, 10)
    assert contents(tmp_path) == before
    assert_same(sps.load_study(tmp_path), expected)
    (tmp_path / "study.npz").unlink()
    assert run(tmp_path, 10).trajectories == 10 and archived.read_bytes() == before[archived]


@pytest.mark.parametrize(
    "trial",
    [
        {"scenarios": {"trial": UNIFORM}},
        {"scenarios": {"normal": UNIFORM}},
        {"count": 10},
        {"levels": [(4, 1)]},
        {"side": "lower"},
    ],
)
def test_a_trial_cannot_remove_a_finished_study(trial, tmp_path, width):
    folder, trial = tmp_path / "final", {"count": 2 * width} | trial
    expected = run(folder, 2 * width)
    shutil.rmtree(folder / "pieces")
    before = contents(folder)
    with pytest.raises(ValueError, match=r"finished results for 'normal'.*another directory"):
        run(folder, **trial)
    assert contents(folder) == before
    assert_same(sps.load_study(folder), expected)


def test_results_are_replaced_only_if_all_their_chunks_are_there_or_to_come(tmp_path, width):
    run(tmp_path, 2 * width)
    (last,) = tmp_path.glob(f"pieces/*-{width}.npz")
    last.write_bytes(last.read_bytes()[:-7])
    with pytest.raises(ValueError, match="finished results"):
        run(tmp_path, width)
    shutil.rmtree(tmp_path / "pieces")
    both = {"renamed": NORMAL, "uniform": UNIFORM}
    assert_same(run(tmp_path, 2 * width, both), sps.load_study(tmp_path))


def test_results_from_another_release_are_kept(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("sps_jax.studies.running.__version__", "0.0.1")
        old = run(tmp_path, 60)
    assert_same(run(tmp_path), run(None))
    (kept,) = map(sps.load_study, tmp_path.glob("earlier/*"))
    assert_same(kept, old)
    assert kept.environment["sps-jax"] == "0.0.1" and len(chunks(tmp_path)) == 2


@pytest.mark.slow
def test_an_edited_process_or_rival_is_computed_again(tmp_path):
    scope = {"jax": jax, "jnp": jnp, "SCALE": 1.0, "HALF": 1.0}
    exec("def draw(key, n): return SCALE * jax.random.normal(key, (n,)), jnp.ones(n)", scope)
    exec("def rival(key, y, phi, n): return y[0] - HALF, y[0] + HALF", scope)

    def widths(**edits):
        scope.update(edits)
        process, before = sps.Process(0.0, scope["draw"]), chunks(tmp_path)
        table = run(tmp_path, 16, {"own": process}, rivals={"r": scope["rival"]}).columns()
        wanted = (table["statistic"] == "width") & (table["n"] == 40)
        return table["value"][wanted], len(chunks(tmp_path) - before)

    first, _ = widths()
    for edits, factors, new in [
        ({"HALF": 3.0}, [1, 3], 1),
        ({"SCALE": 2.0}, [2, 3], 2),
        ({"SCALE": 1.0, "HALF": 1.0}, [1, 1], 0),
    ]:
        found, count = widths(**edits)
        np.testing.assert_allclose(found, first * factors, rtol=1e-6)
        assert count == new

    record = sps.load_study(tmp_path).record()
    sps.save(tmp_path / "cell.npz", record)
    with pytest.raises(ValueError, match=r"load\(path, draw=draw\)"):
        sps.replay(sps.load(tmp_path / "cell.npz"))
    assert sps.replay(sps.load(tmp_path / "cell.npz", draw=scope["draw"])).matches
    assert "no bound applies" in sps.plot.sweep(record).lines[0].get_label()


def calls_back(key, y, phi, n):
    return jax.pure_callback(np.min, jax.ShapeDtypeStruct((), y.dtype), y), y.max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": jax.random.key(1)}, "other key"),
        ({"sizes": [5, 12]}, "other sample_sizes"),
        ({"blocks": 2, "pinned": True}, "other blocks and pinned"),
        ({"count": 10**9}, r"would take .* GiB.*limit is 4 GiB"),
        ({"memory_budget": 2**10}, "memory_budget"),
        ({"rivals": {"r": calls_back}}, "calls back to Python"),
    ],
)
def test_a_refusal_changes_nothing(options, message, tmp_path):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        run(tmp_path, **options)
    assert contents(tmp_path) == before


def test_folders_that_are_empty_unfinished_or_newer(tmp_path):
    with pytest.raises(FileNotFoundError, match="holds no study"):
        sps.load_study(tmp_path)
    run(tmp_path)
    (tmp_path / "study.npz").unlink()
    with pytest.raises(FileNotFoundError, match="has not finished"):
        sps.load_study(tmp_path)
    with pytest.raises(ValueError, match="other key"):
        run(tmp_path, key=jax.random.key(1))
    (tmp_path / "study.json").write_text(json.dumps({"format": "sps-jax study", "version": 4}))
    with pytest.raises(ValueError, match=r"version 4.*Upgrade"):
        run(tmp_path)


def test_two_writers_spoil_nothing(tmp_path, width):
    calls = [(9 * width, {"normal": NORMAL}), (6 * width, {"normal": NORMAL, "uniform": UNIFORM})]
    expected = [run(None, *x) for x in calls]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda x: run(tmp_path, *x), calls))
    last, done = sps.load_study(tmp_path), chunks(tmp_path)
    assert_same(last, expected[len(last.scenarios) - 1])
    for call, first, study in zip(calls, found, expected, strict=True):
        assert_same(first, study)
        assert_same(run(tmp_path, *call), study)
    assert chunks(tmp_path) == done


def test_results_that_arrive_during_a_study_are_not_lost(tmp_path, monkeypatch):
    expected, replace = run(tmp_path / "other", key=jax.random.key(1)), os.replace

    def meanwhile(draft, target):
        replace(draft, target)
        shutil.copy(tmp_path / "other" / "study.npz", tmp_path)

    with monkeypatch.context() as patch, pytest.raises(ValueError, match="other key"):
        patch.setattr(os, "replace", meanwhile)
        run(tmp_path)
    assert_same(sps.load_study(tmp_path), expected)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, width):
    savez = np.savez

    def fills_up(stream, **arrays):
        if len(chunks(tmp_path)) >= 2:
            stream.write(b"PK")
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(stream, **arrays)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*is kept"):
        patch.setattr(np, "savez", fills_up)
        run(tmp_path, 4 * width, threads=1)
    done = chunks(tmp_path)
    assert len(done) == len(list((tmp_path / "pieces").iterdir())) == 2
    nearly_full = shutil.disk_usage(tmp_path)._replace(free=99)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="has 99 bytes free"):
        patch.setattr(shutil, "disk_usage", lambda _: nearly_full)
        run(tmp_path, 4 * width)
    assert_same(run(tmp_path, 4 * width), run(None, 4 * width))
    assert chunks(tmp_path) > done


WORKER = """
import sys, jax
jax.config.update("jax_compilation_cache_dir", sys.argv[2])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
import sps_jax as sps
from sps_jax.distributions import Normal, Uniform
scenarios = {"normal": sps.Scenario(1.0, Normal(1.0)), "uniform": sps.Scenario(0.0, Uniform(1.0))}
sps.study(jax.random.key(0), scenarios, [5, 12, 4000], 50_000, levels=[(2, 1)], epsilon=0.5,
          directory=sys.argv[1], threads=1)
"""


@pytest.mark.slow
def test_a_process_that_is_killed_goes_on_where_it_was(tmp_path):
    arguments = (50_000, {"normal": NORMAL, "uniform": UNIFORM}, KEY, [5, 12, 4000])
    expected, broken = run(tmp_path / "whole", *arguments), tmp_path / "broken"
    total = len(chunks(tmp_path / "whole"))
    for share in (0.1, 0.6):
        command = [sys.executable, "-c", WORKER, broken, tmp_path / "programs"]
        with subprocess.Popen(command) as worker:
            while len(chunks(broken)) < share * total and worker.poll() is None:
                time.sleep(0.005)
            worker.kill()
        assert worker.returncode != 0 and not (broken / "study.npz").exists()
    done = chunks(broken)
    assert_same(run(broken, *arguments), expected)
    assert chunks(broken) > done and len(done) >= 0.6 * total


ON_A_MESH = """
from sps_jax.distributions import Normal
def run(seed):
    return sps.study(jax.random.key(seed), sps.Scenario(1.0, Normal(1.0)), [5, 12, 400], 400_000,
                     levels=[(2, 1)], effects=0.1, mesh=mesh, directory=sys.argv[3 + process])
values = run(0).columns()["value"].tolist()
try:
    run(1)
except ValueError as error:
    print("\\n" + json.dumps([values, str(error)]))
"""


@pytest.mark.slow
def test_one_of_two_processes_is_killed_and_both_go_on(tmp_path):
    # The second has a folder of its own, as on a machine without a common file system.
    folders = tmp_path / "first", tmp_path / "second"
    deadline = time.monotonic() + 240  # Only so that a hang ends.
    with two_processes(ON_A_MESH, *folders) as (first, second):
        while len(chunks(folders[0])) < 4:
            assert first.poll() is None and time.monotonic() < deadline
            time.sleep(0.005)
        second.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            first.wait(timeout=3)  # It meets the loss; JAX would end it only after 100 s.
    assert not (folders[0] / "study.npz").exists()

    done = chunks(folders[0])
    expected = run(None, 400_000, sizes=[5, 12, 400], effects=0.1, epsilon=())
    with two_processes(ON_A_MESH, *folders) as workers:
        for values, refusal in map(json.loads, last_lines(workers)):
            np.testing.assert_array_equal(values, expected.columns()["value"])
            assert "holds a study with other key" in refusal
    np.testing.assert_array_equal(sps.load_study(folders[0]).columns()["value"], values)
    assert chunks(folders[0]) > done and not folders[1].exists()


def test_other_sides_and_ties_are_other_work(tmp_path):
    run(tmp_path)
    found = run(tmp_path, side="lower", ties="accept")
    assert len(chunks(tmp_path)) == 2
    assert_same(found, run(None, side="lower", ties="accept"))
    assert (sps.load_study(tmp_path).side, sps.load_study(tmp_path).ties) == ("lower", "accept")


@pytest.mark.slow
def test_a_flag_that_changes_random_numbers_gets_chunks_of_its_own(tmp_path):
    process = {"own": sps.Process(0.0, lambda key, n: (jax.random.normal(key, (n,)), jnp.ones(n)))}
    before = run(tmp_path, scenarios=process)
    old = chunks(tmp_path)
    with jax.threefry_partitionable(False):
        expected = run(None, scenarios=process)
        assert_same(run(tmp_path, scenarios=process), expected)
        ((piece, *_),) = chunks(tmp_path) - old
        piece.write_bytes(bytes(piece.stat().st_size))  # What is mended keeps to the flag too.
        assert_same(run(tmp_path, scenarios=process), expected)
    assert (before.record().sweep.width != expected.record().sweep.width).any()


def test_the_kind_of_device_is_saved(tmp_path):
    run(tmp_path)
    assert sps.load_study(tmp_path).environment["device"] == jax.devices()[0].device_kind


def test_it_resumes_where_chmod_is_refused(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    for name in ("chmod", "fchmod"):
        monkeypatch.setattr(os, name, refuse)
    run(tmp_path, 10)
    assert_same(run(tmp_path), run(None))

"""A study that is saved as it goes: resumed, extended, damaged and killed."""

import contextlib
import errno
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sps_jax as sps
from sps_jax.distributions import Normal, Uniform
from sps_jax.montecarlo.runner.chunks import InLegs, InOneProgram

from processes import last_lines, two_processes

KEY, SIZES = jax.random.key(0), [5, 12, 40]
NORMAL, UNIFORM = sps.Scenario(1.0, Normal(1.0)), sps.Scenario(0.0, Uniform(1.0))
FIXTURE = Path(__file__).parent / "study-1"


def run(directory, count=3000, scenarios=None, key=KEY, sizes=SIZES, **options):
    options = {"levels": [(2, 1)], "epsilon": 0.5, "directory": directory} | options
    return sps.study(key, scenarios or {"normal": NORMAL}, sizes, count, **options)


def assert_same(study, other):
    np.testing.assert_equal(study.columns(), other.columns())


def contents(folder):
    return {x: x.read_bytes() for x in folder.rglob("*") if x.is_file() and x.suffix != ".lock"}


@pytest.fixture
def computed(monkeypatch):
    """The first trajectory of each chunk that is computed, and not read."""
    firsts = []
    for kind in (InLegs, InOneProgram):

        def spy(self, first, pieces=kind.pieces):
            firsts.append(first)
            return pieces(self, first)

        monkeypatch.setattr(kind, "pieces", spy)
    return firsts


def test_only_what_is_new_is_computed(tmp_path, computed):
    first = run(tmp_path)
    done = sorted(computed)
    assert len(done) > 2
    computed.clear()
    assert_same(run(tmp_path), first)
    assert_same(sps.load_study(tmp_path), first)
    smaller = run(tmp_path, 1500, delta=[0.3, 0.01], epsilon=0.2)
    assert computed == []

    both = {"uniform": UNIFORM, "renamed": NORMAL}
    grown = run(tmp_path, 5000, both)
    assert [computed.count(x) for x in done] == [1] * len(done)
    assert_same(grown, run(None, 5000, both))
    assert_same(smaller, run(None, 1500, delta=[0.3, 0.01], epsilon=0.2))


def test_damage_costs_one_chunk(tmp_path, computed):
    expected = run(tmp_path)
    (piece,) = (tmp_path / "pieces").iterdir()
    whole, chunks = piece.read_bytes(), len(computed)
    slot = len(whole) // chunks
    flipped = whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]
    for damaged in (
        flipped,
        whole[:-7],
        bytes(slot) + whole[slot:],
        whole[:slot] * 2 + whole[2 * slot :],
    ):
        piece.write_bytes(damaged)
        computed.clear()
        assert_same(run(tmp_path), expected)
        assert len(computed) == 1 and piece.read_bytes() == whole

    (tmp_path / "study.npz").write_bytes(b"PK")
    with pytest.raises(ValueError, match=r"damaged.*Call study again"):
        sps.load_study(tmp_path)
    assert_same(run(tmp_path), sps.load_study(tmp_path))
    (tmp_path / "study.json").write_text("{")
    with pytest.raises(ValueError, match="Move it away"):
        run(tmp_path)
    (tmp_path / "study.json").unlink()
    computed.clear()
    assert_same(run(tmp_path), expected)
    assert computed == []


@pytest.mark.slow
def test_an_edited_process_or_rival_is_computed_again(tmp_path, computed):
    scope = {"jax": jax, "jnp": jnp, "SCALE": 1.0, "HALF": 1.0}
    exec("def draw(key, n): return SCALE * jax.random.normal(key, (n,)), jnp.ones(n)", scope)
    exec("def rival(key, y, phi, n): return y[0] - HALF, y[0] + HALF", scope)

    def widths(**edits):
        scope.update(edits)
        computed.clear()
        process = sps.Process(0.0, scope["draw"])
        table = run(tmp_path, 16, {"own": process}, rivals={"r": scope["rival"]}).columns()
        return table["value"][(table["statistic"] == "width") & (table["n"] == 40)], len(computed)

    first, _ = widths()
    for edits, factors, chunks in [
        ({"HALF": 3.0}, [1, 3], 1),
        ({"SCALE": 2.0}, [2, 3], 2),
        ({"SCALE": 1.0, "HALF": 1.0}, [1, 1], 0),
    ]:
        found, count = widths(**edits)
        np.testing.assert_allclose(found, first * factors, rtol=1e-6)
        assert count == chunks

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
        ({"count": 10**9}, r"would take 3\d.* GiB.*limit is 4 GiB"),
        ({"memory_budget": 2**13}, "too little to save"),
        ({"rivals": {"r": calls_back}}, "calls back to Python"),
    ],
)
def test_a_refusal_changes_nothing(options, message, tmp_path):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        run(tmp_path, **options)
    assert contents(tmp_path) == before


def test_a_second_writer_is_refused(tmp_path):
    with filelock.FileLock(tmp_path / "study.lock"), pytest.raises(RuntimeError, match="Another"):
        run(tmp_path)
    with pytest.raises(FileNotFoundError, match="holds no study"):
        sps.load_study(tmp_path)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, computed):
    opened, real = [], os.open

    def fills_up(path, *rest):
        if "pieces" in str(path):
            opened.append(path)
            if len(opened) > 2:
                raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, *rest)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*is kept"):
        patch.setattr(os, "open", fills_up)
        run(tmp_path, threads=1)
    with pytest.raises(FileNotFoundError, match="has not finished"):
        sps.load_study(tmp_path)
    nearly_full = shutil.disk_usage(tmp_path)._replace(free=99)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="has 99 bytes free"):
        patch.setattr(shutil, "disk_usage", lambda _: nearly_full)
        run(tmp_path)
    computed.clear()
    resumed = run(tmp_path)
    assert 0 not in computed
    assert_same(resumed, run(None))


WORKER = """
import sys, jax
jax.config.update("jax_compilation_cache_dir", sys.argv[2])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
import sps_jax as sps
from sps_jax.distributions import Normal, Uniform
scenarios = {"normal": sps.Scenario(1.0, Normal(1.0)), "uniform": sps.Scenario(0.0, Uniform(1.0))}
sps.study(jax.random.key(0), scenarios, [5, 12, 4000], 30_000, levels=[(2, 1)], epsilon=0.5,
          directory=sys.argv[1])
"""


@pytest.mark.slow
def test_a_process_that_is_killed_goes_on_where_it_was(tmp_path, computed):
    arguments = (30_000, {"normal": NORMAL, "uniform": UNIFORM}, KEY, [5, 12, 4000])
    expected, chunks = run(tmp_path / "whole", *arguments), len(computed)

    def saved(name):
        return sum(x.stat().st_size for x in (tmp_path / name).glob("pieces/*"))

    for share in (0.1, 0.4, 0.7):
        command = [sys.executable, "-c", WORKER, tmp_path / "broken", tmp_path / "programs"]
        with subprocess.Popen(command) as worker:
            while saved("broken") < share * saved("whole") and worker.poll() is None:
                time.sleep(0.002)
            worker.kill()
        assert worker.returncode != 0 and not (tmp_path / "broken" / "study.npz").exists()
    computed.clear()
    assert_same(run(tmp_path / "broken", *arguments), expected)
    assert 0 < len(computed) < 0.4 * chunks


ON_A_MESH = """
from sps_jax.distributions import Normal
from sps_jax.montecarlo.runner.chunks import InOneProgram
computed, pieces = [], InOneProgram.pieces
InOneProgram.pieces = lambda self, first: computed.append(first) or pieces(self, first)
def run(seed):
    return sps.study(jax.random.key(seed), sps.Scenario(1.0, Normal(1.0)), [5, 12, 400], 400_000,
                     levels=[(2, 1)], effects=0.1, mesh=mesh, directory=sys.argv[3 + process])
values = run(0).columns()["value"].tolist()
try:
    run(1)
except ValueError as error:
    print("\\n" + json.dumps([values, len(computed), str(error)]))
"""


@pytest.mark.slow
def test_one_of_two_processes_is_killed_and_both_go_on(tmp_path):
    # The second has a folder of its own, as on a machine without a common file system.
    folders, chunks, slot = (tmp_path / "first", tmp_path / "second"), 49, 13 * 3 * 2**13
    deadline = time.monotonic() + 240  # Only so that a hang ends.
    with two_processes(ON_A_MESH, *folders) as (first, second):
        while sum(x.stat().st_size for x in folders[0].glob("pieces/*")) < 4 * slot:
            assert first.poll() is None and time.monotonic() < deadline
            time.sleep(0.002)
        second.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            first.wait(timeout=3)  # It meets the loss; JAX would end it only after 100 s.
    assert not (folders[0] / "study.npz").exists()

    expected = run(None, 400_000, sizes=[5, 12, 400], effects=0.1, epsilon=())
    with two_processes(ON_A_MESH, *folders) as workers:
        for values, computed, refusal in map(json.loads, last_lines(workers)):
            np.testing.assert_array_equal(values, expected.columns()["value"])
            assert 0 < computed <= chunks - 4
            assert "holds a study with other key" in refusal
    np.testing.assert_array_equal(sps.load_study(folders[0]).columns()["value"], values)
    assert not folders[1].exists()


def test_other_sides_and_ties_are_other_work(tmp_path, computed):
    run(tmp_path, 50)
    found = run(tmp_path, 50, side="lower", ties="accept")
    assert computed == [0, 0]
    assert_same(found, run(None, 50, side="lower", ties="accept"))
    assert (sps.load_study(tmp_path).side, sps.load_study(tmp_path).ties) == ("lower", "accept")


def test_version_2_opens_whole(tmp_path):
    folder = FIXTURE.with_name("study-2")
    study = sps.load_study(folder)
    study.to_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == (folder / "table.csv").read_text()
    assert (study.effects, study.baseline, study.ties) == ((0.5, -1.0), "range", "accept")


def test_version_1_opens_whole(tmp_path):
    study = sps.load_study(FIXTURE)
    study.to_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == (FIXTURE / "table.csv").read_text()
    assert (study.levels, study.rivals, study.blocks) == (((2, 1),), ("range",), 2)
    assert sps.replay(study.record("normal")).matches

    folder = shutil.copytree(FIXTURE, tmp_path / "copy")
    resumed = run(folder, 50, sizes=[12], blocks=2).record().sweep
    np.testing.assert_allclose(resumed, study.record("normal").sweep, rtol=1e-5)
    (folder / "study.json").write_text(json.dumps({"format": "sps-jax study", "version": 3}))
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        run(folder)


@pytest.mark.slow
def test_a_flag_that_changes_random_numbers_gets_pieces_of_its_own(tmp_path):
    process = {"own": sps.Process(0.0, lambda key, n: (jax.random.normal(key, (n,)), jnp.ones(n)))}
    before = run(tmp_path, scenarios=process)
    old = set((tmp_path / "pieces").iterdir())
    with jax.threefry_partitionable(False):
        expected = run(None, scenarios=process)
        assert_same(run(tmp_path, scenarios=process), expected)
        (piece,) = set((tmp_path / "pieces").iterdir()) - old
        piece.write_bytes(bytes(piece.stat().st_size))  # What is mended keeps to the flag too.
        assert_same(run(tmp_path, scenarios=process), expected)
    assert (before.record().sweep.width != expected.record().sweep.width).any()


def test_the_kind_of_device_is_saved(tmp_path):
    run(tmp_path)
    assert sps.load_study(tmp_path).environment["device"] == jax.devices()[0].device_kind


def refusing(number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    return refuse


def test_it_resumes_where_chmod_is_refused_and_clears_old_drafts(tmp_path, monkeypatch):
    for name in ("chmod", "fchmod"):
        monkeypatch.setattr(os, name, refusing(errno.EOPNOTSUPP))
    run(tmp_path, 1500)
    (tmp_path / ".sps-0123456789ab.part").write_bytes(b"half")
    assert_same(run(tmp_path), run(None))
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_a_file_marks_the_writer(number, tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", refusing(number))
    expected, marker = run(tmp_path), tmp_path / "study.running"
    marker.touch(exist_ok=False)  # As a kill leaves it.
    with pytest.raises(RuntimeError, match=r"not support locks.*safe to delete.*study\.running"):
        run(tmp_path)
    marker.unlink()
    assert_same(run(tmp_path), expected)

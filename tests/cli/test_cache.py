import os
import subprocess
import sys
from importlib import resources

import jax
import pytest

from sps_jax.cli import cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses XDG_CACHE_HOME")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("SPS_JAX_NO_CACHE")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return tmp_path / "sps-jax" / "programs"


def fit(*flags):
    data = resources.files("sps_jax") / "data" / "darwin.csv"
    command = [sys.executable, "-m", "sps_jax", "fit", str(data), "--y", "difference", *flags]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, done.stderr


@pytest.mark.slow
def test_the_cache_is_used_and_mended_and_can_be_left_off(folder):
    expected = fit("--no-cache")
    assert not folder.exists()
    assert fit() == expected
    assert folder.stat().st_mode & 0o777 == 0o700
    entry = max(folder.glob("*-cache"), key=lambda x: x.stat().st_size)
    written = entry.stat().st_mtime_ns
    assert fit() == expected
    assert entry.stat().st_mtime_ns == written
    entry.write_bytes(damaged := entry.read_bytes()[:-99] + bytes(99))
    assert fit() == expected
    assert entry.read_bytes() != damaged


def test_a_folder_that_is_shared_or_cannot_be_made_is_not_used(folder):
    folder.parent.write_text("")
    assert cache._folder() is None
    folder.parent.unlink()
    assert cache._folder() == folder
    folder.chmod(0o777)
    assert cache._folder() is None


def test_the_oldest_entries_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for age in range(4):
        (tmp_path / f"{age}-cache").write_bytes(bytes(100))
        os.utime(tmp_path / f"{age}-cache", (1000 - age,) * 2)
    cache._tidy(tmp_path, seal_new=True)
    assert {x.name[0] for x in tmp_path.iterdir()} == {"0", "1"}


def test_a_caller_in_the_same_process_keeps_its_settings(folder):
    own = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        before = dict(jax.config.values)
        with cache.compiled_programs(wanted=True):
            assert jax.config.jax_compilation_cache_dir == str(folder)
        assert dict(jax.config.values) == before
    finally:
        jax.config.update("jax_compilation_cache_dir", own)

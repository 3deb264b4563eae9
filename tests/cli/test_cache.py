import subprocess
import sys
from importlib import resources
from types import SimpleNamespace

import pytest

from sps_jax.cli import cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses XDG_CACHE_HOME")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("SPS_JAX_NO_CACHE")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return tmp_path / "sps-jax" / "compiled"


def fit(*flags):
    data = resources.files("sps_jax") / "data" / "darwin.csv"
    command = [sys.executable, "-m", "sps_jax", "fit", str(data), "--y", "difference", *flags]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, done.stderr


@pytest.mark.slow
def test_the_cache_is_used_survives_damage_and_can_be_left_off(folder):
    expected = fit("--no-cache")
    assert not folder.exists()
    assert fit() == expected
    assert folder.stat().st_mode & 0o777 == 0o700
    entry = max(folder.glob("*-cache"), key=lambda x: x.stat().st_size)
    last_use = entry.with_name(entry.name.replace("-cache", "-atime"))
    written = last_use.read_bytes()
    entry.write_bytes(entry.read_bytes()[:-99])
    assert fit() == expected
    assert last_use.read_bytes() != written


@pytest.fixture
def settings(monkeypatch):
    """What the command line sets, for a user who has no cache of their own."""
    changed = {}
    config = SimpleNamespace(values={"jax_compilation_cache_dir": None}, update=changed.__setitem__)
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=config))
    return changed


def test_a_folder_that_is_shared_or_cannot_be_made_is_not_used(folder, settings):
    folder.parent.write_text("")
    cache.keep_compiled_programs()
    folder.parent.unlink()
    folder.mkdir(parents=True)
    folder.chmod(0o777)
    cache.keep_compiled_programs()
    assert not settings
    folder.chmod(0o700)
    cache.keep_compiled_programs()
    assert settings["jax_compilation_cache_dir"] == str(folder)


@pytest.mark.slow
def test_the_cache_keeps_to_its_size_and_xla_is_given_no_folder(folder):
    script = """
import jax
from sps_jax.cli import cache
cache.MOST_BYTES = 20_000
cache.keep_compiled_programs()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for size in range(1, 15):
    jax.numpy.arange(size + 0.0).cumsum()
assert "xla_gpu" not in jax.config.jax_persistent_cache_enable_xla_caches
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert 10_000 < sum(x.stat().st_size for x in folder.glob("*-cache")) <= 20_000

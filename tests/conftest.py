import gc
import os
from pathlib import Path

os.environ["MPLBACKEND"] = "Agg"
os.environ["SPS_JAX_NO_CACHE"] = "1"  # The command line must leave the user's cache alone.

import jax
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers
from hypothesis.internal.constants_ast import Constants

# Most of the time goes to compiling, so workers, modules and later runs share their programs.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000)  # Tracing makes many objects, and little garbage.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Hypothesis mixes in the constants of whichever modules are loaded, which unseeds its examples.
providers._get_local_constants = Constants


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def shared_programs(monkeypatch):
    """A new process need not compile what the tests have. The devices are part of a program."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", str(jax.device_count()))


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of compiled programs would exhaust a process's memory maps."""
    yield
    jax.clear_caches()

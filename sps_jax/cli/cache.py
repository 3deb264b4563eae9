"""JAX's persistent cache of compiled programs, kept private and small."""

import os
import warnings

import jax
import platformdirs

MOST_BYTES = 64 * 2**20


def keep_compiled_programs() -> None:
    """Turn the cache on, unless the user has a cache of their own or has turned it off."""
    if os.environ.get("SPS_JAX_NO_CACHE") or jax.config.values["jax_compilation_cache_dir"]:
        return
    folder = platformdirs.user_cache_path("sps-jax", appauthor=False) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    status = folder.stat()
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        return  # It holds code that will run, so it must be the user's alone.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # On a GPU, XLA would keep its tuning results here, and the limit does not count them.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    # JAX compiles again what it cannot read or write, which only costs time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")

"""JAX's persistent cache of compiled programs, kept private, whole and small."""

import contextlib
import hashlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import platformdirs

MOST_BYTES = 64 * 2**20
_SEAL = ".sha256"


def _folder() -> Path | None:
    """The cache's folder, or None if it cannot be the user's alone: it holds code that will run."""
    folder = platformdirs.user_cache_path("sps-jax", appauthor=False) / "programs"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077)
    return None if shared else folder


def _digest(entry: Path) -> bytes:
    return hashlib.sha256(entry.read_bytes()).digest()


def _tidy(folder: Path, *, seal_new: bool) -> None:
    """Keep the newest entries that fit, and only those that are as they were when sealed."""
    entries = sorted(folder.glob("*-cache"), key=lambda x: x.stat().st_mtime, reverse=True)
    room = MOST_BYTES
    for entry in entries:
        seal, room = entry.with_name(entry.name + _SEAL), room - entry.stat().st_size
        if seal_new and not seal.exists():
            seal.write_bytes(_digest(entry))
        if room < 0 or not (seal_new or (seal.exists() and seal.read_bytes() == _digest(entry))):
            seal.unlink(missing_ok=True)
            entry.unlink(missing_ok=True)
    for seal in folder.glob("*" + _SEAL):
        if not seal.with_suffix("").exists():
            seal.unlink(missing_ok=True)


@contextlib.contextmanager
def compiled_programs(wanted: bool) -> Iterator[None]:
    """Use the cache for the length of a command. Any fault in it only costs time."""
    import jax

    off = not wanted or os.environ.get("SPS_JAX_NO_CACHE")
    folder = None if off or jax.config.values["jax_compilation_cache_dir"] else _folder()
    try:
        if folder is not None:
            _tidy(folder, seal_new=False)
    except OSError:
        folder = None
    if folder is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.05,
    }
    before = _configure(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        _configure(before)
        with contextlib.suppress(OSError):
            _tidy(folder, seal_new=True)


def _configure(settings: dict[str, Any]) -> dict[str, Any]:
    """Change JAX's cache settings, and return what they were."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads these settings only once.
    return before

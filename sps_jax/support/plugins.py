"""A CUDA plugin of another version than jaxlib, which an upgrade of JAX alone leaves behind."""

import functools
import re
import warnings
from importlib import metadata

import jax

_PLUGINS = [f"jax-cuda{major}-{part}" for major in (12, 13) for part in ("plugin", "pjrt")]


def _release(package: str) -> str | None:
    """Its version without a suffix; None if it is not installed."""
    try:
        return re.split(r"\.?[^\d.]", metadata.version(package))[0]
    except metadata.PackageNotFoundError:
        return None


def _is_kept_to_the_cpu() -> bool:
    return bool(jax.config.values["jax_platforms"] == "cpu")


@functools.cache
def check_plugins() -> None:
    """Refuse to run on such a plugin. If JAX has fallen back to the CPU for it, warn once."""
    if _is_kept_to_the_cpu():
        return
    jaxlib, installed = _release("jaxlib"), {x: found for x in _PLUGINS if (found := _release(x))}
    stale = [name for name, release in installed.items() if release != jaxlib]
    if jaxlib is None or not stale:
        return
    cuda = max(installed).split("-")[1]
    message = (
        f"{stale[0]} is at {installed[stale[0]]}, but jaxlib is at {jaxlib}, so JAX cannot use the "
        f"GPU. Run `pip uninstall -y {' '.join(installed)}`, then `pip install "
        f'"jax[{cuda}]=={jax.__version__}"`, and restart Python.'
    )
    if jax.default_backend() == "gpu":
        raise RuntimeError(message)
    warnings.warn(message, stacklevel=2)

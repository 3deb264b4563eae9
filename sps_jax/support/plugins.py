"""A CUDA plugin of another version than jaxlib, which an upgrade of JAX alone leaves behind."""

import functools
from importlib import metadata

import jax
import jaxlib

_PLUGINS = [f"jax-cuda{major}-{part}" for major in (12, 13) for part in ("plugin", "pjrt")]


@functools.cache
def check_plugins() -> None:
    """Refuse to run on such a plugin. JAX itself only warns."""
    installed = {x: found.version for x in _PLUGINS for found in metadata.distributions(name=x)}
    release = jaxlib.__version__.split(".")[:3]
    stale = [name for name, version in installed.items() if version.split(".")[:3] != release]
    if stale and jax.default_backend() == "gpu":
        cuda = max(installed).split("-")[1]
        raise RuntimeError(
            f"{stale[0]} is at {installed[stale[0]]}, but jaxlib is at {jaxlib.__version__}, so "
            f"the GPU would fail. Run `pip uninstall -y {' '.join(installed)}`, then `pip install "
            f'"jax[{cuda}]=={jax.__version__}"`, and restart Python.'
        )

"""Sign-Perturbed Sums: confidence regions whose coverage is exact at any sample size.

The public names are listed in `_api`. They load on first use, so that the command line can
answer `--help` without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    import sps_jax.anytime as anytime  # noqa: F401
    import sps_jax.bounds as bounds  # noqa: F401
    import sps_jax.datasets as datasets  # noqa: F401
    import sps_jax.distributions as distributions  # noqa: F401
    import sps_jax.online as online  # noqa: F401
    import sps_jax.plot as plot  # noqa: F401
    import sps_jax.reference as reference  # noqa: F401

    from ._api import *  # noqa: F403
else:
    _MODULES = ("anytime", "bounds", "datasets", "distributions", "online", "plot", "reference")

    def __getattr__(name: str) -> Any:
        if name in (*_MODULES, "files"):  # Loading all of `_api` for it would make a circle.
            return importlib.import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = vars(importlib.import_module(f"{__name__}._api"))
            if name == "__all__":
                return sorted(x for x in api if not x.startswith("_"))
            if name in api:
                return api[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*__getattr__("__all__"), *_MODULES, "__version__"])

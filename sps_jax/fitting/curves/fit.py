"""`fit_curve`: a nonlinear model, called as SciPy's `curve_fit` is."""

from collections.abc import Callable
from typing import Any, Literal

from ...core.models import Loss, check_loss
from ...inputs.curves import curve_sample
from ..common.level import Level
from ..result.fit import Fit
from .function import Curve
from .model import fit_function


def fit_curve(
    f: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any = None,
    *,
    loss: Loss = "squared",
    sigma: Any = None,
    confidence: float = 0.95,
    key: Any = 0,
    m: int | None = None,
    blocks: Any = None,
    missing: Literal["raise", "drop"] = "raise",
    search: bool = True,
) -> Fit:
    """An exact SPS region for the parameters of y = f(x, *parameters) + noise.

    Write `f` with `jax.numpy`. `x` is a vector, an array with a row for each variable, or a table,
    which `f` gets as a dict. `p0` is the start, all ones by default. `sigma` gives the rows'
    relative noise levels, and must not depend on the noise. The rest is as for `fit`.

    The endpoints are the extent of the part of the region that a search found, and not a guarantee.
    `search=False` skips it, and leaves them NaN.
    """
    check_loss(loss)
    level = Level.of(confidence, m, key, at_least=1000)

    sample, form = curve_sample(x, y, sigma=sigma, blocks=blocks, missing=missing)
    model = fit_function(sample, level, Curve(f, form), p0, loss, search=bool(search))
    endpoints = model.endpoints()
    return Fit.of(sample, model, endpoints)

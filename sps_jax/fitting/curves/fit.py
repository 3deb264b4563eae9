"""`fit_curve`: a nonlinear model, called as SciPy's `curve_fit` is."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from ...core.models.region import Loss, check_loss
from ...inputs.curves import curve_sample
from ..common.level import Level, check_iid
from ..result.fit import Fit
from .model import fit_function
from .parameters import parameters_of

# These choose SciPy's way to the estimate, or the scale of a covariance that SPS does not use.
_WITHOUT_EFFECT = {"check_finite", "jac", "method", "ftol", "xtol", "gtol", "x_scale", "epsfcn"}
_HONOURED = {"xdata", "ydata", "nan_policy", "maxfev", "max_nfev"}


def _check_scipy_options(options: dict[str, Any]) -> None:
    if unknown := sorted(set(options) - _WITHOUT_EFFECT - _HONOURED):
        raise TypeError(
            f"fit_curve has no argument {unknown[0]!r}. Of curve_fit's others, it takes "
            f"{sorted(_WITHOUT_EFFECT | _HONOURED)}."
        )
    if options.get("nan_policy") not in (None, "raise", "omit"):
        raise ValueError(f'nan_policy is {options["nan_policy"]!r}. Use "raise" or "omit".')


def fit_curve(
    f: Callable[..., Any],
    x: Any = None,
    y: Any = None,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    fixed: Mapping[str, float] | None = None,
    loss: Loss = "squared",
    confidence: float = 0.95,
    key: Any = 0,
    m: int | None = None,
    blocks: Any = None,
    missing: Literal["raise", "drop"] = "raise",
    marginal: bool = False,
    iid: bool = False,
    search: bool = True,
    **options: Any,
) -> Fit:
    """An exact SPS region for the parameters of y = f(x, *parameters) + noise.

    `f` may use `jax.numpy`, which is fastest, or NumPy, SciPy and plain Python. `x` is a vector, an
    array with a row for each variable, or a table, which `f` gets as a dict. `y` may be complex.
    `p0`, `bounds` and the further `options` are SciPy's. `sigma` gives the rows' relative noise
    levels or their covariance, and must not depend on the noise; its scale, and so
    `absolute_sigma`, cannot matter. `fixed` holds parameters at given values. The rest is as for
    `fit`.

    The endpoints are the extent of the part of the region that a search found, and not a guarantee.
    `search=False` skips it, and leaves them NaN.
    """
    check_loss(loss)
    _check_scipy_options(options)
    level = Level.of(confidence, m, key, at_least=1000, iid=iid)
    check_iid(level, loss=loss, blocks=blocks)
    parameters = parameters_of(f, p0, bounds, fixed)
    x, y = options.get("xdata", x), options.get("ydata", y)
    if x is None or y is None:
        raise TypeError("fit_curve needs data. Call it as fit_curve(f, x, y, p0).")
    missing = "drop" if options.get("nan_policy") == "omit" else missing
    evaluations = int(options.get("maxfev") or options.get("max_nfev") or 0)

    data = curve_sample(x, y, sigma=sigma, blocks=blocks, missing=missing)
    model = fit_function(
        f,
        data,
        parameters,
        level,
        loss=loss,
        evaluations=evaluations,
        search=bool(search),
        marginal=bool(marginal),
    )
    endpoints = model.endpoints()
    return Fit.of(data.sample, model, endpoints)

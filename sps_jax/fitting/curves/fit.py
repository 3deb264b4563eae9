"""`fit_curve`: a nonlinear model, called as SciPy's `curve_fit` is."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from ...regions.models.region import Loss, check_loss
from ..common.level import Level, check_iid
from ..inputs.curves import curve_sample
from ..result.fit import Fit
from .estimation import Task, fit_function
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
    """Fit y = f(x, *parameters) + noise, with an exact SPS region for the parameters.

    It is called as SciPy's `curve_fit` is. This goes beyond the paper, whose model is linear: the
    regressors become f's derivatives (after Csáji, Campi and Weyer, 2012). The region is exact if
    the noise is independent and symmetric about zero. The endpoints are the extent of the part of
    it that a search found, and not a guarantee.

    Args:
        f: The model, called with all of x at once. It may use `jax.numpy`, which is compiled, or
            NumPy, SciPy, pandas and plain Python, which run on the host. The fit keeps a copy.
        x: A vector, a Series, an array with a row for each variable, or a table of named columns.
        y: One real or complex observation for each value that f returns.
        p0: Where the optimiser starts: a value for each parameter, or {name: value}. Parameters
            past its end keep their defaults. By default each starts at 1, or within its bounds.
        sigma: Each row's relative noise level, or their covariance matrix. It must not depend on
            the noise.
        absolute_sigma: Without effect, since a common scale changes no rank.
        bounds: (lower, upper), each a number or one for each parameter; or SciPy's `Bounds`. They
            cut the region too, so they must be true.
        fixed: {name: value}, for parameters that are held and not fitted.
        loss: "squared", or "absolute" for noise that need only have a median of zero.
        confidence: The probability that the region holds the true parameters.
        key: A seed or a JAX key, for the random signs and the search.
        m: How many sums are ranked. By default it is the least from 1,000 that gives the
            confidence exactly. The smallest p-value is 1/m.
        blocks: A length, or a label for each row. The rows of a block share their sign, so their
            noise may be dependent. For a correlated series the level is then approximate.
        missing: "raise" refuses a row with a missing value, and "drop" leaves it out.
        marginal: Whether each interval holds alone, and has a p-value against zero. Otherwise they
            hold all together, and are wider.
        iid: Whether the noise has one distribution in all rows. It is then permuted too, which
            narrows the intervals of a small sample.
        search: False skips the search, and leaves the endpoints NaN.
        **options: Others of `curve_fit`'s. `xdata`, `ydata`, `nan_policy`, `maxfev` and `max_nfev`
            are honoured. `jac`, `method`, `ftol`, `xtol`, `gtol`, `x_scale`, `epsfcn` and
            `check_finite` are without effect.

    Returns:
        A `Fit`, with an estimate and an interval for each parameter that is not fixed.

    Raises:
        ValueError: If the data or the arguments are unusable, or f fails at `p0`.
        RuntimeError: If the optimiser finds no one answer, or a parameter has no derivative.

    Example:
        >>> import numpy as np
        >>> import sps_jax as sps
        >>> t = np.linspace(0, 4, 40)
        >>> y = 2 * np.exp(-t) + np.random.default_rng(0).normal(size=40) / 10
        >>> f = sps.fit_curve(lambda t, size, rate: size * np.exp(-rate * t), t, y, m=100)
        >>> f.names, f.estimate.round(1).tolist()
        (['size', 'rate'], [2.0, 1.0])
        >>> bool(f.lower[1] < 1 < f.upper[1])
        True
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
    task = Task(data, parameters, level, loss, evaluations, bool(search), bool(marginal))
    return fit_function(f, task)

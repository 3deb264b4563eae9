"""`fit_system`: AR, ARX, ARMAX, output-error and Box-Jenkins models, with no instruments."""

from typing import Any, Literal

from ...inputs.series import series_sample
from ..common.level import Level
from ..result.fit import Fit
from .estimation import Start
from .model import fit_polynomials
from .orders import PerInput, checked_orders


def fit_system(
    y: Any,
    u: Any = None,
    *,
    na: int = 0,
    nb: PerInput = 0,
    nc: int = 0,
    nd: int = 0,
    nf: PerInput = 0,
    delay: PerInput = 1,
    intercept: bool = False,
    confidence: float = 0.95,
    key: Any = 0,
    m: int | None = None,
    blocks: Any = None,
    start: Start = "auto",
    experiments: Any = None,
    missing: Literal["raise", "drop"] = "raise",
    search: bool = True,
    marginal: bool = False,
) -> Fit:
    """An SPS region for A(q) y = B(q)/F(q) u + C(q)/D(q) w, with u in open loop.

    A = 1 + A1 q⁻¹ + ..., and likewise C, D and F; B = B1 q^-delay + ... So A1 is minus the a₁ of
    `arx_regressors`. The parameters come in the order A, B, C, D, F, after any `intercept`, which
    adds a constant to the right side. With a column of `u` for each input, `nb`, `nf` and `delay`
    may be lists.

    ARX takes its first rows as given, and is exact. So is any other model with `start="rest"`,
    where u and w were 0 before the data. `"unknown"` fits the initial state, and is approximate;
    `"auto"` takes that only if it clearly fits better. `experiments` labels the rows of several
    experiments. Rows are put in the order of a time index, and `missing="drop"` cuts at gaps.

    `predict()` gives the band of the one-step predictions, and `predict(u)` that of the response
    to a new input, from rest and without noise. m is by default the smallest valid one from 100.
    The endpoints are the extent of the part of the region that a search found, and not a guarantee.
    `search=False` skips it, and leaves them NaN. With `marginal`, each interval holds alone.
    """
    level = Level.of(confidence, m, key, at_least=100)

    series = series_sample(y, u, experiments=experiments, blocks=blocks, missing=missing)
    sample = series.sample
    orders = checked_orders(
        len(sample.phi.names), intercept=intercept, na=na, nb=nb, nc=nc, nd=nd, nf=nf, delay=delay
    )
    model = fit_polynomials(
        series, level, orders, start=start, search=bool(search), marginal=bool(marginal)
    )
    endpoints = model.endpoints()
    return Fit.of(sample, model, endpoints)

"""`fit_system`: AR, ARX, ARMAX, output-error and Box-Jenkins models, with no instruments."""

from typing import Any, Literal

from ..common.level import Level
from ..inputs.series import series_sample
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
    """An SPS region for A(z) y = B(z)/F(z) u + C(z)/D(z) w, with u in open loop.

    A = 1 + A1 z⁻¹ + ..., and likewise C, D and F; B = B1 z^-delay + ... So A1 is minus the a₁ of
    `arx_regressors`. The estimate has the least squared prediction error. The region follows Csáji,
    Campi and Weyer (2012), and goes beyond the paper. It needs no instruments, but the noise w must
    be independent and symmetric about zero.

    Args:
        y: The output, in time order. Rows with a date or time index are put in that order. The
            series is cut at each gap in such an index, or in one of rising numbers.
        u: The input, or a column for each input; None for a time series alone.
        na: How many coefficients A has, after its leading 1.
        nb: How many B has. With several inputs it may be a list, as may `nf` and `delay`.
        nc: How many C has, after its leading 1.
        nd: How many D has, after its leading 1.
        nf: How many F has, after its leading 1.
        delay: The lag of B's first coefficient, in rows.
        intercept: Whether to add a constant to the right side.
        confidence: The probability that the region holds the true parameters.
        key: A JAX key or an integer seed, for the signs and the search.
        m: The number of sums; by default the smallest from 100 that gives `confidence` exactly.
        blocks: A length, or a label for each row. All rows of a block get one sign. For
            correlated noise the level is then approximate.
        start: "rest" if u and w were 0 before the data, which makes the level exact. "unknown"
            fits each experiment's initial state, and is approximate. "auto" takes rest only if it
            finds no transient, and fitting one would widen no standard error by more than 1 %; if
            none can be fitted, it asks for "rest". AR and ARX models take their first rows as
            given, and are exact with any of these.
        experiments: A label for each row, if the rows are those of several experiments.
        missing: "raise" refuses missing values. "drop" cuts the series at them.
        search: Whether to search for the endpoints. False leaves them NaN, and is much faster.
        marginal: Whether each interval is to hold alone, and not all of them together.

    Returns:
        A `Fit`. Its parameters come in the order intercept, A, B, C, D, F, and `polynomials` has
        them as `scipy.signal.lfilter` takes them. `lower` and `upper` are the extent of the part of
        the region that a search found, and not a guarantee. `residuals` are the one-step prediction
        errors. `predict()` gives the band of the one-step predictions, and `predict(u)` that of the
        response to a new input, from rest and without noise. `to_dict()["start"]` is the start that
        was taken, and `violations` say what the residuals hold against the assumptions.

    Raises:
        ValueError: If the orders do not suit the data, or no initial state can be fitted.
        RuntimeError: If the fit does not converge to one answer.

    Example:
        >>> import numpy as np
        >>> from scipy.signal import lfilter
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 200))
        >>> y = lfilter([1], [1, -0.7], lfilter([0, 2], [1], u) + noise / 10)
        >>> f = fit_system(y, u, na=1, nb=1, search=False)
        >>> f.names, f.estimate.round(1).tolist()
        (['A1', 'B1'], [-0.7, 2.0])
        >>> f.region.contains([[-0.7, 2], [-0.6, 2]]).tolist()
        [True, False]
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
    return Fit(sample, model, endpoints)

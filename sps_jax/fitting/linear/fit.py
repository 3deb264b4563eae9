"""`fit`: from a user's data to a checked answer, in float64."""

import sys
from typing import Any, Literal

from ...core.linear.region import check_size
from ...core.models.region import Loss, check_loss
from ...core.perturbations import check_signs_fit
from ...inputs.regression import regression_sample
from ...inputs.sample import Sample
from ...support import checks
from ..common.identification import check_rows
from ..common.level import Level, check_iid
from ..result.fit import Fit
from ..result.model import Model
from .least_squares import fit_least_squares
from .medians import fit_median


def fit(
    y: Any,
    phi: Any = None,
    *,
    confidence: float = 0.95,
    key: Any = 0,
    m: int | None = None,
    intercept: bool = False,
    blocks: Any = None,
    instruments: Any = None,
    missing: Literal["raise", "drop"] = "raise",
    data: Any = None,
    weights: Any = None,
    marginal: bool = False,
    loss: Loss = "squared",
    max_bytes: float = checks.MAX_BYTES,
    iid: bool = False,
) -> Fit:
    """SPS confidence intervals for θ in y = φθ + noise, for independent, symmetric noise.

    Data may be lists, arrays, dicts of columns or frames; without `phi` the parameter is y's
    centre. Or `y` is a formula, such as "np.log(y) ~ x + C(group)", on the frame `data`.

    The intervals hold together. With `marginal` each holds alone, and is much narrower.
    `loss="absolute"` fits the median, for noise that is skewed or heavy-tailed; with several
    parameters its endpoints come from a search. `iid` says that the noise has one distribution in
    all rows, which bounds the intervals from far fewer of them.

    `key` is an integer or a JAX key, and m is by default the smallest valid one from 1,000 up.
    `blocks` is a length or one label a row. `weights` are those of weighted least squares, and
    must not depend on the noise. Either may name a column of `data`. `instruments` has a column
    for each of `phi`; the intercept is its own. A region beyond `max_bytes` (4 GiB) is refused.

    >>> fit([10.2, 9.7, 10.4, 9.9, 10.1, 10.3, 9.8, 10.0]).estimate.round(2)
    array([10.05])
    """
    check_loss(loss)
    if loss == "absolute" and instruments is not None:
        raise ValueError('loss="absolute" cannot be used with instruments. Leave one of them out.')
    level = Level.of(confidence, m, key, at_least=1000, iid=iid)
    check_iid(level, loss=loss, blocks=blocks)

    sample = regression_sample(
        y,
        phi,
        data=data,
        scope=_names_of_caller() if isinstance(y, str) else {},
        intercept=intercept,
        missing=missing,
        instruments=instruments,
        weights=weights,
        blocks=blocks,
    )
    _check_size(sample, level, max_bytes)
    model: Model
    if loss == "absolute":
        model = fit_median(sample, level, marginal=bool(marginal))
    else:
        model = fit_least_squares(sample, level, marginal=bool(marginal))
    endpoints = model.endpoints()
    return Fit.of(sample, model, endpoints)


def _names_of_caller() -> dict[str, Any]:
    """The variables where `fit` was called, which a formula may use."""
    caller = sys._getframe(2)  # noqa: SLF001 (documented, despite its name)
    return caller.f_globals | dict(caller.f_locals)


def _check_size(sample: Sample, level: Level, max_bytes: float) -> None:
    d = len(sample.phi.names) + (sample.intercept is not None)
    check_rows(sample, d, level.miss)
    check_size(level.m, d, itemsize=8, max_bytes=max_bytes)
    check_signs_fit(sample.n, level.m, max_bytes)

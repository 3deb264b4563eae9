"""`fit`: from a user's data to a checked answer, in float64."""

import sys
from typing import Any, Literal

from ...method.perturbations import check_signs_fit
from ...regions.linear.region import check_size
from ...regions.models.region import Loss, check_loss
from ...support import checks
from ..common.identification import check_rows
from ..common.level import Level, check_iid
from ..inputs.regression import regression_sample
from ..result.fit import Fit
from .least_squares import LeastSquares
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

    With one parameter this is the paper's interval (its Section 2); all else goes beyond the paper.
    The call is eager, and works in float64 whatever JAX's settings. Inside `jax.jit`, use
    `interval` or `region`.

    Args:
        y: The outputs: a list, an array, a series or a table of one column. Or a formula on
            `data`, such as `"np.log(y) ~ x + C(group)"`, which is run as Python code.
        phi: The regressors: a vector, a matrix, a dict of columns or a frame. Columns keep their
            names. Without them, the parameter is the centre of `y`.
        confidence: The level, which is met exactly by the region.
        key: An integer or a JAX key, for the random signs, which are those that `initialize`
            draws for the rows in use. Choose it before you see the result.
        m: The number of sums. By default it is the smallest from 1,000 up that gives `confidence`.
            A larger m makes the endpoints depend less on the key.
        intercept: Put a column of ones before `phi`. A formula brings its own.
        blocks: A block length, one label for each row, or the name of a column of `data`. The rows
            of a block share a sign, so their noise may be dependent. The level is exact for
            independent blocks, and approximate for a correlated series.
        instruments: A column for each of `phi`, for regressors that depend on the noise, such as
            lagged outputs. The intercept is its own instrument.
        missing: `"raise"` refuses a missing value, and names its row. `"drop"` leaves such rows
            out, and counts them.
        data: The frame or the mapping that holds a formula's columns.
        weights: The w of the loss Σwr² or Σw|r|: one for each row, or the name of a column of
            `data`. They must not depend on the noise.
        marginal: By default the intervals hold all at once. With `True` each holds alone, is much
            narrower, and has a p-value against zero.
        loss: `"squared"`, or `"absolute"` to fit the median, for noise that is skewed or
            heavy-tailed. With several parameters the median's endpoints come from a search.
        max_bytes: Refuse a region that would take more memory than this. The default is 4 GiB.
        iid: Declare that the noise has one distribution in all rows. The intervals are then
            bounded from far fewer rows, but heteroscedastic noise voids their level.

    Returns:
        The estimate, the intervals and the region. Print it for a summary, with any notes on the
        data.

    Example:
        >>> import sps_jax as sps
        >>> distance, velocity = sps.datasets.hubble()
        >>> result = sps.fit(velocity, {"distance": distance})
        >>> result.names, result.lower.round().tolist(), result.upper.round().tolist()
        (['distance'], [323.0], [509.0])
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
    d = len(sample.phi.names) + (sample.intercept is not None)
    check_rows(sample, d, level.miss)
    check_size(level.m, d, itemsize=8, max_bytes=max_bytes)
    check_signs_fit(sample.n, level.m, max_bytes)
    estimated = fit_median if loss == "absolute" else LeastSquares
    model = estimated(sample, level, marginal=bool(marginal))
    return Fit(sample, model, model.endpoints())


def _names_of_caller() -> dict[str, Any]:
    """The variables where `fit` was called, which a formula may use."""
    caller = sys._getframe(2)  # noqa: SLF001 (documented, despite its name)
    return caller.f_globals | dict(caller.f_locals)

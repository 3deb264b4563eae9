"""What a system's residuals say against its assumptions, and the remedy."""

import numpy as np

from ...regions.armax.model import Coefficients, Orders, most_growth
from ..inputs.sample import Sample
from ..result.correlation import FALSE_ALARMS, block_length, correlation, is_clear, score
from ..result.model import Violations

_LAGS = 10


def _innovations(series: list[np.ndarray]) -> list[np.ndarray]:
    """What a short autoregression leaves of centred series; zero where it lacks a past."""
    order, mean = min(5, max(map(len, series)) // 10), np.concatenate(series).mean()
    windows = [
        np.lib.stride_tricks.sliding_window_view(np.pad(x - mean, (order, 0)), order + 1)
        for x in series
    ]
    whole = np.vstack([x[order:] for x in windows])
    weights = np.r_[-np.linalg.lstsq(whole[:, :-1], whole[:, -1])[0], 1]
    return [np.where(np.arange(len(x)) < order, 0, x @ weights) for x in windows]


def on_correlation(residuals: list[np.ndarray], orders: Orders) -> Violations:
    """Whether the residuals of each experiment are clearly not white."""
    lags = range(1, 1 + min(_LAGS, max(1, max(map(len, residuals)) // 5)))
    scores = [score(residuals, residuals, lag) for lag in lags]
    if not is_clear(scores):
        return {}
    lag = lags[int(np.argmax(np.abs(scores)))]
    if orders.nf and any(orders.nf):
        noise_model = f"nc={orders.nc + 1}, nd={orders.nd + 2}"
    else:
        noise_model = f"na={orders.na + 1}, nc={orders.nc + 1}"
    remedy = f"Check the orders and the delay, or add a noise model, as with {noise_model}."
    if not (orders.na or orders.nc or orders.nd):  # Blocks cannot mend a bias from lagged outputs.
        remedy += f" Or keep this model and pass blocks={block_length(residuals)}."
    found = correlation(residuals, residuals, lag)
    return {"correlated": f"The residuals are correlated ({found:.2f} at lag {lag}). {remedy}"}


def on_feedback(residuals: list[np.ndarray], inputs: dict[str, list[np.ndarray]]) -> Violations:
    """Whether the noise clearly shows in later values of an input."""
    noise = _innovations(residuals)
    for name, series in inputs.items():
        later = _innovations(series)
        scores = [score(noise, later, lag) for lag in range(_LAGS)]
        if is_clear(scores, FALSE_ALARMS / len(inputs)):
            return {
                "feedback": f"The residuals correlate with the input {name!r} "
                f"{np.argmax(np.abs(scores))} row(s) later, as under feedback. Put the controller "
                "inside system_region; in open loop, check the delay."
            }
    return {}


def has_offset(residuals: np.ndarray, jacobian: np.ndarray) -> bool:
    """Whether an intercept, whose column comes first in `jacobian`, would clearly fit better."""
    if not np.isfinite(jacobian).all():
        return False
    columns = jacobian / np.maximum(np.abs(jacobian).max(0), 1e-300)
    own = columns[:, 0] - columns[:, 1:] @ np.linalg.lstsq(columns[:, 1:], columns[:, 0])[0]
    return bool(np.abs(own).max() > 1e-9) and is_clear(score([residuals], [own], 0))


@np.errstate(all="ignore")
def on_offset(sample: Sample, orders: Orders, *, is_certain: bool) -> Violations:
    """Also if y has a level that no input's explains, which a fit may hide in a pole near 1."""
    level, *inputs = (np.abs(x.mean()) / x.std() for x in (sample.outputs, *sample.phi.values.T))
    if not (is_certain or level > 5 * (1 + 2 * max(inputs, default=0))):
        return {}
    # With D, an intercept is often all but undetermined.
    remedy = "Subtract the means of y and u" + ("." if orders.nd else ", or pass intercept=True.")
    unless = "" if is_certain else ", unless the system is an integrator"
    return {"offset": f"The output has an offset that the model does not explain{unless}. {remedy}"}


def check_growth(theta: np.ndarray, orders: Orders, length: int) -> None:
    """Refuse an estimate with a pole of F at its limit, for an unknown start and so many rows."""
    limit = most_growth(np.float64)
    for tail in Coefficients.of(theta, orders).f:
        largest = np.abs(np.roots(np.r_[1, tail])).max(initial=0)
        if largest >= (limit / 2) ** (1 / length):
            raise RuntimeError(
                f"The fit stopped where F has a pole of size {largest:.4g}, whose transient grows "
                f"about {limit:.0e}-fold over the data. No more can be fitted. Lower nf, or split "
                "the series with experiments=."
            )

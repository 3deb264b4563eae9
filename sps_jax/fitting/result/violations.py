"""What the data hold against a fit's assumptions. A fit with a violation claims no level."""

import math

import numpy as np

from ..inputs.sample import Sample
from .correlation import is_clear
from .model import Model, Noise, Violations
from .quantisation import on_quantisation

_REWEIGHTINGS = 40
_MEDIAN_MARGIN = 2.8  # In standard errors. The centre lies beyond it with a chance of 0.25 %.
_BLUR = 0.01  # As a share of the mean deviation. Values that are nearer to each other are tied.


def find_violations(sample: Sample, model: Model, noise: Noise) -> Violations:
    """The shape of the noise is judged only where nothing else would distort it."""
    if noise.is_rounding:
        return {}
    found = model.violations(noise)
    if model.loss == "absolute":
        return found
    has_median_fit = sample.instruments is None and model.polynomials() is None
    if found and has_median_fit:  # An outlier tilts the fit, and so shifts neighbours alike.
        robust = noise._replace(residuals=_about_median_fit(noise.residuals, noise.jacobian))
        found = {name: x for name, x in found.items() if name in model.violations(robust)}
    y, residuals = sample.outputs.real, model.residuals().real
    if sample.weights is None:
        found |= on_quantisation(y, residuals, None)
    else:
        found |= on_quantisation(*(x[sample.counted] for x in (y, residuals, sample.weights)))
    if not found and model.level.iid:
        found = on_unequal_spread(noise)
    remedy = 'Transform y, as by its logarithm: this kind of fit has no loss="absolute"'
    if has_median_fit:
        remedy = 'Fit the median with loss="absolute" (--loss absolute), or transform y'
    return found or on_skewness(noise, remedy)


def _about_median_fit(residuals: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The residuals of about the least absolute deviations, by reweighted least squares.

    An outlier tilts a least-squares fit, whose residuals then take on the regressors' shape. So a
    shape counts only if these have it too.
    """
    peaks = np.abs(jacobian).max(0)
    basis = np.linalg.qr(jacobian / np.where(peaks, peaks, 1))[0]
    residuals = residuals / np.abs(residuals).max()
    floor = 1e-6 * np.abs(residuals).mean()
    for _ in range(_REWEIGHTINGS):
        weighted = basis.T / np.maximum(np.abs(residuals), floor)
        residuals = residuals - basis @ np.linalg.solve(weighted @ basis, weighted @ residuals)
    return residuals


def _has_long_right_tail(values: np.ndarray) -> bool:
    """Whether most of the farthest values lie to the right of even the highest likely centre.

    About their centre, symmetric values have fair signs in any order of size. Only signs and ranks
    count, so the values may be heavy-tailed, discrete, or of unequal spread.
    """
    n = len(values)
    rank = math.ceil((n + _MEDIAN_MARGIN * n**0.5) / 2)
    if rank >= n:
        return False
    deviations = values - np.partition(values, rank)[rank]
    deviations -= _BLUR * np.abs(deviations).mean()
    farthest_first = np.argsort(-np.abs(deviations))
    lead, count = np.sign(deviations[farthest_first]).cumsum(), np.arange(1, n + 1)
    # Fair signs ever take such a lead with a chance of about 0.3 %.
    return bool((lead > np.sqrt(count * (6.5 + 1.5 * np.log(count)))).any())


def _long_side(values: np.ndarray) -> str:
    sides = {"right": values, "left": -values}
    return next((side for side, x in sides.items() if _has_long_right_tail(x)), "")


def on_skewness(noise: Noise, remedy: str) -> Violations:
    """Whether the residuals clearly have a longer tail on one side."""
    rows = np.column_stack([noise.residuals, noise.jacobian])
    if noise.blocks is not None:  # Only whole blocks are independent.
        _, labels, sizes = np.unique(noise.blocks, return_inverse=True, return_counts=True)
        rows = np.column_stack([np.bincount(labels, x) / sizes for x in rows.T])
    side = _long_side(rows[:, 0]) and _long_side(_about_median_fit(rows[:, 0], rows[:, 1:]))
    sentence = (
        f"The residuals are skewed to the {side}, so the noise is not symmetric, and no method is "
        f"exact for such a mean. {remedy}."
    )
    return {"skewed": sentence} if side else {}


def _follows_a_column(residuals: np.ndarray, jacobian: np.ndarray) -> bool:
    """Whether their sizes clearly do, by Spearman's rank correlation."""
    from scipy import stats

    ranks = stats.rankdata(np.column_stack([np.abs(residuals), jacobian]), axis=0)
    ranks -= ranks.mean(0)
    ranks /= np.maximum(np.linalg.norm(ranks, axis=0), 1e-9)
    return is_clear((len(ranks) - 1) ** 0.5 * ranks[:, 0] @ ranks[:, 1:])


def on_unequal_spread(noise: Noise) -> Violations:
    residuals, jacobian = noise.residuals, noise.jacobian
    if not _follows_a_column(residuals, jacobian):
        return {}
    if not _follows_a_column(_about_median_fit(residuals, jacobian), jacobian):
        return {}
    return {
        "heteroscedastic": "The size of the residuals follows a regressor, so the noise does not "
        "have one distribution. Leave out iid=True, or weight the rows."
    }

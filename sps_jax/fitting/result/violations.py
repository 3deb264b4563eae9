"""What the data hold against a fit's assumptions. A fit with a violation claims no level."""

import numpy as np

from ...support.skewness import skewed_side
from ..inputs.sample import Sample
from .correlation import is_clear
from .model import Model, Noise, Violations
from .quantisation import on_quantisation

_REWEIGHTINGS = 40


def find_violations(sample: Sample, model: Model, noise: Noise) -> Violations:
    """The shape of the noise is judged only where nothing else would distort it."""
    if noise.is_rounding:
        return {}
    found = model.violations(noise)
    if model.loss == "absolute":
        return found
    found |= _on_rounded_outputs(sample, model)
    if not found and model.level.iid:
        found = on_unequal_spread(noise)
    return found or on_skewness(noise, _remedy_for_skewness(sample, model))


def _on_rounded_outputs(sample: Sample, model: Model) -> Violations:
    y, residuals = sample.outputs.real, model.residuals().real
    if sample.weights is None:
        return on_quantisation(y, residuals, None)
    return on_quantisation(*(x[sample.counted] for x in (y, residuals, sample.weights)))


def _by_block(noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """The mean residual and the mean Jacobian of each block, since only blocks are independent."""
    if noise.blocks is None:
        return noise.residuals, noise.jacobian
    _, labels, sizes = np.unique(noise.blocks, return_inverse=True, return_counts=True)
    means = [np.bincount(labels, x) / sizes for x in (noise.residuals, *noise.jacobian.T)]
    return means[0], np.column_stack(means[1:])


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


def on_skewness(noise: Noise, remedy: str) -> Violations:
    """Whether the residuals clearly have a longer tail on one side."""
    residuals, jacobian = _by_block(noise)
    side = skewed_side(residuals) and skewed_side(_about_median_fit(residuals, jacobian))
    if not side:
        return {}
    return {
        "skewed": f"The residuals are skewed to the {'right' if side > 0 else 'left'}, so the "
        f"noise is not symmetric, and no method is exact for such a mean. {remedy}."
    }


def _remedy_for_skewness(sample: Sample, model: Model) -> str:
    if sample.instruments is None and model.polynomials() is None:
        return 'Fit the median with loss="absolute" (--loss absolute), or transform y'
    return 'Transform y, as by its logarithm: this kind of fit has no loss="absolute"'


def _follows_a_column(sizes: np.ndarray, jacobian: np.ndarray) -> bool:
    """By Spearman's rank correlation."""
    from scipy import stats

    ranks = stats.rankdata(np.column_stack([sizes, jacobian]), axis=0)
    ranks -= ranks.mean(0)
    lengths = np.linalg.norm(ranks, axis=0)
    ranks /= np.where(lengths, lengths, 1)
    return is_clear((len(ranks) - 1) ** 0.5 * ranks[:, 0] @ ranks[:, 1:])


def on_unequal_spread(noise: Noise) -> Violations:
    """Whether the residuals' sizes clearly follow a regressor."""
    residuals, jacobian = noise.residuals, noise.jacobian
    if not _follows_a_column(np.abs(residuals), jacobian):
        return {}
    if not _follows_a_column(np.abs(_about_median_fit(residuals, jacobian)), jacobian):
        return {}
    return {
        "heteroscedastic": "The size of the residuals follows a regressor, so the noise does not "
        "have one distribution. Leave out iid=True, or weight the rows."
    }

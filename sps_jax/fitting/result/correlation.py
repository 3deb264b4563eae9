"""Whether residuals contradict the assumption that the noise is independent."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from .model import Violations

FALSE_ALARMS = 0.004  # Each check's chance of a note when the noise is independent and symmetric.


def is_clear(scores: Any, false_alarms: float = FALSE_ALARMS) -> bool:
    """Whether any of these standard normal scores is too large for chance."""
    limit = -NormalDist().inv_cdf(false_alarms / 2 / np.size(scores))
    return bool(np.abs(scores).max() > limit)


def root_mean_square(values: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Without overflow."""
    peak = np.abs(values).max() or 1.0
    return float(peak * np.average((values / peak) ** 2, weights=weights) ** 0.5)


def _products(first: Sequence[np.ndarray], second: Sequence[np.ndarray], lag: int) -> np.ndarray:
    """first[t] · second[t + lag], within each experiment, in units of their root mean squares."""
    if lag < 0:
        return _products(second, first, -lag)
    units = [root_mean_square(np.concatenate(x)) or 1.0 for x in (first, second)]
    pairs = zip(first, second, strict=True)
    return np.concatenate(
        [a[: max(len(a) - lag, 0)] / units[0] * (b[lag:] / units[1]) for a, b in pairs]
    )


def correlation(first: Sequence[np.ndarray], second: Sequence[np.ndarray], lag: int) -> float:
    """That of centred series, with the second `lag` rows later."""
    return float(_products(first, second, lag).sum() / sum(map(len, first)))


def score(first: Sequence[np.ndarray], second: Sequence[np.ndarray], lag: int) -> float:
    """The correlation over its standard error, which allows for heteroscedastic, heavy tails."""
    products = _products(first, second, lag)
    return float(products.sum() / (np.linalg.norm(products) or 1.0))


def block_length(series: Sequence[np.ndarray]) -> int:
    """Twice the time over which residuals stay correlated, but leaving at least a dozen blocks."""
    n, memory = sum(map(len, series)), 1.0
    for lag in range(1, min(n // 4, 1000)):
        if (found := abs(correlation(series, series, lag))) < 2 / n**0.5 and lag > 2:
            break
        memory += 2 * found
    return max(2, min(5 * math.ceil(2 * memory / 5), n // 12))


def _lag_one(series: np.ndarray) -> float:
    """The correlation of neighbours, if clearly positive. Fitting alone can make it negative."""
    most = np.quantile(np.abs(series), 0.99, method="lower") or np.inf
    series = series.clip(-most, most)  # A far value would hide it.
    found = score([series], [series], 1)
    return correlation([series], [series], 1) if found > 0 and is_clear(found) else 0.0


def on_blocks(residuals: np.ndarray, blocks: np.ndarray) -> Violations:
    """Whether blocks that first appear next to each other are clearly not independent."""
    _, first, labels = np.unique(blocks, return_index=True, return_inverse=True)
    found = _lag_one(np.bincount(labels, residuals)[np.argsort(first)])
    sentence = f"Neighbouring blocks' residuals are correlated ({found:.2f}). Use longer blocks"
    return {"correlated": f"{sentence}, or a model that fits better."} if found else {}


def on_neighbours(residuals: np.ndarray, blocks: np.ndarray | None) -> Violations:
    """For a regression or a curve."""
    if blocks is not None:
        return on_blocks(residuals, blocks)
    if not (found := _lag_one(residuals)):
        return {}
    return {
        "correlated": f"Neighbouring rows' residuals are correlated ({found:.2f}). Unless the rows "
        "are sorted by y, the model misses a trend, or the noise is dependent: for a series try "
        f"blocks={block_length([residuals])}, whose level is approximate."
    }

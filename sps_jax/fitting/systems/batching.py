"""Experiments of any lengths as a few padded batches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...regions.armax.model import Experiments, Orders, System

_MOST_PADDING = 4  # As a multiple of the rows.


def split_experiments(values: np.ndarray, lengths: Sequence[int]) -> list[np.ndarray]:
    """The rows of each experiment."""
    return np.split(values, np.cumsum(lengths)[:-1])


def bridged_gaps(skipped: np.ndarray, rows: int) -> np.ndarray:
    """The steps `skipped` before each piece, shortened if they would far outnumber the `rows`."""
    is_gap, room = np.isfinite(skipped), (_MOST_PADDING - 1) * rows
    if skipped[is_gap].sum() <= room:
        return skipped
    return np.where(is_gap, np.minimum(skipped, room // is_gap.sum()), np.inf)


def _joined(pieces: list[np.ndarray], skipped: np.ndarray) -> list[np.ndarray]:
    """The rows of each experiment, with -1 for each step that is missing between its pieces."""
    experiments: list[list[np.ndarray]] = []
    for piece, steps in zip(pieces, skipped, strict=True):
        if np.isinf(steps):
            experiments.append([piece])
        else:
            experiments[-1] += [np.full(int(steps), -1), piece]
    return [np.concatenate(x) for x in experiments]


def batched(
    y: np.ndarray,
    inputs: np.ndarray,
    lengths: Sequence[int],
    orders: Orders,
    skipped: np.ndarray | None = None,
) -> System:
    """The system on pieces of these `lengths`, each an experiment unless `skipped` joins them."""
    ages = np.concatenate([np.arange(length) for length in lengths])
    counts = ages >= orders.known_rows
    rows = np.where(counts, np.cumsum(counts) - 1, -1)
    pieces = split_experiments(np.arange(len(y)), lengths)
    experiments = pieces if skipped is None else _joined(pieces, skipped)
    has_gaps = len(experiments) < len(pieces)
    experiments = sorted(experiments, key=len, reverse=True)

    batches = []
    while experiments:
        longest = len(experiments[0])
        alike = [x for x in experiments if _MOST_PADDING * len(x) >= longest]
        experiments = experiments[len(alike) :]
        places = np.stack([np.pad(x, (longest - len(x), 0), constant_values=-1) for x in alike], 1)
        arrays: list[Any] = [
            np.where(places >= 0, values[..., places], before)
            for values, before in [(y, 0), (inputs.T, 0), (ages, -1), (rows, -1)]
        ]
        batches.append(Experiments(*arrays))
    return System(tuple(batches), orders, n=int(counts.sum()), has_gaps=has_gaps)

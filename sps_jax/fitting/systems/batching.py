"""Experiments of any lengths as a few padded batches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.armax.model import Experiments, Orders, System


def split_experiments(values: np.ndarray, lengths: Sequence[int]) -> list[np.ndarray]:
    """The rows of each experiment."""
    return np.split(values, np.cumsum(lengths)[:-1])


def batched(y: np.ndarray, inputs: np.ndarray, lengths: Sequence[int], orders: Orders) -> System:
    """The system on these experiments. None is padded to more than four times its length."""
    ages = np.concatenate([np.arange(length) for length in lengths])
    counts = ages >= orders.known_rows
    rows = np.where(counts, np.cumsum(counts) - 1, -1)
    experiments = sorted(split_experiments(np.arange(len(y)), lengths), key=len, reverse=True)

    batches = []
    while experiments:
        longest = len(experiments[0])
        alike = [x for x in experiments if 4 * len(x) >= longest]
        experiments = experiments[len(alike) :]
        places = np.stack([np.pad(x, (longest - len(x), 0), constant_values=-1) for x in alike], 1)
        arrays: list[Any] = [
            np.where(places >= 0, values[..., places], before)
            for values, before in [(y, 0), (inputs.T, 0), (ages, -1), (rows, -1)]
        ]
        batches.append(Experiments(*arrays))
    return System(tuple(batches), orders, n=int(counts.sum()))

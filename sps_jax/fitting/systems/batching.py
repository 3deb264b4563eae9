"""Records of any lengths as a few padded batches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.armax.model import Orders, Records, System


def split_records(values: np.ndarray, lengths: Sequence[int]) -> list[np.ndarray]:
    """The rows of each record."""
    return np.split(values, np.cumsum(lengths)[:-1])


def batched(y: np.ndarray, inputs: np.ndarray, lengths: Sequence[int], orders: Orders) -> System:
    """The system on these records. None is padded to more than four times its length."""
    ages = np.concatenate([np.arange(length) for length in lengths])
    counts = ages >= orders.known_rows
    rows = np.where(counts, np.cumsum(counts) - 1, -1)
    records = sorted(split_records(np.arange(len(y)), lengths), key=len, reverse=True)

    batches = []
    while records:
        longest = len(records[0])
        alike = [x for x in records if 4 * len(x) >= longest]
        records = records[len(alike) :]
        places = np.stack([np.pad(x, (longest - len(x), 0), constant_values=-1) for x in alike], 1)
        arrays: list[Any] = [
            np.where(places >= 0, values[..., places], before)
            for values, before in [(y, 0), (inputs.T, 0), (ages, -1), (rows, -1)]
        ]
        batches.append(Records(*arrays))
    return System(tuple(batches), orders, n=int(counts.sum()))

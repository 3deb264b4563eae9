"""Starting values for the optimiser, from ARX fits."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...regions.armax.model import Orders
from ..inputs.sample import Sample


def _arx(orders: Orders, poles: int, y: np.ndarray, inputs: np.ndarray, ages: np.ndarray) -> Any:
    """The constant, A and B of an ARX model with so many `poles`, by least squares."""
    lags = [(y, 1, poles), *zip(inputs.T, orders.delay, orders.nb, strict=True)]
    past = [
        np.pad(signal, (first + k, 0))[: len(y)]
        for signal, first, count in lags
        for k in range(count)
    ]
    used = ages >= min(max(first + count - 1 for _, first, count in lags), (ages.max() + 1) // 2)
    phi = np.column_stack([np.full(len(y), float(orders.intercept)), *past])[used]
    units = np.where(phi.any(0), np.abs(phi).max(0), 1)
    constant, minus_a, b = np.split(
        np.linalg.lstsq(phi / units, y[used])[0] / units, [1, 1 + poles]
    )
    return constant, -minus_a, b


def starting_values(orders: Orders, sample: Sample, lengths: Sequence[int]) -> Iterator[np.ndarray]:
    """One start with the poles in A and, if F has more of them, one with the poles in F."""
    data = sample.outputs, sample.phi.values, np.concatenate([np.arange(x) for x in lengths])
    white_noise, intercepts = np.zeros(orders.nc + orders.nd), slice(int(orders.intercept))
    constant, a, b = _arx(orders, orders.na, *data)
    yield np.concatenate([constant[intercepts], a, b, white_noise, np.zeros(sum(orders.nf))])

    if (poles := max(orders.nf, default=0)) > orders.na:
        _, a, b = _arx(orders, poles, *data)
        roots = np.roots(np.r_[1, a])
        stable = roots[np.argsort(-np.abs(roots))] / np.maximum(1, np.abs(roots).max() / 0.98)
        f = [np.atleast_1d(np.poly(stable[:nf])).real[1:] for nf in orders.nf]
        numerators = np.split(b, np.cumsum(orders.nb)[:-1])
        gains = [x.sum() / (1 + tail.sum()) for x, tail in zip(numerators, f, strict=True)]
        level = [sample.outputs.mean() - sample.phi.values.mean(0) @ gains]
        yield np.concatenate([level[intercepts], np.zeros(orders.na), b, white_noise, *f])

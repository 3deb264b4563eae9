"""Starting values for the optimiser, from ARX fits."""

from collections.abc import Iterator

import numpy as np

from ...core.polynomials import Orders


def _arx(orders: Orders, poles: int, y: np.ndarray, inputs: np.ndarray) -> list[np.ndarray]:
    """The constant, A and B of an ARX model with so many `poles`, by least squares."""
    lags = [(y, 1, poles), *zip(inputs, orders.delay, orders.nb, strict=True)]
    past = [
        np.pad(signal, (first + k, 0))[: len(y)]
        for signal, first, count in lags
        for k in range(count)
    ]
    skip = min(max(first + count - 1 for _, first, count in lags), len(y) // 2)
    phi = np.column_stack([np.full(len(y), float(orders.intercept)), *past])
    constant, minus_a, b = np.split(np.linalg.lstsq(phi[skip:], y[skip:])[0], [1, 1 + poles])
    return [constant, -minus_a, b]


def starting_values(orders: Orders, y: np.ndarray, inputs: np.ndarray) -> Iterator[np.ndarray]:
    """One start with the poles in A and, if F has more of them, one with the poles in F."""
    white_noise, intercepts = np.zeros(orders.nc + orders.nd), slice(int(orders.intercept))
    constant, a, b = _arx(orders, orders.na, y, inputs)
    yield np.concatenate([constant[intercepts], a, b, white_noise, np.zeros(sum(orders.nf))])

    if (poles := max(orders.nf, default=0)) > orders.na:
        _, a, b = _arx(orders, poles, y, inputs)
        roots = np.roots(np.r_[1, a])
        stable = roots[np.argsort(-np.abs(roots))] / np.maximum(1, np.abs(roots).max() / 0.98)
        f = [np.atleast_1d(np.poly(stable[:nf])).real[1:] for nf in orders.nf]
        yield np.concatenate([[y.mean()][intercepts], np.zeros(orders.na), b, white_noise, *f])

"""Hypothesis strategies for ordinary input that is not random: what shuffled Gaussian data hide."""

import numpy as np
from hypothesis import strategies as st

KINDS = ("sorted", "smooth", "sparse", "stepped", "one far value", "tied", "random")


def column(kind, n, seed):
    """n values of about unit size, apart from a far one."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, n)
    values = rng.normal(size=n)
    if kind == "sorted":
        return np.sort(values)
    if kind == "smooth":
        bump = np.exp(-(((time - rng.uniform(0.2, 0.8)) / 0.1) ** 2))
        return [np.cos(np.pi * rng.integers(1, 8) * time), time ** rng.integers(1, 4), bump][
            seed % 3
        ]
    if kind == "sparse":
        return np.where(rng.permutation(n) <= n // 8, values, 0)
    if kind == "stepped":
        return np.where(time >= rng.uniform(0.1, 0.9), 1.0, rng.choice([0.0, 0.5]))
    if kind == "one far value":
        values[rng.integers(n)] = 10.0 ** rng.integers(2, 7)
    return np.round(values) if kind == "tied" else values


def units(most=15):
    """A power of ten, from 10^-most to 10^most."""
    return st.sampled_from([0, 0, 3, -3, most, -most]).map(lambda power: 10.0**power)


def columns(n, kinds=KINDS):
    """One float64 column of n values."""
    return st.builds(column, st.sampled_from(kinds), st.just(n), st.integers(0, 2**16))


def scaled_columns(n, most=15):
    """A column in extreme units."""
    return st.builds(np.multiply, columns(n), units(most))


def designs(n, d, most=15):
    """An intercept and d - 1 columns, each in its own units, that are not collinear as a whole."""

    def has_full_rank(rows):
        lengths = np.linalg.norm(rows, axis=0)
        return lengths.all() and np.linalg.cond(rows / lengths) < 1e6

    others = st.lists(scaled_columns(n, most), min_size=d - 1, max_size=d - 1)
    return others.map(lambda x: np.column_stack([np.ones(n), *x])).filter(has_full_rank)

"""A linear model under the absolute loss, for skewed or wild noise."""

import bisect
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ...core.models import curve_region
from ...core.perturbations import initialize
from ...inputs.sample import Sample
from ...kernels.floats import contract
from ...kernels.platform import true_float64
from ..common.nonlinear import Problem, finish, misfit
from ..result.fit import Fit
from .tiles import Basis, orthonormal


def _linear(phi: jax.Array, theta: jax.Array) -> jax.Array:
    return contract("nd,d->n", phi, theta)


def _curve_for(sample: Sample, source: Any) -> Partial:
    return Partial(_linear, sample.regressors if source is None else sample.regressors_for(source))


def _least_deviations(y: np.ndarray, basis: Basis) -> np.ndarray:
    """By the dual linear program, max yᵀs with Φᵀs = 0 and |s| <= 1, in units that suit it."""
    from scipy.optimize import linprog

    columns = basis.columns * len(y) ** 0.5
    estimate = columns.T @ y / len(y)
    for _ in range(2):  # The second pass has residuals that no outlier has inflated.
        residuals = y - columns @ estimate
        unit = np.median(np.abs(residuals)) or np.abs(residuals).mean() or 1.0
        gains = np.clip(residuals / unit, -1e9, 1e9)
        found = linprog(
            -gains, A_eq=columns.T, b_eq=0 * estimate, bounds=(-1, 1), method="highs-ipm"
        )
        if not found.success:
            raise RuntimeError(
                f"The median fit failed ({found.message}). Centre or rescale the columns."
            )
        estimate -= unit * found.eqlin.marginals
    return basis.whiten @ estimate * len(y) ** 0.5


def _one_parameter(
    y: np.ndarray, phi: np.ndarray, contains: Callable[[float], bool]
) -> tuple[float, np.ndarray]:
    """The weighted median of y/φ, and the exact ends.

    A sign row accepts the θ between its two halves' weighted medians. Those intervals all meet the
    estimate, and end at values of y/φ: so membership changes once on each side, at such a value.
    """
    ratios, places = np.unique(y[phi != 0] / phi[phi != 0], return_inverse=True)
    shares = np.bincount(places, np.abs(phi[phi != 0])).cumsum()
    estimate = ratios[
        np.searchsorted(shares, shares[-1] * (0.5 + np.array([-1e-13, 1e-13])))
    ].mean()
    span = 1 + np.abs(ratios).max()
    edges = np.r_[-np.inf, ratios, np.inf]
    gaps = np.r_[ratios[0] - span, ratios[:-1] / 2 + ratios[1:] / 2, ratios[-1] + span]
    below, above = gaps[gaps <= estimate], gaps[gaps >= estimate]
    first = bisect.bisect_left(below, True, key=contains)
    last = len(gaps) - bisect.bisect_left(above[::-1], True, key=contains)
    if first == len(below) and last == len(gaps) - len(above) and not contains(estimate):
        return estimate, np.array([[np.inf], [-np.inf]])
    return estimate, np.array([[min(edges[first], estimate)], [max(edges[last], estimate)]])


def fit_median(sample: Sample, key: jax.Array, m: int, q: int) -> Fit:
    """The fit that `fit(..., loss="absolute")` gives."""
    y, phi, _ = sample.weighted()
    basis, predict, ends = orthonormal(phi), Partial(_linear, phi.values), None
    with true_float64():
        p = initialize(key, sample.n, m=m, q=q, blocks=sample.blocks)
        region = curve_region(p, y, predict, loss="absolute")
        if len(phi.names) == 1:
            median, ends = _one_parameter(y, phi.values[:, 0], lambda x: bool(region.contains([x])))
    estimate = _least_deviations(y, basis) if ends is None else np.array([median])
    names = ["median"] if phi.names == [sample.intercept] == ["mean"] else phi.names
    bands, residuals = functools.partial(_curve_for, sample), Partial(misfit, y, predict)
    problem = Problem(
        "least absolute deviations",
        sample,
        names,
        estimate,
        region,
        residuals,
        bands,
        key,
        "absolute",
    )
    return finish(problem, ends)

"""`fit_system`: AR, ARX, ARMAX, output-error and Box-Jenkins models, with no instruments."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...core import checks
from ...core.levels import level_for
from ...core.models import system_region
from ...core.perturbations import initialize, key_from
from ...core.polynomials import Orders, System
from ...inputs import matching
from ...inputs.sample import Sample, assemble, read_tables, usable_rows
from ...kernels.platform import true_float64
from ..common.nonlinear import Problem, finish
from ..common.optimise import minimise
from ..result.fit import Fit
from ..result.notes import check_identified

PerInput = int | Sequence[int]


def _per_input(name: str, value: Any, inputs: int, least: int) -> tuple[int, ...]:
    values = [value] * inputs if np.ndim(value) == 0 else list(value)
    if len(values) != inputs:
        raise ValueError(
            f"{name} has {len(values)} entries, but u has {inputs} column(s). Give one for each."
        )
    return tuple(checks.integer(name, x, least) for x in values)


def _names(orders: Orders, inputs: list[str]) -> list[str]:
    labels = [f"[{name}]" if len(inputs) > 1 else "" for name in inputs]
    stems = [
        ("A", ""),
        *(("B", x) for x in labels),
        ("C", ""),
        ("D", ""),
        *(("F", x) for x in labels),
    ]
    sizes = zip(stems, orders.sizes[1:], strict=True)
    return ["intercept"] * orders.intercept + [
        f"{x}{k + 1}{label}" for (x, label), size in sizes for k in range(size)
    ]


def _method(orders: Orders) -> str:
    if any(orders.nf) or orders.nd:
        plain = not (orders.na or orders.nc or orders.nd)
        return "output error" if plain else "general polynomial" if orders.na else "Box-Jenkins"
    return ("AR" + "MA" * bool(orders.nc)) + "X" * bool(orders.nb)


def _starts(orders: Orders, y: np.ndarray, inputs: np.ndarray) -> Iterator[np.ndarray]:
    """Starting values from ARX fits: with the poles in A, and with the poles in F."""
    for poles in sorted({orders.na, max([orders.na, *orders.nf])}):
        lags = [(y, 1, poles), *zip(inputs, orders.delay, orders.nb, strict=True)]
        past = [
            np.r_[np.zeros(first + k), x][: len(y)]
            for x, first, count in lags
            for k in range(count)
        ]
        skip = min(max(first + count - 1 for _, first, count in lags), len(y) // 2)
        phi = np.column_stack([np.full(len(y), float(orders.intercept)), *past])
        constant, a, b = np.split(np.linalg.lstsq(phi[skip:], y[skip:])[0], [1, 1 + poles])
        a, noise = -a, np.zeros(orders.nc + orders.nd)
        if poles == orders.na:
            yield np.concatenate(
                [constant[: orders.intercept], a, b, noise, np.zeros(sum(orders.nf))]
            )
            continue
        roots = np.roots(np.r_[1, a])
        roots = roots[np.argsort(-np.abs(roots))] / np.maximum(1, np.abs(roots).max() / 0.98)
        f = [np.atleast_1d(np.poly(roots[:nf])).real[1:] for nf in orders.nf]
        level = [y.mean()][: orders.intercept]
        yield np.concatenate([level, np.zeros(orders.na), b, noise, *f])


def _residuals(system: System, y: Array, theta: Array) -> Array:
    return system.residuals(theta, y)


def _one_step(system: System, y: Array, theta: Array) -> Array:
    return y - jnp.pad(system.residuals(theta, y), (len(system.start), 0))


def _response(system: System, theta: Array) -> Array:
    return system.simulate(theta, jnp.zeros(system.inputs.shape[1], theta.dtype))


def _curve_for(system: System, sample: Sample, source: Any) -> Partial:
    if source is None:
        return Partial(_one_step, system, sample.y.values[:, 0])
    if not sample.phi.names:
        raise ValueError("This model has no input. Call predict() for its one-step predictions.")
    inputs: Any = matching.new_rows(source, sample.phi, "u").T
    return Partial(_response, System(inputs, inputs[0, :0], system.orders))


def fit_system(
    y: Any,
    u: Any = None,
    *,
    na: int = 0,
    nb: PerInput = 0,
    nc: int = 0,
    nd: int = 0,
    nf: PerInput = 0,
    delay: PerInput = 1,
    intercept: bool = False,
    confidence: float = 0.95,
    key: Any = 0,
    m: int | None = None,
    blocks: Any = None,
) -> Fit:
    """An exact SPS region for A(q) y = B(q)/F(q) u + C(q)/D(q) w, with u in open loop.

    A = 1 + A1 q⁻¹ + ..., and likewise C, D and F; B = B1 q^-delay + ... So A1 is minus the a₁ of
    `arx_regressors`. The parameters come in the order A, B, C, D, F, after any `intercept`, which
    adds a constant to the right side. With a column of `u` for each input, `nb`, `nf` and `delay`
    may be lists. ARX takes its first rows as given; other models must start at rest, with u = 0.

    `predict()` gives the band of the one-step predictions, and `predict(u)` that of the response
    to a new input, from rest and without noise. m is by default the smallest valid one from 100.
    The ends are the extent of the part of the region that a search found, and not a guarantee.
    """
    m, q = level_for(confidence, m, at_least=100)
    sources = {"y": y, "u": u, "blocks": blocks}
    tables = read_tables(sources)
    total = len(usable_rows(tables, sources, None))
    sample = assemble(tables | ({} if u is None else {"phi": tables["u"]}), total)
    outputs, inputs = sample.y.values[:, 0], sample.phi.values.T
    if (u is None) == bool(np.any(nb)) or (u is None and np.any(nf)):
        raise ValueError(
            "u and nb go together. Pass the input, and nb >= 1 for its number of terms."
        )
    na, nc, nd = (checks.integer(*x, 0) for x in [("na", na), ("nc", nc), ("nd", nd)])
    lists = [
        _per_input(name, x, len(inputs), least)
        for name, x, least in [("nb", nb, 1), ("nf", nf, 0), ("delay", delay, 0)]
    ]
    orders = Orders(bool(intercept), na, lists[0], nc, nd, lists[1], lists[2])
    names, known = _names(orders, sample.phi.names), orders.known_rows
    if len(names) == orders.intercept:
        raise ValueError("Every order is 0. Give na, nb, nc or nd; for a constant, use fit.")
    if total - known <= len(names):
        raise ValueError(
            f"Too few rows: {total}, for {len(names)} parameters and {known} past values. Lower "
            "the orders."
        )

    system = System(inputs, outputs[:known], orders)  # type: ignore[arg-type]
    residuals = Partial(_residuals, system, outputs)
    with true_float64():
        tried = [minimise(residuals, start) for start in _starts(orders, outputs, inputs)]
        key, labels = key_from(key), None if sample.blocks is None else sample.blocks[known:]
        p = initialize(key, total - known, m=m, q=q, blocks=labels)
        region = system_region(
            p, outputs, Partial(System.residuals, system), Partial(System.simulate, system)
        )
    found = min(tried, key=lambda x: (not x.success, x.cost))
    if not found.success:
        raise RuntimeError("The fit did not converge. Lower the orders, or check the delay.")
    check_identified(names, found.jac, "Lower the orders, or use a richer input")
    condition = ", and u does not depend on it" * (
        u is not None
    ) + ", and the system starts at rest" * (not known)
    bands = functools.partial(_curve_for, system, sample)
    problem = Problem(
        _method(orders),
        sample,
        names,
        found.x,
        region,
        residuals,
        bands,
        key,
        tries=48 if len(names) < 3 else 16,
        condition=condition,
        in_time=True,
    )
    return finish(problem)

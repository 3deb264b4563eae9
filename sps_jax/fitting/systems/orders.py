"""A model's orders: their checks, its name, and its parameters' names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...regions.armax.model import Orders
from ...support import checks

PerInput = int | Sequence[int]


def _per_input(name: str, value: Any, inputs: int, least: int) -> tuple[int, ...]:
    values = [value] * inputs if np.ndim(value) == 0 else list(value)
    if len(values) != inputs:
        raise ValueError(
            f"{name} has {len(values)} entries, but u has {inputs} column(s). Give one for each."
        )
    return tuple(checks.integer(name, x, least) for x in values)


def checked_orders(
    inputs: int,
    *,
    intercept: bool,
    na: int,
    nb: PerInput,
    nc: int,
    nd: int,
    nf: PerInput,
    delay: PerInput,
) -> Orders:
    """The orders of a model with so many `inputs`."""
    if bool(inputs) != bool(np.any(nb)) or (not inputs and np.any(nf)):
        raise ValueError(
            "u and nb go together. Pass the input, and nb >= 1 for its number of terms."
        )
    orders = Orders(
        intercept=bool(intercept),
        na=checks.integer("na", na, least=0),
        nb=_per_input("nb", nb, inputs, least=1),
        nc=checks.integer("nc", nc, least=0),
        nd=checks.integer("nd", nd, least=0),
        nf=_per_input("nf", nf, inputs, least=0),
        delay=_per_input("delay", delay, inputs, least=0),
    )
    if sum(orders.sizes) == orders.intercept:
        raise ValueError("Every order is 0. Give na, nb, nc or nd; for a constant, use fit.")
    return orders


def input_labels(inputs: list[str]) -> list[str]:
    """What tells the inputs' polynomials apart, as in B1[gas]; nothing if there is only one."""
    return [f"[{name}]" if len(inputs) > 1 else "" for name in inputs]


def parameter_names(orders: Orders, inputs: list[str]) -> list[str]:
    """The intercept, and then the coefficients of A, B, C, D and F."""

    def coefficients(letter: str, count: int, label: str = "") -> list[str]:
        return [f"{letter}{k}{label}" for k in range(1, count + 1)]

    names = ["intercept"] if orders.intercept else []
    names += coefficients("A", orders.na)
    for label, count in zip(input_labels(inputs), orders.nb, strict=True):
        names += coefficients("B", count, label)
    names += coefficients("C", orders.nc) + coefficients("D", orders.nd)
    for label, count in zip(input_labels(inputs), orders.nf, strict=True):
        names += coefficients("F", count, label)
    return names


def model_name(orders: Orders) -> str:
    """What the field calls a model of these orders."""
    if any(orders.nf) or orders.nd:
        if orders.na:
            return "general polynomial"
        return "Box-Jenkins" if orders.nc or orders.nd else "output error"
    if orders.nc:
        return "ARMAX" if orders.nb else "ARMA"
    return "ARX" if orders.nb else "AR"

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


def checked_orders(inputs: int, *, intercept: bool, **given: Any) -> Orders:
    """The orders of a model with so many `inputs`, from those `given` to `fit_system`."""
    if bool(inputs) != bool(np.any(given["nb"])) or (not inputs and np.any(given["nf"])):
        raise ValueError(
            "u and nb go together. Pass the input, and nb >= 1 for its number of terms."
        )
    checked: dict[str, Any] = {x: checks.integer(x, given[x], least=0) for x in ("na", "nc", "nd")}
    for name, least in {"nb": 1, "nf": 0, "delay": 0}.items():
        checked[name] = _per_input(name, given[name], inputs, least)
    orders = Orders(bool(intercept), **checked)
    if sum(orders.sizes) == orders.intercept:
        raise ValueError("Every order is 0. Give na, nb, nc or nd; for a constant, use fit.")
    return orders


def input_labels(inputs: list[str]) -> list[str]:
    """What tells the inputs' polynomials apart, as in B1[gas]; nothing if there is only one."""
    return [f"[{name}]" if len(inputs) > 1 else "" for name in inputs]


def parameter_names(orders: Orders, inputs: list[str]) -> list[str]:
    """The intercept, and then the coefficients of A, B, C, D and F."""
    labels = input_labels(inputs)
    letters = ["A", *"B" * len(inputs), "C", "D", *"F" * len(inputs)]
    polynomials = zip(letters, ["", *labels, "", "", *labels], orders.sizes[1:], strict=True)
    names = [f"{x}{k + 1}{label}" for x, label, count in polynomials for k in range(count)]
    return ["intercept", *names] if orders.intercept else names


def model_name(orders: Orders) -> str:
    """What the field calls a model of these orders."""
    if any(orders.nf) or orders.nd:
        if orders.na:
            return "general polynomial"
        return "Box-Jenkins" if orders.nc or orders.nd else "output error"
    if orders.nc:
        return "ARMAX" if orders.nb else "ARMA"
    return "ARX" if orders.nb else "AR"

"""The caller's function, called as SciPy would call it. Any trace or copy must agree with it."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...callables import afresh, snapshot
from ..inputs.curves import CurveSample, Variables, Way
from ..nonlinear.functions import Smooth, value_at
from .function import Curve, WrongOutputError
from .host import HostCurve
from .parameters import Parameters
from .traced import TracedCurve

_UNDERFLOW = 1e-290  # XLA flushes tiny terms to zero, and NumPy does not.
_OVERFLOW = (
    "f gives other values where x holds integers, as it would in curve_fit: they overflow, or are "
    "rounded. It was given floats."
)


def _first_that_runs(curves: list[Curve], x: Variables, start: np.ndarray) -> Curve:
    """The first that is finite at the start, or else an error that says why none is."""
    errors, undefined = [], []
    for curve in curves:
        try:
            is_finite = np.isfinite(curve.at(x, start))
        except Exception as error:
            errors.append(error)
            continue
        if is_finite.all():
            return curve
        undefined.append(is_finite.argmin())
    at_p0 = f"at p0 = {start.tolist()}"
    if undefined:
        raise ValueError(f"f is not finite {at_p0}, in row {undefined[0]}. Choose another p0.")
    if wrong := [error for error in errors if isinstance(error, WrongOutputError)]:
        lengths = f"y has {x.outputs} rows, but x has {len(x.numbers.values)}. "
        raise ValueError(f"{'' if x.is_paired else lengths}{wrong[0]}")
    first, *others = dict.fromkeys(f"{type(e).__name__}: {e}".rstrip(".") for e in errors)
    sentences = [
        f"f raised {first.replace(':', f' {at_p0}:', 1)}.",
        *([f"With x as arrays: {others[0]}."] if others and x.given is not None else []),
        "It is called as f(x, *parameters), with all of x at once.",
        "Correct it, or choose another p0.",
        *x.unusable(),
    ]
    raise ValueError(" ".join(sentences)) from errors[0]


class Authority:
    """f as it was given. `outputs` are the scaled y, which its scaled values should be near."""

    def __init__(self, f: Callable[..., Any], data: CurveSample, parameters: Parameters) -> None:
        is_complex = bool(np.iscomplexobj(data.sample.outputs))
        curves = [Curve(f, parameters.places, is_complex, way) for way in data.x.ways()]
        self._curve = _first_that_runs(curves, data.x, parameters.start)
        self._x, self._scales, self._parameters = data.x, data.scales, parameters
        self.outputs = self._curve.scaled(data.sample.outputs, data.scales)

    def _agrees(self, values: np.ndarray, theta: np.ndarray, call: Any = operator.call) -> bool:
        """Whether they differ from f's by rounding, or by nothing beside the residuals."""
        expected = self._curve.scaled(call(self._curve.at, self._x, theta), self._scales)
        residual = np.median(np.abs(self.outputs - expected))
        tolerance = 1e-4 * residual + 1e-12 * np.abs(expected).max() + _UNDERFLOW
        return bool(np.abs(values - expected).max() <= tolerance < np.inf)

    def confirms(self, predictor: Smooth, theta: np.ndarray) -> bool:
        """Whether `predictor` gives at `theta` what f does."""
        with contextlib.suppress(Exception):  # One of the two does not run there.
            values = value_at(predictor, theta)
            # JAX may hold a program or an array of f's from before the last edit.
            return self._agrees(values, theta) or self._agrees(values, theta, afresh)
        return False

    def notes(self, theta: np.ndarray) -> list[str]:
        """A note if SciPy, which leaves a column of integers as it is, would fit another model."""
        if self._x.integers and not self._curve.way.integers:
            scipys = dataclasses.replace(self._curve, way=Way("given", integers=True))
            with contextlib.suppress(Exception):
                if not self._agrees(scipys.scaled(scipys.at(self._x, theta), self._scales), theta):
                    return [_OVERFLOW]
        return []

    def stand_ins(self) -> Iterator[TracedCurve | HostCurve]:
        """What may stand for f: a copy, traced or on the host, or f itself. None is checked."""
        x, start, bounds = self._x, self._parameters.start, self._parameters.bounds
        copied = dataclasses.replace(self._curve, f=snapshot(self._curve.f))
        ways = [way for way in x.ways() if way.container == "numpy"]
        on_arrays = [dataclasses.replace(copied, way=way) for way in ways]
        for curve in on_arrays:
            with contextlib.suppress(Exception):  # f can fail in any way.
                yield TracedCurve(curve, x, len(start))
        for curve in [*on_arrays, *([] if copied.way in ways else [copied]), self._curve]:
            with contextlib.suppress(Exception):
                yield HostCurve(curve, x, start, bounds)

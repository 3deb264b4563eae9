"""The caller's function, called as SciPy would call it. Any trace or copy must agree with it."""

import contextlib
import copy
import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...callables import afresh, snapshot
from ..inputs.curves import CurveSample
from ..inputs.variables import Variables, Way
from ..nonlinear.functions import Smooth, value_at
from .frozen import FrozenCurve
from .function import Curve, WrongOutputError, quietly, scaled
from .host import HostCurve
from .parameters import Parameters

_UNDERFLOW = 1e-290  # XLA flushes tiny terms to zero, and NumPy does not.
_OVERFLOW = (
    "f gives other values where x holds integers, as it would in curve_fit: they overflow, or are "
    "rounded. It was given floats."
)


def _refusal(errors: list[Exception], x: Variables, start: np.ndarray) -> ValueError:
    """Why f runs in none of the ways. `errors` has what it raised in each."""
    if wrong := [error for error in errors if isinstance(error, WrongOutputError)]:
        lengths = f"y has {x.outputs} rows, but x has {len(x.numbers.values)}. "
        return WrongOutputError(f"{'' if x.is_paired else lengths}{wrong[0]}")
    first, *others = dict.fromkeys(f"{type(e).__name__}: {e}".rstrip(".") for e in errors)
    as_arrays = [f"With x as arrays: {others[0]}."] if others and x.given is not None else []
    sentences = [
        f"f raised {first.replace(':', f' at p0 = {start.tolist()}:', 1)}.",
        *as_arrays,
        "It is called as f(x, *parameters), with all of x at once.",
        "Correct it, or choose another p0.",
        *x.unusable(),
    ]
    return ValueError(" ".join(sentences))


def _attempt(make: Callable[..., Any], *arguments: Any) -> Any:
    """None if the caller's function fails in it, which it can in any way."""
    with contextlib.suppress(Exception):
        return make(*arguments)
    return None


class Authority:
    """`curve` as given, with x in the first `way` in which it is finite at the start."""

    def __init__(self, curve: Curve, data: CurveSample, parameters: Parameters) -> None:
        self._curve, self._data, self._parameters = curve, data, parameters
        self.outputs = scaled(data.scales, data.sample.outputs, curve.is_complex)
        self.way, at_start = self._first_way()
        self._known = {parameters.start.tobytes(): at_start}

    def _call(self, way: Way, theta: np.ndarray, call: Callable[..., Any] = operator.call) -> Any:
        with quietly():
            x = copy.deepcopy(self._data.x.argument(way))  # A model may write to its x.
            return np.array(call(self._curve, x, self._data.scales, theta))

    def _first_way(self) -> tuple[Way, np.ndarray]:
        start, errors, undefined = self._parameters.start, [], []
        for way in self._data.x.ways():
            try:
                values = self._call(way, start)
            except Exception as error:
                errors.append(error)
                continue
            if np.isfinite(values).all():
                return way, values
            undefined.append(np.isfinite(values).argmin())
        if undefined:
            raise ValueError(
                f"f is not finite at p0 = {start.tolist()}, in row {undefined[0]}. Choose another "
                "p0."
            )
        raise _refusal(errors, self._data.x, start) from errors[0]

    def _at(self, theta: np.ndarray) -> np.ndarray:
        if theta.tobytes() not in self._known:
            self._known[theta.tobytes()] = self._call(self.way, theta)
        return self._known[theta.tobytes()]

    def _is_close(self, values: np.ndarray, expected: np.ndarray) -> bool:
        """Whether they differ by rounding, or by nothing beside the residuals."""
        residual = np.median(np.abs(self.outputs - expected))
        tolerance = 1e-4 * residual + 1e-12 * np.abs(expected).max() + _UNDERFLOW
        return bool(np.abs(values - expected).max() <= tolerance < np.inf)

    def confirms(self, predictor: Smooth, theta: np.ndarray) -> bool:
        """Whether `predictor` gives at `theta` what f does."""
        with contextlib.suppress(Exception):  # One of the two does not run there.
            values = value_at(predictor, theta)
            if self._is_close(values, self._at(theta)):
                return True
            # JAX may hold a program or an array of f's from before the last edit.
            return self._is_close(values, self._call(self.way, theta, afresh))
        return False

    def notes(self, theta: np.ndarray) -> list[str]:
        """A note if SciPy, which leaves a column of integers as it is, would fit another model."""
        x = self._data.x
        if self.way.integers or set(x.types) == {float}:
            return []
        with contextlib.suppress(Exception):
            if not self._is_close(self._call(Way("given", integers=True), theta), self._at(theta)):
                return [_OVERFLOW]
        return []

    def stand_ins(self) -> Iterator[FrozenCurve | HostCurve]:
        """What may stand for f, the fastest first, and a copy before f itself. None is checked."""
        x, start, bounds = self._data.x, self._parameters.start, self._parameters.bounds
        copied = snapshot(self._curve.f)
        curves = [dataclasses.replace(self._curve, f=copied)]
        curves += [] if copied is self._curve.f else [self._curve]
        arrays = [way for way in x.ways() if way.container == "numpy"]
        for curve, way in itertools.product(curves, arrays):
            if frozen := _attempt(FrozenCurve.of, curve, way, x, len(start)):
                yield frozen
        for curve, way in itertools.product(curves, dict.fromkeys([*arrays, self.way])):
            if on_host := _attempt(HostCurve, curve, way, x, start, bounds):
                yield on_host

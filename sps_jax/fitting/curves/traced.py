"""A curve that JAX traces, and that stays as it was when it was fitted."""

import functools
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from ...callables import Traced, is_callers, keyed
from ...regions.models.jacobians import with_slopes
from ..inputs.curves import Variables
from ..nonlinear.functions import Compiled
from .function import CHANGED, Curve, quietly

_UNWATCHED = ("jax", "jaxlib", "sps_jax")  # JAX tries for concrete values, and does without them.


def _refusing_caught_errors(trace: Callable[[], Traced]) -> Traced:
    """A model that catches an error would be traced as its handler. Only a debugger sees that."""
    caught: list[str] = []

    def on_event(frame: FrameType, event: str, details: Any) -> Any:
        module = str(frame.f_globals.get("__name__"))
        if module.partition(".")[0] in _UNWATCHED:
            return None
        if event == "exception" and not issubclass(details[0], StopIteration | GeneratorExit):
            # A tracer can cause any error, but libraries catch many that have other causes.
            of_tracer = issubclass(details[0], jax.errors.JAXTypeError | jax.errors.JAXIndexError)
            if of_tracer or is_callers(module):
                caught.append(f"{details[0].__name__} in {frame.f_code.co_name}")
        frame.f_trace_lines = False
        return on_event

    def watched() -> Traced:
        earlier = sys.gettrace()
        sys.settrace(on_event)
        try:
            return trace()
        finally:
            sys.settrace(earlier)

    result: Traced = sys.call_tracing(watched, ())  # A debugger's prompt would turn the events off.
    if caught:
        raise ValueError(
            f"f caught {caught[0]} while JAX traced it on these rows, so the trace may be of "
            "another model. Remove that handler, or write f with NumPy."
        )
    return result


def _predictions(curve: Curve, rows: int | None, x: Any, scales: Any, theta: jax.Array) -> Any:
    return curve.scaled(curve(x, theta, rows), scales)


def _probe(predictions: Any, x: Any, theta: jax.Array) -> Any:
    return with_slopes(functools.partial(predictions, x, 1.0), theta)


class TracedCurve(Traced):
    """A `curve` with d parameters, keyed on its trace for the rows x."""

    def __init__(self, curve: Curve, x: Variables, d: int) -> None:
        self.curve, self._x, self._d = curve, x, d
        traced = _refusing_caught_errors(self._trace)
        if traced.mark.token is not None:
            raise ValueError("f calls back to Python on these rows, so its trace does not show it.")
        super().__init__(traced.function, traced.mark)

    def _trace(self) -> Traced:
        predictions = functools.partial(_predictions, self.curve, self._x.outputs)
        with quietly():
            x = self._x.argument(self.curve.way)
            return keyed(predictions, x, np.zeros(self._d), probe=_probe)

    def _check_unchanged(self) -> None:
        if self._trace() != Traced(self.function, self.mark):
            raise RuntimeError(CHANGED)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        self._check_unchanged()  # Only tracing comes here.
        return super().__call__(*arguments, **options)

    def on(self, x: Variables, scales: Any) -> Compiled:
        """Its values on these rows. Two curves with one trace on some rows can differ on others."""
        traced = self
        if x is not self._x:
            self._check_unchanged()
            traced = TracedCurve(self.curve, x, self._d)
        return Compiled(Partial(traced, x.argument(self.curve.way), scales))

"""Errors that a model catches while JAX traces it. The trace is then of its handler.

JAX has no hook for them, so they are seen as a debugger sees them, in this thread alone.
"""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

import jax

from ...callables import is_callers

T = TypeVar("T")

_UNWATCHED = ("jax", "jaxlib", "sps_jax")  # JAX tries for concrete values, and does without them.
_OF_TRACERS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_OF_LOOPS = (StopIteration, GeneratorExit)


def _may_change_the_model(kind: type[BaseException], frame: FrameType) -> bool:
    """A tracer can cause any error, but libraries catch many that have nothing to do with one."""
    if is_callers(frame.f_globals.get("__name__")):
        return not issubclass(kind, _OF_LOOPS)
    return issubclass(kind, _OF_TRACERS)


def refusing_caught_errors(trace: Callable[[], T]) -> T:
    """The result of `trace()`, or a ValueError if the model caught an error on the way to it."""
    caught: list[str] = []

    def on_event(frame: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and _may_change_the_model(details[0], frame):
            caught.append(f"{details[0].__name__} in {frame.f_code.co_name}")
        return on_event

    def on_call(frame: FrameType, *_: Any) -> Any:
        if str(frame.f_globals.get("__name__")).partition(".")[0] in _UNWATCHED:
            return None
        frame.f_trace_lines = False
        return on_event

    def watched() -> T:
        earlier = sys.gettrace()
        sys.settrace(on_call)
        try:
            return trace()
        finally:
            sys.settrace(earlier)

    result: T = sys.call_tracing(watched, ())  # A debugger's prompt would turn the events off.
    if caught:
        raise ValueError(
            f"f caught {caught[0]} while JAX traced it on these rows, so the trace may be of "
            "another model. Remove that handler, or write f with NumPy."
        )
    return result

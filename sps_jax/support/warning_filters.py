"""A filter for the warnings of one thread.

`warnings.catch_warnings` swaps the filters of the whole process. Two threads that overlap in it put
back each other's, and so leave one in force for good.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any, Literal


class _InOneThread(type):
    """As a filter's category, it matches its `category` only in its `thread`."""

    category: type[Warning]
    thread: int | None

    def __subclasscheck__(cls, other: type) -> bool:
        return cls.thread == threading.get_ident() and issubclass(other, cls.category)


@contextlib.contextmanager
def filtered(
    action: Literal["ignore", "error"], category: type[Warning] = Warning
) -> Iterator[None]:
    """Ignore or raise the warnings of this `category` that the calling thread gives."""
    members = {"category": category, "thread": threading.get_ident()}
    matching: Any = _InOneThread(category.__name__, (Warning,), members)
    warnings.simplefilter(action, matching)
    try:
        yield
    finally:
        matching.thread = None  # Another thread's `catch_warnings` may keep a copy of the filter.
        with contextlib.suppress(ValueError):
            warnings.filters.remove((action, None, matching, None, 0))  # type: ignore[attr-defined]

"""Python threads for an eager call. XLA's own gain little on kernels that fit the cache."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

_this_thread = threading.local()
_filtering = threading.RLock()


@functools.cache
def usable_cores() -> int:
    """How many cores this process may run on, and has a container's quota to keep busy."""
    import joblib

    return int(joblib.cpu_count())


@contextlib.contextmanager
def thread_pool(count: int) -> Iterator[ThreadPoolExecutor]:
    """Leaving it, as by Ctrl-C, drops the tasks that have not begun, and abandons the others."""
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(count, "sps-jax", setattr, (_this_thread, "abandoned", abandoned))
    try:
        yield pool
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def stop_if_abandoned() -> None:
    """For a long task to call between its steps."""
    if hasattr(_this_thread, "abandoned") and _this_thread.abandoned.is_set():
        raise CancelledError


@contextlib.contextmanager
def mapping(threads: int) -> Iterator[Callable[..., Iterator[Any]]]:
    """`map` on so many threads. A single one is the caller's own, and sees JAX's contexts."""
    with thread_pool(threads) as pool:
        yield map if threads == 1 else pool.map


@contextlib.contextmanager
def filtered_warnings(action: Any, category: type[Warning] = Warning) -> Iterator[None]:
    """Threads take turns: two that overlapped in `catch_warnings` would leave a filter for good."""
    with _filtering, warnings.catch_warnings(action=action, category=category):
        yield

"""Python threads for an eager call. XLA's own gain little on kernels that fit the cache."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


def usable_cores() -> int:
    """How many cores this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextlib.contextmanager
def thread_map(threads: int, ended: threading.Event | None = None) -> Iterator[Map]:
    """A `map` that runs on `threads` threads.

    Ctrl-C drops the tasks that have not begun. Those that have can watch `ended`.
    """
    x64 = jax.dtypes.canonicalize_dtype(float) == "float64"  # Each thread has its own setting.
    pool = ThreadPoolExecutor(threads, "sps-jax")

    def run(task: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        def call(item: Any) -> Any:
            with jax.enable_x64(x64):
                return task(item)

        return pool.map(call, items)

    try:
        yield run
    finally:
        if ended is not None:
            ended.set()
        pool.shutdown(wait=False, cancel_futures=True)

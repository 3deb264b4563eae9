"""Python threads for an eager call. XLA's own gain little on kernels that fit the cache."""

import collections
import contextlib
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax

from .checks import x64_is_on

T = TypeVar("T")

_WAITING = 64  # Tasks for each thread, however many there are in all.


def _quota_files(root: Path, membership: Path) -> Iterator[list[Path]]:
    """The files that hold a CPU quota and its period, in this process's control groups."""
    yield [root / "cpu/cpu.cfs_quota_us", root / "cpu/cpu.cfs_period_us"]  # Version 1.
    yield [root / "cpu.max"]
    with contextlib.suppress(OSError):
        for line in membership.read_text().splitlines():
            if line.startswith("0::/"):
                group = Path(line.removeprefix("0::/"))
                yield from ([root / each / "cpu.max"] for each in (group, *group.parents))


def cpu_quota(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> float:
    """How many cores' worth of time a container allows; inf if there is no limit."""
    least = math.inf
    for paths in _quota_files(root, membership):
        with contextlib.suppress(OSError, ValueError):  # No such file, or the word "max".
            quota, period = map(int, " ".join(x.read_text() for x in paths).split())
            if quota > 0 and period > 0:
                least = min(least, quota / period)
    return least


def usable_cores() -> int:
    """How many cores this process may run on, and has the quota to keep busy."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))


class Threads:
    """A pool whose tasks see the x64 setting of the thread that gives them.

    Leaving it, as by Ctrl-C, drops the tasks that have not begun. Those that have can call
    `stop_if_ended`.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._pool, self._ended = ThreadPoolExecutor(count, "sps-jax"), threading.Event()

    def __enter__(self) -> "Threads":
        return self

    def __exit__(self, *_: Any) -> None:
        self._ended.set()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def stop_if_ended(self) -> None:
        if self._ended.is_set():
            raise CancelledError

    def submit(self, task: Callable[..., T], *arguments: Any) -> Future[T]:
        return self._pool.submit(_in_this_precision(task), *arguments)

    def map(self, task: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """One thread is the caller's own, and so sees all of JAX's contexts."""
        if self._count == 1:
            return map(task, items)
        futures = (self.submit(task, item) for item in items)
        waiting = collections.deque(itertools.islice(futures, _WAITING * self._count))

        def results() -> Iterator[T]:
            while waiting:
                yield waiting.popleft().result()
                waiting.extend(itertools.islice(futures, 1))

        return results()


def _in_this_precision(task: Callable[..., T]) -> Callable[..., T]:
    x64 = x64_is_on()  # Each thread has its own setting.

    def call(*arguments: Any) -> T:
        with jax.enable_x64(x64):
            return task(*arguments)

    return call

"""How many simulated series a device takes at once, and how it goes through their prefixes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .platform import Schedule, cpu_kernel
from .prefixes import Cut, Running, cut_time, map_prefixes
from .selection import copies_held
from .sums import CPU_TILE, Terms
from .threads import usable_cores
from .walk import Leg, walk_prefixes
from .window import window_size
from .words import WORD

_BLOCK_BYTES = 2**25  # More would be no faster.


class Shares(NamedTuple):
    """`threads` each take `chunk` series at a time. After a `block`, all but `kept` values go."""

    threads: int
    chunk: int
    block: int
    kept: int


class Work(NamedTuple):
    """The shape of one series' work. `cut` is None where only a CPU can run it."""

    m: int
    q: int
    sizes: int
    itemsize: int
    cut: Cut | None

    def bytes_each(self, schedule: Schedule, stored: bool = True) -> int:
        """A generous estimate of a series' working memory, with its results if `stored`."""
        if schedule is Schedule.CPU:
            return self.itemsize * (32 * self.m + 6 * WORD + 12 * self.sizes * stored)
        assert self.cut is not None
        _, words, width, group = self.cut
        for_each_row = 10 * words * WORD // group + copies_held(self.q) * width + 32
        shared = 3 * WORD * words + 5 * width + 4 * self.sizes
        return self.itemsize * ((self.m - 1) * for_each_row + shared)

    def chunk(self, count: int, budget: float, schedule: Schedule) -> int:
        """How many of `count` series to take at once: an even share that fits the budget."""
        most = affordable = max(1, int(budget // self.bytes_each(schedule)))
        if schedule is Schedule.CPU:
            most = min(most, max(32, CPU_TILE // (self.m + 2)))
        even = -(-count // -(-count // most))
        return min(-(-even // 16) * 16, affordable, count)  # Whole vectors.

    def all_at_once(self, count: int, budget: float, schedule: Schedule) -> bool:
        """Whether to walk all series together and store nothing: fastest, with few sign rows."""
        narrow = schedule is Schedule.CPU and (self.m <= 4 or count * self.m <= CPU_TILE)
        return narrow and count * self.bytes_each(schedule, stored=False) <= budget

    def shares(
        self,
        count: int,
        n: int,
        ranks: np.ndarray,
        threads: int | None,
        budget: float,
        schedule: Schedule | None,
    ) -> Shares | None:
        """How threads share out an eager sweep; None off a CPU, or with too small a budget."""
        each, stored = self.bytes_each(Schedule.CPU), 3 * self.sizes * self.itemsize
        kept, threads = window_size(ranks, count), min(threads or usable_cores(), usable_cores())
        room = int((budget - kept * stored) // (each + stored))
        if schedule is not Schedule.CPU or room < 16:
            return None
        # Long series go in narrow chunks, so that the progress bar moves. Few widths are used, so
        # that calls share programs, and no power of two, which would crowd the cache.
        widest = min(max(32, CPU_TILE // (self.m + 6)), 2**30 // ((self.m + 6) * n), room - 16)
        widest = min(widest, max(128, 2 * count - 1))
        chunk = 16 + (1 << widest.bit_length() - 1 if widest >= 32 else 0)
        threads = max(1, min(threads, room // chunk, -(-count // chunk)))
        spare = budget - kept * stored - threads * chunk * each
        rounds = max(
            1, int(min(spare, max(_BLOCK_BYTES, 2 * kept * stored)) // (threads * chunk * stored))
        )
        return Shares(threads, chunk, min(rounds * threads, -(-count // chunk)) * chunk, kept)

    def words_in_a_leg(self, chunk: int) -> int:
        """How far a CPU takes a chunk in well under a second, which is what Ctrl-C waits for."""
        visits = min(self.sizes, 2**26 // (chunk * (self.m + 6)))
        budget = 2**27 if visits == self.sizes else 2**24  # A size costs as much as many rows.
        return max(1, budget // (WORD * chunk * (self.m + 6)))

    def is_long(self, count: int, n: int) -> bool:
        """Whether so many series of n rows take a CPU more than a second or so."""
        return count * (self.m + 6) * (n + 8 * self.sizes) > 2**32

    @property
    def least_bytes(self) -> int:
        return self.bytes_each(Schedule.CPU)


def plan_work(
    sizes: np.ndarray, m: int, q: int, itemsize: int, budget: float, schedule: Schedule | None
) -> Work:
    """The work for these sizes. On a CPU it does not depend on their values.

    The cut decides how sums are rounded, so it follows the budget only where that is tiny.
    """
    if schedule is Schedule.CPU:
        return Work(m, q, len(sizes), itemsize, None)
    most = int(budget / 256) if 0 < budget < 2**25 else 2**17
    return Work(m, q, len(sizes), itemsize, cut_time(sizes, m + 1, most))


def report_prefixes(
    draw_word: Callable[[Array], tuple[Array, Terms]],
    sizes: Array,
    report: Callable[[Running], Any],
    zero: Running,
    work: Work,
    schedule: Schedule,
    leg: Leg | None = None,
) -> Any:
    """`report` of the sums, as (sizes, ..., series) arrays. `draw_word(w)` puts the series last.

    `report` gets the lanes (series,) for one size, or (sizes, series) for many. A CPU can go
    one `leg` at a time.
    """
    if schedule is Schedule.ACCELERATOR:
        assert work.cut is not None
        return map_prefixes(jax.vmap(draw_word), sizes, report, work.cut, zero)

    # Passed flat, the arrays are stored with the series last, not in the order of vmap.
    flat_word = cpu_kernel(lambda w: jax.tree.map(lambda x: x.ravel(), draw_word(w)))

    def source(w: Array) -> tuple[Array, Terms]:
        return jax.tree.map(lambda x: x.reshape(-1, zero.totals.shape[1]), flat_word(w))

    return walk_prefixes(source, sizes, report, zero, leg)

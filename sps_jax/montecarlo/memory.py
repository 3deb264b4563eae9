"""How many trajectories a device takes at once, and how their rows are cut up."""

from typing import NamedTuple

import numpy as np

from ..kernels.packed_signs import WORD
from ..kernels.platform import Schedule
from ..kernels.selection.smallest import copies_held
from ..kernels.sums.by_groups import Cut, cut_time
from ..kernels.sums.scalar import CPU_TILE
from ..kernels.sums.vector import product_count
from ..support.integers import ceil_div
from .job import Job, Work
from .process import TracedProcess

MEMORY_BUDGET = 512 * 2**20
_MOST_WORDS = 16  # In one leg. Longer ones were no faster.
_FEW_SUMS = 4  # With so few, a pure program gains more from wide steps than from the cache.
_LANES = 16  # The widest vectors of a CPU hold this many numbers.


def breadth(work: Work) -> int:
    """The sums that a series keeps, as a number of a scalar θ's sign vectors."""
    return work.m if work.d is None else work.m * product_count(work.d) // 4


def cut_for(job: Job, budget: float) -> Cut | None:
    """How an accelerator cuts up the rows; None if the job does not walk, or only on a CPU.

    The cut decides how sums are rounded, so it follows the budget only where that is tiny.
    """
    work = job.work
    if job.schedule is Schedule.CPU or work.rows is not None:
        return None
    signs = int(budget / 256) if 0 < budget < 2**25 else 2**17
    if work.d is None:
        # With many sign vectors, long steps and few series at a time take the fewest launches.
        return cut_time(job.sizes, work.m + 1, signs * min(max(1, work.m // 100), 8))
    cut = cut_time(job.sizes, work.m + 1, signs * 16 // max(16, product_count(work.d)))
    return cut._replace(group=WORD)


class Footprint(NamedTuple):
    """What a series' memory depends on. `held` is the number of rows that are drawn at once."""

    work: Work
    sizes: int
    held: int
    cut: Cut | None

    @classmethod
    def of(cls, job: Job, budget: float = MEMORY_BUDGET) -> "Footprint":
        is_whole = isinstance(job.inputs.source, TracedProcess) or job.work.rows is not None
        return cls(job.work, len(job.sizes), int(job.sizes[-1]) * is_whole, cut_for(job, budget))

    def bytes_each(self, schedule: Schedule) -> int:
        """A generous estimate of a series' working memory, with its results."""
        work, d = self.work, self.work.d or 1
        numbers = 4 * work.groups * work.quantities * self.sizes + (6 * d + 6) * self.held
        if work.rows is not None:
            numbers += work.rows * (16 * d + d * d + 2 * work.m) + 30 * work.m * d * d
        elif schedule is Schedule.CPU:
            numbers += self._numbers_on_a_cpu()
        else:
            numbers += self._numbers_on_an_accelerator()
        return numbers * work.sum_dtype.itemsize

    def _numbers_on_a_cpu(self) -> int:
        m, d = self.work.m, self.work.d
        if d is None:
            return 32 * m + 6 * WORD
        for_outer = 12 * d * d if self.work.outer else 0
        return m * (8 * product_count(d) + 6 * d * d + 64 + for_outer) + 4 * WORD * product_count(d)

    def _numbers_on_an_accelerator(self) -> int:
        assert self.cut is not None
        m, d, (_, words, width, group) = self.work.m, self.work.d, self.cut
        if d is None:
            for_each_vector = 10 * words * WORD // group + copies_held(max(self.work.qs)) * width
            shared = 3 * WORD * words + 4 * width - 8 * self.sizes
            return (m - 1) * (for_each_vector + 32) + shared
        packed, for_outer = product_count(d), 12 * d * d if self.work.outer else 0
        solving = 2 * packed + for_outer + (3 * d if d <= 3 else 4 * d * d)
        for_each_vector = 2 * packed * words * WORD // group + solving * width
        return m * for_each_vector + 2 * WORD * (words + width) * packed

    def chunk(self, count: int, budget: float, schedule: Schedule) -> int:
        """How many of `count` series a pure program takes at once: an even share that fits."""
        most = affordable = max(1, int(budget // self.bytes_each(schedule)))
        has_few_sums = self.work.rows is None and breadth(self.work) <= _FEW_SUMS
        if schedule is Schedule.CPU and not has_few_sums:
            most = min(most, self._cached_width(breadth(self.work) + 2))
        chunks = ceil_div(count, most)
        even = ceil_div(count, chunks)
        if schedule is Schedule.CPU:
            even = _LANES * ceil_div(even, _LANES)
        return min(even, affordable, count)

    def _cached_width(self, sums: int) -> int:
        """How many series with so many `sums` apiece stay in a CPU's cache."""
        return 2 * _LANES if self.work.rows is not None else max(2 * _LANES, CPU_TILE // sums)

    def stepwise_chunk(self, count: float, n: int, room: int) -> int:
        """How many series of n rows one of a CPU's threads takes at once, of at most `room`.

        Few widths are used, so that calls share programs: it follows `count` only where idle lanes
        would cost more than a tenth of a second.
        """
        sums = breadth(self.work)
        if self.work.rows is not None:
            return max(1, min(_LANES, room))
        if self.work.d is not None and sums > CPU_TILE // _LANES:
            return max(2, CPU_TILE // sums)  # The sign vectors fill the vector registers.
        steps = (sums + 6) * n  # Long series go in narrow chunks, so that a bar moves.
        widest = min(self._cached_width(sums + 14), 2**30 // steps, room - _LANES)
        if widest * steps > 2**27:
            widest = int(min(widest, max(128, 2 * count - 1)))
        if widest < 2 * _LANES:
            return max(1, min(_LANES, room))
        power_of_two = 1 << (widest.bit_length() - 1)
        return power_of_two + _LANES  # Rows a power of two apart would crowd one set of the cache.

    def leg(self, chunk: int) -> tuple[int, int]:
        """The words and the sizes in one step of a chunk, which is what Ctrl-C waits for."""
        sums = breadth(self.work)
        words = int(np.clip(2**27 // (WORD * chunk * (sums + 6)), 1, _MOST_WORDS))
        if chunk * sums > 4 * CPU_TILE:
            return words, WORD
        return words, WORD * (words if self.work.d is None else min(words, 2))

    def bytes_in_a_leg(self) -> int:
        """A series' working memory on one of a CPU's threads."""
        if self.work.rows is not None:
            return self.bytes_each(Schedule.CPU)
        words, sizes = self.leg(1)
        terms = 2 if self.work.d is None else product_count(self.work.d)
        drawn = words * (WORD * terms + self.work.m) * self.work.sum_dtype.itemsize
        return self._replace(sizes=sizes // 2).bytes_each(Schedule.CPU) + drawn

    def is_long(self, count: int, n: int, schedule: Schedule) -> bool:
        """Whether so many series of n rows would keep a device for several seconds."""
        steps = count * (breadth(self.work) + 6) * (n + 8 * self.sizes)
        return steps > (2**33 if schedule is Schedule.CPU else 2**39)

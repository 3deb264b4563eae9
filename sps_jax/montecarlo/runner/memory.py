"""How many trajectories a device takes at once, and how their rows are cut up."""

from typing import NamedTuple

import numpy as np

from ...kernels.half_sums.cpu import TILE
from ...kernels.packed_signs import WORD
from ...kernels.platform import Platform
from ...kernels.prefix_sums import Cut
from ...support.integers import ceil_div
from ..job import Job
from ..methods import Load, Method, Scalar, Vector, Walk
from ..process import TracedProcess

MEMORY_BUDGET = 512 * 2**20
_MAX_WORDS = 16  # In one leg. Longer ones were no faster.
_LANES = 16  # The widest vectors of a CPU hold this many numbers.


def _even_share(count: int, most: int) -> int:
    return ceil_div(count, ceil_div(count, most))


class Footprint(NamedTuple):
    """What a series' memory depends on. It is all that fixes a chunk's program, too."""

    method: Method
    load: Load
    sizes: int
    cut: Cut | None

    @classmethod
    def of(cls, job: Job, budget: float = MEMORY_BUDGET) -> "Footprint":
        method, n = job.method, int(job.sizes[-1])
        load = method.load(n)
        if isinstance(method, Walk) and isinstance(job.inputs.source, TracedProcess):
            load = load._replace(whole=(6 * method.parameters + 6) * n)
        # The cut decides how sums are rounded, so it follows the budget only where that is tiny.
        signs = int(budget / 256) if 0 < budget < 2**25 else 2**17
        return cls(method, load, len(job.sizes), method.cut(job.sizes, signs))

    @property
    def breadth(self) -> int:
        """The sums that a series keeps, as a number of a scalar θ's sign vectors."""
        return self.load.m * self.load.sums // 4

    @property
    def values(self) -> int:
        """How many are measured of one series."""
        return self.sizes * len(self.method.answers) * self.method.quantities

    def bytes_each(self, platform: Platform = Platform.CPU) -> int:
        """A generous estimate of a series' working memory, with its results."""
        numbers = 5 * self.values // 2 + self.load.whole + self._in_a_walk(platform)
        return numbers * self.method.sum_dtype.itemsize

    def _in_a_walk(self, platform: Platform) -> int:
        if self.cut is None:
            return 0
        (m, sums, terms, solving, gathered, _), (steps, words, width, group) = self.load, self.cut
        if platform is Platform.CPU:
            return m * (8 * sums + 2 * solving) + 4 * WORD * terms
        if platform is Platform.PLAIN:
            return m * (3 * sums * WORD * words * steps + 2 * solving * self.sizes)
        for_each_vector = (2 * sums + 2) * words * WORD // group + solving * width + 32
        return (m - 1) * for_each_vector + 2 * WORD * words * terms + gathered * width

    def chunk(self, count: int, budget: float, platform: Platform) -> int:
        """How many of `count` series a pure program takes at once: an even share that fits."""
        affordable = max(1, int(budget // self.bytes_each(platform)))
        if platform is not Platform.CPU:
            return _even_share(count, affordable)
        share = _even_share(count, min(affordable, self._cached_width(self.breadth + 2)))
        return min(_LANES * ceil_div(share, _LANES), affordable, count)

    def _cached_width(self, sums: int) -> int:
        """How many series with so many `sums` apiece stay in a CPU's cache."""
        return 2 * _LANES if self.cut is None else max(2 * _LANES, TILE // sums)

    def thread_chunk(self, count: float, n: int, room: int) -> int:
        """How many series of n rows one of a CPU's threads takes at once, of at most `room`.

        Few widths are used, so that calls share programs: it follows `count` only where idle lanes
        would cost more than a tenth of a second.
        """
        sums = self.breadth
        if self.cut is None:
            return max(1, min(_LANES, room))
        if isinstance(self.method, Vector) and sums > TILE // _LANES:
            return max(2, TILE // sums)  # The sign vectors fill the vector registers.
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
        sums = self.breadth
        words = int(np.clip(2**27 // (WORD * chunk * (sums + 6)), 1, _MAX_WORDS))
        if chunk * sums > 4 * TILE:
            return words, WORD
        return words, WORD * (words if isinstance(self.method, Scalar) else min(words, 2))

    def bytes_in_a_leg(self) -> int:
        """A series' working memory on one of a CPU's threads."""
        if self.cut is None:
            return self.bytes_each()
        words, sizes = self.leg(1)
        drawn = words * WORD * self.load.terms * self.method.sum_dtype.itemsize
        return self._replace(sizes=sizes).bytes_each() + drawn

    def is_long(self, count: int, n: int, platform: Platform) -> bool:
        """Whether so many series of n rows would keep a device for several seconds."""
        steps = count * (self.breadth + 6) * (n + 8 * self.sizes)
        return steps > (2**33 if platform is Platform.CPU else 2**39)

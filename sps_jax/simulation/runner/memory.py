"""How many trajectories a device takes at once, and how their rows are cut up."""

from typing import NamedTuple

import numpy as np

from ...kernels.half_sums.cpu import TILE
from ...kernels.packed_signs import WORD, word_count
from ...kernels.platform import Platform
from ...kernels.prefix_sums import Cut
from ...kernels.prefix_sums.cpu import cached_width
from ...support.integers import ceil_div, even_share, power_of_two_below
from ..job import Job
from ..methods import Load, Method, Scalar

MEMORY_BUDGET = 512 * 2**20
MOST_SERIES = 2**11  # In a chunk on a CPU.
_FEWEST_CHUNKS = 16  # So that the threads' shares are even.
_ROOM = 2**21  # Bytes for a leg's draws, and as many for its results. More slows small sweeps.
_LEG_STEPS = 2**26
_LANES = 16  # The widest vectors of a CPU hold this many numbers.


class Footprint(NamedTuple):
    """What a series' memory depends on. It is all that fixes a chunk's program, too."""

    method: Method
    load: Load
    sizes: int
    cut: Cut | None

    @classmethod
    def of(cls, job: Job, budget: float = MEMORY_BUDGET) -> "Footprint":
        method, load = job.method, job.method.load(int(job.sizes[-1]))
        held = (6 * method.parameters + 6) * job.inputs.source.held_rows
        # The cut decides how sums are rounded, so it follows the budget only where that is tiny.
        signs = int(budget / 256) if 0 < budget < 2**25 else 2**17
        load = load._replace(whole=max(load.whole, held))
        return cls(method, load, len(job.sizes), method.cut(job.sizes, signs))

    @property
    def breadth(self) -> int:
        """The sums that a series keeps, as a number of a scalar θ's sign vectors."""
        return self.method.levels.m * self.load.sums // 4

    @property
    def values(self) -> int:
        """How many are measured of one series."""
        return self.sizes * len(self.method.levels.qs) * sum(self.method.measures.values())

    def steps(self, n: int) -> int:
        """The work on one series of n rows, in steps that take a CPU about half a nanosecond."""
        return (self.breadth + 6) * (n + 4 * self.sizes)

    def bytes_each(self, platform: Platform = Platform.CPU) -> int:
        """A generous estimate of a series' working memory, with its results."""
        numbers = 5 * self.values // 2 + self.load.whole + self._in_a_walk(platform)
        return numbers * self.method.sum_dtype.itemsize

    def _in_a_walk(self, platform: Platform) -> int:
        if self.cut is None:
            return 0
        m, (sums, terms, solving, gathered, _) = self.method.levels.m, self.load
        steps, words, width, group = self.cut
        if platform is Platform.CPU:
            return m * (8 * sums + 2 * solving) + 4 * WORD * terms
        if platform is Platform.PLAIN:
            return m * (3 * sums * WORD * words * steps + 2 * solving * self.sizes)
        for_each_vector = (2 * sums + 2) * words * WORD // group + solving * width + 32
        return (m - 1) * for_each_vector + 2 * WORD * words * terms + gathered * width

    @property
    def cached_width(self) -> int:
        """How many series a CPU takes through their rows together, within its cache."""
        if self.cut is None:
            return min(max(power_of_two_below(2 * _ROOM / self.bytes_each()), _LANES), 256)
        if isinstance(self.method, Scalar):
            return cached_width(self.breadth)
        if self.breadth > TILE // _LANES:  # The sign vectors fill the vector registers.
            return max(2, TILE // self.breadth)
        # Rows that lie a power of two apart would crowd one set of the cache.
        return power_of_two_below(max(2 * _LANES, TILE // (self.breadth + 14))) + _LANES

    def chunk(self, count: int, budget: float, platform: Platform) -> int:
        """How many of `count` series a pure program takes at once."""
        affordable = max(1, int(budget // self.bytes_each(platform)))
        if platform is Platform.CPU:
            in_whole_vectors = count if count < _LANES else _LANES * ceil_div(count, _LANES)
            return min(self.cached_width, affordable, in_whole_vectors)
        return even_share(count, affordable)


class Tiling(NamedTuple):
    """How a CPU's thread takes a chunk: in so many `tiles` of series, each `width` wide.

    One call of its programs has room for so many `words` and `sizes`, of all tiles together. A long
    series takes several calls, which is what Ctrl-C waits for. Short ones share a call, which is
    five times as fast at n = 30. Only `tiles` follows the sizes, and it compiles nothing.
    """

    tiles: int
    width: int
    words: int
    sizes: int

    @classmethod
    def of(cls, job: Job, footprint: Footprint, count: float, budget: float) -> "Tiling":
        """Within `budget`. The width follows `count` only where idle lanes would be noticed."""
        width, method, n = footprint.cached_width, footprint.method, int(job.sizes[-1])
        if job.inputs.source.held_rows and isinstance(method, Scalar):
            # Its tiles cannot share a call. Wider ones are 1.4 times as fast at m = 20.
            width = cached_width(footprint.breadth // 4)
        if width * footprint.steps(n) > 2**28:
            most = max(2 * _LANES, min(2 * count - 1, 2**31 / footprint.steps(n)))
            width = min(width, power_of_two_below(most))
        if width > (most := budget / 2 / footprint.bytes_each()):
            width = power_of_two_below(most)

        room = min(_ROOM * max(1, width // 256), budget / 8)
        per_word = WORD * width * (method.parameters + 1) * method.sum_dtype.itemsize
        longest = _LEG_STEPS / (WORD * width * (footprint.breadth + 6))
        words = power_of_two_below(min(room / per_word, longest))
        per_size = width * len(method.levels.qs) * method.result_bytes
        sizes = WORD * int(np.clip(room / per_size / WORD, 1, words))

        if job.inputs.source.held_rows or footprint.cut is None:
            return cls(1, width, words, sizes)
        series = min(count / _FEWEST_CHUNKS, MOST_SERIES)
        tiles = min(words / word_count(n), sizes / len(job.sizes), series / width)
        return cls(max(1, int(tiles)), width, words, sizes)

    def bytes_each(self, footprint: Footprint) -> int:
        """A chunk's working memory."""
        method, series = footprint.method, self.tiles * self.width
        if footprint.cut is None:
            return series * footprint.bytes_each()
        drawn = self.words * WORD * (method.parameters + 1) * method.sum_dtype.itemsize
        table = self.sizes * len(method.levels.qs) * method.result_bytes
        results = 5 * footprint.values // 2 * method.dtype.itemsize
        return self.width * (footprint.bytes_each() + drawn + table - results) + series * results

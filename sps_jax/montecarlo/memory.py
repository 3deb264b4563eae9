"""How many simulated series a device takes at once, and how it goes through their prefixes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ..kernels.packed_signs import WORD
from ..kernels.platform import Schedule, cpu_kernel
from ..kernels.selection.smallest import copies_held
from ..kernels.selection.window import window_size
from ..kernels.sums.by_groups import Cut, Running, by_groups, cut_time, map_prefixes
from ..kernels.sums.by_rows import Leg, ScalarWord, walk_prefixes
from ..kernels.sums.scalar import CPU_TILE
from ..kernels.sums.vector import Products, VectorWord, first_products, product_count, swap_leading
from ..support.threads import usable_cores

_BLOCK_BYTES = 2**25  # More would be no faster.


class Shares(NamedTuple):
    """`threads` each take `chunk` series at a time. After a `block`, all but `kept` values go."""

    threads: int
    chunk: int
    block: int
    kept: int


class Work(NamedTuple):
    """The shape of one series' work. `cut` is None where only a CPU can run it.

    `d` is None for a scalar θ. With `outer`, a vector θ gets its outer ellipsoid too.
    """

    m: int
    q: int
    sizes: int
    itemsize: int
    cut: Cut | None
    d: int | None = None
    outer: bool = True

    @property
    def quantities(self) -> int:
        """A series' values at each size: deviations, widths and perhaps outer widths."""
        return (3 if self.outer else 2) * (self.d or 1)

    @property
    def _breadth(self) -> int:
        """The sums of a series, as a number of a scalar θ's sign vectors."""
        return self.m if self.d is None else self.m * product_count(self.d) // 4

    def bytes_each(self, schedule: Schedule, stored: bool = True) -> int:
        """A generous estimate of a series' working memory, with its results if `stored`."""
        if self.d is not None:
            return self.itemsize * self._numbers_for_vector(self.d, schedule, stored)
        if schedule is Schedule.CPU:
            return self.itemsize * (32 * self.m + 6 * WORD + 12 * self.sizes * stored)
        assert self.cut is not None
        _, words, width, group = self.cut
        for_each_row = 10 * words * WORD // group + copies_held(self.q) * width + 32
        shared = 3 * WORD * words + 5 * width + 4 * self.sizes
        return self.itemsize * ((self.m - 1) * for_each_row + shared)

    def _numbers_for_vector(self, d: int, schedule: Schedule, stored: bool) -> int:
        packed, results = product_count(d), 4 * self.quantities * self.sizes * stored
        for_outer = 12 * d * d if self.outer else 0
        if schedule is Schedule.CPU:
            return self.m * (8 * packed + 6 * d * d + 64 + for_outer) + 4 * WORD * packed + results
        assert self.cut is not None
        _, words, width, group = self.cut
        solving = 2 * packed + for_outer + (3 * d if d <= 3 else 4 * d * d)
        for_each_row = 2 * packed * words * WORD // group + solving * width
        return self.m * for_each_row + 2 * WORD * (words + width) * packed + results

    def chunk(self, count: int, budget: float, schedule: Schedule) -> int:
        """How many of `count` series to take at once: an even share that fits the budget."""
        most = affordable = max(1, int(budget // self.bytes_each(schedule)))
        if schedule is Schedule.CPU:
            most = min(most, max(32, CPU_TILE // (self._breadth + 2)))
        even = -(-count // -(-count // most))
        if schedule is Schedule.CPU:
            even = -(-even // 16) * 16  # Whole vectors.
        return min(even, affordable, count)

    def all_at_once(self, count: int, budget: float, schedule: Schedule) -> bool:
        """Whether to walk all series together and store nothing: fastest, with few sign vectors."""
        narrow = schedule is Schedule.CPU and (
            self._breadth <= 4 or count * self._breadth <= CPU_TILE
        )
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
        each, stored = self.bytes_in_a_leg, self.quantities * self.sizes * self.itemsize
        kept, threads = window_size(ranks, count), min(threads or usable_cores(), usable_cores())
        room = int((budget - kept * stored) // (each + stored))
        if schedule is not Schedule.CPU or room < 16:
            return None
        chunk = self.eager_chunk(count, n, room)
        threads = max(1, min(threads, room // chunk, -(-count // chunk)))
        spare = budget - kept * stored - threads * chunk * each
        rounds = max(
            1, int(min(spare, max(_BLOCK_BYTES, 2 * kept * stored)) // (threads * chunk * stored))
        )
        return Shares(threads, chunk, min(rounds * threads, -(-count // chunk)) * chunk, kept)

    def eager_chunk(self, count: int, n: int, room: int) -> int:
        """How many series a thread takes at once, of at most `room`.

        Few widths are used, so that calls share programs: it follows `count` only where idle lanes
        would cost more than a tenth of a second. No power of two is, as that would crowd the cache.
        """
        if (
            self.d is not None and self._breadth > CPU_TILE // 16
        ):  # The sign vectors fill the vectors.
            return max(2, CPU_TILE // self._breadth)
        work = (self._breadth + 6) * n  # Long series go in narrow chunks, so that a bar moves.
        widest = min(max(32, CPU_TILE // (self._breadth + 14)), 2**30 // work, room - 16)
        if widest * work > 2**27:
            widest = min(widest, max(128, 2 * count - 1))
        return 16 + (1 << widest.bit_length() - 1 if widest >= 32 else 0)

    def words_in_a_leg(self, chunk: int) -> int:
        """How far a CPU takes a chunk in well under a second, which is what Ctrl-C waits for."""
        return max(1, 2**27 // (WORD * chunk * (self._breadth + 6)))

    def sizes_in_a_leg(self, chunk: int) -> int:
        """How many sizes a leg has room for: a word's at least, and few enough for Ctrl-C."""
        if chunk * self._breadth > 4 * CPU_TILE:
            return WORD
        return 16 * WORD if self.d is None else 2 * WORD

    @property
    def bytes_in_a_leg(self) -> int:
        """A series' working memory in an eager call, which has room for a leg's results."""
        results = self.quantities * self.sizes_in_a_leg(1) * self.itemsize
        return self.bytes_each(Schedule.CPU, stored=False) + 2 * results + 2 * self.sizes

    def is_long(self, count: int, n: int) -> bool:
        """Whether so many series of n rows take a CPU more than a second or so."""
        return count * (self._breadth + 6) * (n + 8 * self.sizes) > 2**32

    def empty_prefix(self, like: Float[Array, " series"], schedule: Schedule) -> Any:
        """The sums of no rows, in the form that the `schedule` keeps them."""
        if self.d is None:
            running = Running.zeros(like, self.m - 1)
            return ScalarWord.zero(running) if schedule is Schedule.CPU else running
        products = Products.zeros(like, self.m - 1, self.d)
        return swap_leading(products) if schedule is Schedule.CPU else products

    @property
    def least_bytes(self) -> int:
        return self.bytes_each(Schedule.CPU)


def plan_work(
    sizes: np.ndarray,
    m: int,
    q: int,
    itemsize: int,
    budget: float,
    schedule: Schedule | None,
    *,
    d: int | None,
    outer: bool,
) -> Work:
    """The work for these sizes. On a CPU it does not depend on their values.

    The cut decides how sums are rounded, so it follows the budget only where that is tiny.
    """
    work = Work(m, q, len(sizes), itemsize, None, d, outer=d is None or outer)
    if schedule is Schedule.CPU:
        return work
    most = int(budget / 256) if 0 < budget < 2**25 else 2**17
    if d is None:
        # With many sign vectors, long steps and few series at a time take the fewest launches.
        return work._replace(cut=cut_time(sizes, m + 1, most * min(max(1, m // 100), 8)))
    cut = cut_time(sizes, m + 1, most * 16 // max(16, product_count(d)))
    return work._replace(cut=cut._replace(group=WORD))


def report_prefixes(
    draw_word: Callable[[Array], tuple[Array, Any]],
    sizes: Array,
    report: Callable[[Any], Any],
    like: Float[Array, " series"],
    work: Work,
    schedule: Schedule,
    leg: Leg | None = None,
) -> Any:
    """`report` of the sums, as (sizes, ..., series) arrays. `draw_word(w)` puts the series last.

    Its terms are `Terms` for a scalar θ, whose sums are `Running`; and for a vector they are
    `packed_products`, whose sums are `Products`. `report` gets the lanes (series,) for one size, or
    (sizes, series) for many. A CPU can go one `leg` at a time.
    """

    def report_swapped(sums: Products) -> Any:
        return report(swap_leading(sums))

    zero = work.empty_prefix(like, schedule)
    if schedule is Schedule.ACCELERATOR:
        assert work.cut is not None
        if work.d is None:
            return map_prefixes(jax.vmap(draw_word), sizes, report, work.cut, zero)
        return by_groups(jax.vmap(draw_word), first_products, sizes, report_swapped, work.cut, zero)

    # Passed flat, the arrays are stored with the series last, not in the order of vmap.
    flat_word = cpu_kernel(lambda w: jax.tree.map(lambda x: x.ravel(), draw_word(w)))

    def scalar_word(w: Array) -> ScalarWord:
        return ScalarWord(*jax.tree.map(lambda x: x.reshape(-1, len(like)), flat_word(w)))

    def vector_word(w: Array) -> VectorWord:
        signs, terms = flat_word(w)
        return VectorWord(signs.reshape(-1, len(like)), terms.reshape(WORD, -1, len(like)))

    if work.d is None:
        return walk_prefixes(scalar_word, sizes, report, zero, leg)
    return walk_prefixes(vector_word, sizes, report_swapped, zero, leg)

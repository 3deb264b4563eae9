"""Exact order statistics of a long stream, on the host, in one pass (Munro and Paterson, 1980).

Independent values come in a random order. So after any share of them, the value that will end at a
given rank is close to that share of the rank, and only a window of ranks about it need be kept.
What is dropped is counted, and its extremes prove at the end that the answer was not among it.
"""

import math

import numpy as np

_DEVIATIONS = 8  # The window misses with a probability far below 10^-12, and then says so.


def window_size(ranks: np.ndarray, count: int) -> int:
    """How many values to keep of each series, for these `ranks` among `count`."""
    shares = ranks / count
    deviation = math.sqrt(count * (shares * (1 - shares)).max()) / 2  # At its largest, half way.
    return min(count, int(np.ptp(ranks)) + 2 * math.ceil(_DEVIATIONS * (deviation + 4)))


class Window:
    """Series of integers, fed together. Write new ones to `values[:, filled:]`, then `add`."""

    def __init__(self, values: np.ndarray, ranks: np.ndarray, count: int) -> None:
        self.values, self._ranks, self._count = values, ranks, count
        self.filled = self._seen = self._below = 0
        limits = np.iinfo(values.dtype)
        self._floor, self._ceiling = (np.full(len(values), x) for x in (limits.min, limits.max))

    def add(self, new: int) -> None:
        """Take in `new` values, and make room for more if any are to come."""
        self._seen, self.filled = self._seen + new, self.filled + new
        keep = window_size(self._ranks, self._count)
        if self.filled <= keep or self._seen == self._count:
            return
        middle = (int(self._ranks.min()) + int(self._ranks.max())) / 2 * self._seen / self._count
        drop = int(np.clip(middle - self._below - keep / 2, 0, self.filled - keep))
        values = self.values[:, : self.filled]
        if drop:
            values.partition(drop - 1)
            self._floor = np.maximum(self._floor, values[:, drop - 1])
        values = values[:, drop:]
        if values.shape[1] > keep:
            values.partition(keep)
            self._ceiling = np.minimum(self._ceiling, values[:, keep])
        self.values[:, :keep] = values[:, :keep]
        self.filled, self._below = keep, self._below + drop

    def result(self, ranks: np.ndarray) -> np.ndarray:
        """The values at each series' own `ranks`, as (ranks, series), which lie in the window."""
        places = ranks - 1 - self._below
        first, last, values = places.min(), places.max(), self.values[:, : self.filled]
        if first >= 0 and last < self.filled:
            values.partition(first)  # NumPy uses vector instructions for one place at a time.
            if last > first:
                values[:, first:].partition(last - first)
                values[:, first:last].sort()
            found = values[np.arange(len(values)), places]
            if ((self._floor <= found) & (found <= self._ceiling)).all():
                return found
        raise RuntimeError("By a chance of about 1e-12, a quantile was lost. Use another key.")

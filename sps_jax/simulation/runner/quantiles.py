"""The host loop's quantiles: for each δ, a window of ranks about every ranked value."""

import numpy as np

from ...kernels.selection.window import Window, window_size


class Quantile:
    """One δ's quantile of values of one `shape`, which come in blocks of trajectories.

    A value that is written as NaN can be left out. It is put below all others or above them, in the
    proportion 1 - δ to δ, so the ranks that are wanted among the rest stay within the window.
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype, ranks: np.ndarray, count: int, block: int
    ) -> None:
        self._count, self._share_below = count, ranks[0] / count
        self._values = np.empty((*shape, window_size(ranks, count) + block), dtype)
        # Integers are faster to select. They keep the order of all but the values below 0.
        rows = self._values.reshape(-1, self._values.shape[-1]).view(f"i{dtype.itemsize}")
        parts = np.array_split(rows, np.clip(rows.nbytes >> 21, 1, len(rows)))
        self.windows = [Window(x, ranks, count) for x in parts]
        self._left_out = np.zeros(shape, np.int64)

    @property
    def block(self) -> np.ndarray:
        """Where to write the next block's values, with the trajectories last."""
        return self._values[..., self.windows[0].filled :]

    def leave_out_nan(self, new: int) -> None:
        """Count the NaN in a block of `new` values, and put their share below the rest."""
        values, share = self.block[..., :new], self._share_below
        for cell in zip(*np.nonzero(np.isnan(values.max(-1))), strict=True):
            places = np.flatnonzero(np.isnan(values[cell]))
            before, after = self._left_out[cell], self._left_out[cell] + len(places)
            values[cell][places[: int(share * after) - int(share * before)]] = 0
            self._left_out[cell] = after

    def result(self, ranks: np.ndarray) -> np.ndarray:
        """The values, or 0, at the (near, *shape) `ranks` among those left."""
        below = (self._share_below * self._left_out).astype(np.int64)
        ranks = np.minimum(ranks + below, self._count)
        own_ranks = np.array_split(ranks.reshape(len(ranks), -1), len(self.windows), 1)
        found = list(map(Window.result, self.windows, own_ranks))
        ordinals = np.maximum(np.concatenate(found, 1), 0, order="C")
        return ordinals.view(self._values.dtype).reshape(ranks.shape)

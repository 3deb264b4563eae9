"""A search for tiles that lose little of a regressor when each is freed of the other columns.

Columns are orthonormal, with x last. A tile's energy A is what is left of Σx² after projecting on
the tile's other columns z: all of it, if Σxz = 0 there. Rows, or a user's blocks, are dealt to
tiles so as to balance those sums, and then exchanged while the interval's expected width falls.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment

_COUNTS = (*range(2, 13), 14, 16, 18, 20, 24, 28, 33, 40, 50, 64, 80, 100)
_DEALT_WITH_CARE = 4000  # Beyond these, the lightest units balance well enough by chance.
_EFFORT = 6e7  # About the arithmetic that exchanges may take.
_RIDGE = 1e-11
_WORTH_GAINING = 0.01  # As a share of the width.


class Units(NamedTuple):
    """The `columns`, sorted so that unit u has the rows from starts[u] up to starts[u + 1]."""

    columns: np.ndarray
    starts: np.ndarray

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts[:-1])

    def tile_grams(self, tiles: np.ndarray, count: int) -> np.ndarray:
        of_row = np.repeat(tiles, np.diff(self.starts))
        order = np.argsort(of_row, kind="stable")
        parts = np.split(self.columns[order], np.cumsum(np.bincount(of_row, minlength=count))[:-1])
        return np.array([part.T @ part for part in parts])


def _energies(grams: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(grams + _RIDGE * np.eye(grams.shape[-1]))[..., -1, -1] ** 2


def _width(total: float, squares: float, miss: float) -> float:
    """The half-width, in standard errors of least squares, for energies with these two sums.

    The interval behaves like Student's with 1.5 degrees of freedom fewer than its effective tiles.
    """
    return float(special.stdtrit(max(total**2 / squares - 1.5, 0.2), 1 - miss / 2) / total**0.5)


def expected_width(energies: np.ndarray, miss: float, least: int) -> float:
    """`_width`, or inf if fewer than `least` tiles have energy."""
    if np.count_nonzero(energies > 1e-8) < least:
        return np.inf
    return _width(energies.sum(), energies @ energies, miss)


def _deal(vectors: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Deal `count` units at a time, the longest first, so that the tiles' sums stay short."""
    shuffled = rng.permutation(len(vectors))
    order = shuffled[np.argsort(-np.linalg.norm(vectors[shuffled], axis=1), kind="stable")]
    careful, rest = order[:_DEALT_WITH_CARE], rng.permutation(order[_DEALT_WITH_CARE:])
    tiles = np.empty(len(vectors), int)
    tiles[rest] = np.arange(len(rest)) % count
    sums = np.stack([np.bincount(tiles[rest], x, count) for x in vectors[rest].T], 1).astype(float)
    hands = np.split(careful, range(count, len(careful), count))
    for again in range(3):  # Later rounds take each hand back, and deal it anew.
        for hand in hands:
            if again:
                sums[tiles[hand]] -= vectors[hand]
            tiles[hand] = linear_sum_assignment(vectors[hand] @ sums.T)[1]
            sums[tiles[hand]] += vectors[hand]
    return tiles


def _exchange(
    grams: np.ndarray,
    tiles: np.ndarray,
    count: int,
    miss: float,
    rounds: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Take a unit, or none, from each tile, and hand them back where the energies gain most."""
    tiles = np.append(tiles, 0)  # The last unit is "none".
    grams = np.concatenate([grams, np.zeros_like(grams[:1])])
    totals = np.zeros((count, *grams.shape[1:]))
    np.add.at(totals, tiles, grams)
    energies = _energies(totals)
    for _ in range(rounds):
        total, squares = energies.sum(), energies @ energies
        width = _width(total, squares, miss)
        slopes = [_width(total * 1.001, squares, miss), _width(total, squares * 1.001, miss)]
        hand, order = np.full(count, -1), rng.permutation(len(tiles) - 1)
        hand[tiles[order]] = order
        hand[rng.random(count) < 0.1] = -1
        rest = totals - grams[hand]
        options = _energies(rest[None] + grams[hand][:, None])
        cost = (slopes[0] - width) * options / total + (slopes[1] - width) * options**2 / squares
        given, places = linear_sum_assignment(cost)
        found = options[given, places]
        if _width(found.sum(), found @ found, miss) < width:
            rest[places] += grams[hand]
            tiles[hand], totals, energies = places, rest, found
    return tiles[:-1]


def balanced_tiles(units: Units, miss: float, least: int, rng: np.random.Generator) -> np.ndarray:
    """Each unit's tile, for a confidence of 1 - `miss`, which needs `least` tiles with energy."""
    (n, d), size = units.columns.shape, len(units.starts) - 1
    vectors = units.sums(units.columns[:, -1:] * units.columns)
    vectors[:, -1] /= 2  # Equal energies matter less than small cross sums.

    found: list[tuple[float, np.ndarray]] = []

    def keep(tiles: np.ndarray) -> None:
        energies = _energies(units.tile_grams(tiles, tiles.max() + 1))
        found.append((expected_width(energies, miss, least), tiles))
        found.sort(key=lambda x: x[0])

    def could_gain(count: int) -> bool:
        """Whether so many tiles, in perfect balance, would be narrower than the best so far."""
        return not found or (1 + _WORTH_GAINING) * _width(1, 1 / count, miss) < found[0][0]

    if size <= max(2 * _COUNTS[-1], least):
        keep(np.arange(size))
    fewest = max(least, min(_COUNTS[-1], n // (40 * d), size // 4))
    counts = [x for x in _COUNTS if fewest <= x < size and x <= max(least + 1, n // 2)]
    for count in filter(could_gain, counts[::-1] or [min(size, max(least, _COUNTS[-1]))]):
        keep(_deal(vectors, count, rng))
    if size <= _DEALT_WITH_CARE and size * d * d <= 2**23:
        grams = np.array([x.T @ x for x in np.split(units.columns, units.starts[1:-1])])
        for _, tiles in found[:3]:
            if could_gain(count := tiles.max() + 1):
                rounds = int(min(6 * size, 250, _EFFORT / 3 / (count**2 * (d + 6) ** 3 / 8)))
                keep(_exchange(grams, tiles, count, miss, rounds, rng))
    return np.unique(found[0][1], return_inverse=True)[1]

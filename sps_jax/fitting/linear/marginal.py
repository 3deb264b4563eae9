"""The interval and the test for one contrast of a linear fit."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ...core.levels import p_value_table
from ...core.regions import Region
from ...core.scalar import Interval
from ...inputs.sample import Sample
from ...kernels.platform import true_float64
from ..common.basis import Basis, orthonormal
from ..common.float64 import Float64Region
from ..common.level import Level, random_numbers
from . import programs
from .tiles import Tiles, cut_tiles

_TRIALS = 15


class Reduced(NamedTuple):
    """One row for each tile, for the parameter cᵀθ - `centre`, which is known to within `blur`."""

    y: np.ndarray
    phi: np.ndarray
    centre: float
    blur: float


def _by_tile(tiles: Tiles, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows whose φy and φ² are the tiles' sums. The i-th has the signs of the i-th tile."""
    peak = np.abs(tiles.regressor).max()
    a = tiles.regressor / peak
    roots = np.sqrt(np.bincount(tiles.labels, a * a))
    return np.bincount(tiles.labels, a * residuals) / np.where(roots, roots, 1), roots * peak


@dataclasses.dataclass(frozen=True, eq=False)
class Contrasts:
    """Each contrast's tiles, or else the reason that it gets the joint extent."""

    sample: Sample
    region: Float64Region
    level: Level
    _known: dict[bytes, Reduced | str] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def _data(self) -> tuple[np.ndarray, np.ndarray, Basis]:
        """The residuals, which change the sums only by rounding; their own rounding; and Φ."""
        y, phi, _ = self.sample.weighted()
        estimate = np.asarray(self.region.estimate)
        sizes = np.abs(y) + np.abs(phi.values) @ np.abs(estimate)
        return y - phi.values @ estimate, np.finfo(float).eps * sizes, orthonormal(phi)

    def _joint_is_narrower(self, c: np.ndarray, tiles: Tiles) -> bool:
        """Whether it is in two of three trials, on made-up noise so that the data have no say.

        Both widths vary far more from trial to trial than their ratio does, so they go in pairs.
        """
        from scipy import special

        if tiles.width**2 <= special.chdtri(len(c), self.level.miss):  # The least that it can be.
            return False
        rng, phi = random_numbers(self.level.key), self.sample.weighted()[1].values
        losses = 0
        for noise in (rng.normal(size=len(phi)) for _ in range(_TRIALS)):
            with true_float64():
                trial = self.level._replace(key=jax.random.key(rng.integers(2**31)))
                joint = programs.solve(trial, noise, phi, None, self.sample.blocks)[0].extent(c)
            tiled = programs.scalar(trial, *_by_tile(tiles, noise), 0.0)[0]
            losses += float(joint.upper) - float(joint.lower) >= tiled.upper - tiled.lower
            if 3 * losses > _TRIALS:
                return False
        return True

    def _reduce(self, c: np.ndarray) -> Reduced | str:
        if self.sample.instruments is not None:
            return "tiles cannot be used with instruments"
        residuals, rounding, basis = self._data
        tiles = cut_tiles(basis, c, self.level.key, self.sample.blocks, self.level.miss)
        if tiles.width == np.inf:
            return "too few rows or blocks bear on it to cut into tiles"
        if self._joint_is_narrower(c, tiles):
            return "for this design that is the narrower"
        peak = np.abs(tiles.regressor).max()
        a = tiles.regressor / peak
        blur = 4 * np.abs(a) @ rounding / (a @ a) / peak
        return Reduced(*_by_tile(tiles, residuals), float(c @ self.region.estimate), float(blur))

    def _reduced(self, c: np.ndarray) -> Reduced | str:
        if len(c) == 1:  # The region itself is then the scalar interval.
            return ""
        if c.tobytes() not in self._known:
            self._known[c.tobytes()] = self._reduce(c)
        return self._known[c.tobytes()]

    def why_joint(self, c: np.ndarray) -> str:
        """Why this contrast has the conservative joint extent; empty if its level is exact."""
        found = self._reduced(c)
        return found if isinstance(found, str) else ""

    def _scalar(self, rows: Reduced, offset: float) -> tuple[Any, int]:
        return programs.scalar(self.level, rows.y, rows.phi, offset)

    def interval(self, c: np.ndarray) -> Interval:
        rows = self._reduced(c)
        if isinstance(rows, str):
            return Interval._make(x[()] for x in self.region.extent(c))
        lower, upper, _ = self._scalar(rows, 0.0)[0]
        return Interval._make(rows.centre + np.array([lower - rows.blur, upper + rows.blur, 0]))

    def test(self, c: np.ndarray, value: float) -> float:
        rows, table = self._reduced(c), p_value_table(self.level.m, self.level.q, np.float64)
        if len(c) == 1:
            return float(self.region.p_value(value / c))
        if isinstance(rows, str):
            return float(table[1 + self.region.call(Region.count_reaching, c, value)])
        offset = value - rows.centre
        (lower, upper, middle), rank = self._scalar(rows, offset)
        if rows.blur > 1e-3 * (upper - lower) >= 0:  # An exact fit: rounding rejects nothing.
            if abs(offset - middle) <= rows.blur:
                return 1.0
            rank = self._scalar(rows, offset - np.sign(offset - middle) * rows.blur)[1]
        return float(table[self.level.m + 1 - rank])

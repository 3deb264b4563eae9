"""The interval and the test for one contrast of a linear fit."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ...kernels.devices import true_float64
from ...method.levels import p_value_table
from ...method.scalar import Interval
from ...regions.linear.region import Region
from ..common.basis import Basis, orthonormal
from ..common.float64 import Float64Region
from ..common.level import Level, random_numbers
from ..inputs.sample import Sample
from ..result.model import EXACT, FOCUSED, JOINT_EXTENT
from . import programs
from .tiles import Tiles, cut_tiles

_TRIALS = 15
_WEIGHTS = np.array([1.0, 1.4, 2.0, 3.0])  # The values of λ that are tried, over √(d/n).


class Reduced(NamedTuple):
    """One row for each tile, for the parameter cᵀθ - `centre`, which is known to within `blur`."""

    y: np.ndarray
    phi: np.ndarray
    centre: float
    blur: float


class Untiled(NamedTuple):
    """Why a contrast has no tiles, and the λ of its focused statistic; 1 is the joint extent."""

    reason: str
    weight: float = 1.0


class _Trial(NamedTuple):
    level: Level
    noise: np.ndarray
    region: Region


def _focused(region: Region, c: np.ndarray, weight: float) -> Region:
    with true_float64():
        return region.focused(c, np.float64(weight))


def _width(region: Region, c: np.ndarray) -> float:
    with true_float64():
        lower, upper, _ = region.extent(c)
    return float(upper) - float(lower)


def _by_tile(tiles: Tiles, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows whose φy and φ² are the tiles' sums. The i-th has the signs of the i-th tile."""
    peak = np.abs(tiles.regressor).max()
    a = tiles.regressor / peak
    roots = np.sqrt(np.bincount(tiles.labels, a * a))
    return np.bincount(tiles.labels, a * residuals) / np.where(roots, roots, 1), roots * peak


@dataclasses.dataclass(frozen=True, eq=False)
class Contrasts:
    """Each contrast's tiles, or else its conservative extent."""

    sample: Sample
    region: Float64Region
    level: Level
    _known: dict[bytes, Reduced | Untiled] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def _data(self) -> tuple[np.ndarray, np.ndarray, Basis]:
        """The residuals, which change the sums only by rounding; their own rounding; and Φ."""
        y, phi, _ = self.sample.weighted()
        estimate = np.asarray(self.region.estimate)
        sizes = np.abs(y) + np.abs(phi.values) @ np.abs(estimate)
        return y - phi.values @ estimate, np.finfo(float).eps * sizes, orthonormal(phi)

    @functools.cached_property
    def _trials(self) -> list[_Trial]:
        """Fits to made-up noise with other signs, so that the data have no say in any choice."""
        rng, (_, phi, psi) = random_numbers(self.level.key), self.sample.weighted()
        columns, trials = (phi.values, None if psi is None else psi.values), []
        for noise in (rng.normal(size=self.sample.n) for _ in range(_TRIALS)):
            with true_float64():
                level = self.level._replace(key=jax.random.key(rng.integers(2**31)))
            trials.append(
                _Trial(level, noise, programs.solve(level, noise, *columns, self.sample.blocks)[0])
            )
        return trials

    def _joint_is_narrower(self, c: np.ndarray, tiles: Tiles) -> bool:
        """Whether it is in two of three trials.

        Both widths vary far more from trial to trial than their ratio does, so they go in pairs.
        """
        from scipy import special

        if tiles.width**2 <= special.chdtri(len(c), self.level.miss):  # The least that it can be.
            return False
        losses = 0
        for trial in self._trials:
            tiled = programs.scalar(trial.level, *_by_tile(tiles, trial.noise), 0.0)[0]
            losses += _width(trial.region, c) >= tiled.upper - tiled.lower
        return bool(3 * losses <= _TRIALS)

    def _without_tiles(self, c: np.ndarray, reason: str) -> Untiled:
        """With the weight that is narrowest in the trials, counting one unbounded trial heavily."""
        usual = (len(c) / (self.sample.block_count or self.sample.observations)) ** 0.5
        joint = np.array([_width(trial.region, c) for trial in self._trials])
        best, least = 1.0, 0.99
        for weight in np.unique(np.minimum(usual * _WEIGHTS, 0.85)):
            widths = np.array([_width(_focused(x.region, c, weight), c) for x in self._trials])
            with np.errstate(invalid="ignore"):
                ratio = np.minimum(np.nan_to_num(widths / joint, nan=1), 3).mean()
            if ratio < least:
                best, least = weight, ratio
        return Untiled(reason, best)

    def _reduce(self, c: np.ndarray) -> Reduced | Untiled:
        if self.sample.instruments is not None:
            return self._without_tiles(c, "tiles cannot be used with instruments")
        residuals, rounding, basis = self._data
        tiles = cut_tiles(basis, c, self.level.key, self.sample.blocks, self.level.miss)
        if tiles.width == np.inf:
            return self._without_tiles(c, "too few rows or blocks bear on it to cut into tiles")
        if self._joint_is_narrower(c, tiles):
            return self._without_tiles(c, "for this design that is the narrower")
        peak = np.abs(tiles.regressor).max()
        a = tiles.regressor / peak
        blur = 4 * np.abs(a) @ rounding / (a @ a) / peak
        return Reduced(*_by_tile(tiles, residuals), float(c @ self.region.estimate), float(blur))

    def _reduced(self, c: np.ndarray) -> Reduced | Untiled:
        if len(c) == 1:  # The region itself is then the scalar interval.
            return Untiled("")
        if c.tobytes() not in self._known:
            self._known[c.tobytes()] = self._reduce(c)
        return self._known[c.tobytes()]

    def how(self, c: np.ndarray) -> tuple[str, str]:
        """How this contrast's interval holds and, unless its level is exact, why."""
        found = self._reduced(c)
        if isinstance(found, Reduced) or not found.reason:
            return EXACT, ""
        return JOINT_EXTENT if found.weight == 1 else FOCUSED, found.reason

    def _region_for(self, c: np.ndarray, untiled: Untiled) -> Float64Region:
        if untiled.weight == 1:
            return self.region
        return jax.device_get(_focused(self.region, c, untiled.weight))

    def _scalar(self, rows: Reduced, offset: float) -> tuple[Any, int]:
        return programs.scalar(self.level, rows.y, rows.phi, offset)

    def interval(self, c: np.ndarray) -> Interval:
        rows = self._reduced(c)
        if isinstance(rows, Untiled):
            return Interval._make(x[()] for x in self._region_for(c, rows).extent(c))
        lower, upper, _ = self._scalar(rows, 0.0)[0]
        return Interval._make(rows.centre + np.array([lower - rows.blur, upper + rows.blur, 0]))

    def test(self, c: np.ndarray, value: float) -> float:
        rows, table = self._reduced(c), p_value_table(self.level.m, self.level.q, np.float64)
        if len(c) == 1:
            return float(self.region.p_value(value / c))
        if isinstance(rows, Untiled):
            return float(table[1 + self._region_for(c, rows).call(Region.count_reaching, c, value)])
        offset = value - rows.centre
        (lower, upper, middle), rank = self._scalar(rows, offset)
        if rows.blur > 1e-3 * (upper - lower) >= 0:  # An exact fit: rounding rejects nothing.
            if abs(offset - middle) <= rows.blur:
                return 1.0
            rank = self._scalar(rows, offset - np.sign(offset - middle) * rows.blur)[1]
        return float(table[self.level.m + 1 - rank])

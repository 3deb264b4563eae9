"""The interval and the test for one contrast of a linear fit, and `isolate`."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...kernels.devices import true_float64
from ...kernels.streams import seed_of
from ...method.levels import confidence_fraction, p_value_table
from ...method.perturbations import draw_perturbations, key_from
from ...method.scalar import Interval
from ...regions.linear import marginal
from ...regions.linear.region import Region
from ...regions.linear.tiles import MOST_TILES, Effort, Search
from ..common.basis import Basis, orthonormal
from ..common.float64 import Float64Region
from ..common.level import Level
from ..inputs.matching import contrast
from ..inputs.rows import read_tables, usable_rows
from ..result.model import EXACT, FOCUSED, JOINT_EXTENT
from .programs import padded

_QUICKLY = {"xla_backend_optimization_level": 1}  # It compiles a fifth sooner, and runs as fast.


class Rows(NamedTuple):
    """The `basis` of a fit's regressors or instruments, and its residuals with their rounding."""

    basis: Basis
    blocks: Any
    residuals: np.ndarray
    errors: np.ndarray
    are_instruments: bool = False

    def for_a_program(self) -> Any:
        blocks = None if self.blocks is None else np.unique(self.blocks, return_inverse=True)[1]
        return padded((self.basis.columns, blocks, self.residuals, self.errors))


@functools.partial(jax.jit, static_argnames="effort", compiler_options=_QUICKLY)
def _isolated(key: Array, search: Search, direction: Array, *rows: Array, effort: Effort) -> Any:
    basis, y, errors = rows
    found = marginal.isolated(basis, direction, search._replace(seed=seed_of(key)), effort)
    return found, marginal.tile_sums(found, y, errors)


def _efforts(n: int, d: int) -> list[Effort]:
    """From the least up. Each kind of swap takes a second to compile, so few use both."""
    true = min(max(24, n // 8), 128, 40_000 // d**3) if n * d * d <= 2**22 else 0
    attempts = int(np.clip(2**23 // (n * d * d), 1, 8 if d <= 6 else 3))
    most = Effort(attempts, 0 if n <= 256 and d <= 5 else 8, true)
    return list(dict.fromkeys([Effort(1, 8, 0), most])) if n > 256 and n >= 50 * d else [most]


def _cut(rows: Rows, c: np.ndarray, key: Array, miss: float) -> tuple[Any, np.ndarray, float]:
    """The tiles for cᵀθ over a scale, the sums of the residuals in them, and that scale."""
    (n, d), direction = rows.basis.columns.shape, c @ rows.basis.whiten
    scale = float(np.hypot.reduce(direction, initial=0))
    basis, blocks, *data = rows.for_a_program()
    search = marginal.search_at(miss, None, np.int32(n), blocks, rows.basis.rounding)
    for effort in _efforts(n, d):
        with true_float64():
            found = _isolated(key, search, direction / scale, basis, *data, effort=effort)
        tiles, sums = jax.device_get(found)
        if tiles.width < 1.05 * search.quantile:
            break
    return tiles, sums, scale


@functools.partial(jax.jit, static_argnames=("m", "q"))
def _tiled(key: Array, sums: Array, value: Array, *, m: int, q: int) -> tuple[Interval, Array]:
    p = draw_perturbations(key, None, n=MOST_TILES, m=m, q=q, pinned=False)
    return marginal.tiled_interval(p, sums, value)


class ByTiles(NamedTuple):
    """From the tiles' `sums` of the residuals, for the parameter (cᵀθ - `centre`) / `scale`."""

    level: Level
    sums: np.ndarray
    centre: float
    scale: float
    holds: str = EXACT
    reason: str = ""

    @property
    def _blur(self) -> float:
        """How far rounding may have moved the estimate."""
        _, energy, blur = self.sums.sum(0)
        return float(4 * blur / energy)

    def _at(self, value: float) -> tuple[Any, int]:
        key, m, q, _ = self.level
        with true_float64():
            return jax.device_get(_tiled(key, self.sums, np.float64(value), m=m, q=q))

    def interval(self) -> Interval:
        lower, upper, _ = self._at(0)[0]
        ends = np.array([lower - self._blur, upper + self._blur, 0])
        return Interval._make(self.centre + self.scale * ends)

    def test(self, value: float) -> float:
        offset = (value - self.centre) / self.scale
        (lower, upper, middle), accepting = self._at(offset)
        if self._blur > 1e-3 * (upper - lower) >= 0:  # An exact fit: rounding rejects nothing.
            if abs(offset - middle) <= self._blur:
                return 1.0
            accepting = self._at(offset - np.sign(offset - middle) * self._blur)[1]
        return float(p_value_table(self.level.m, self.level.q, np.float64)[1 + accepting])


class ByExtent(NamedTuple):
    """From the extent of a `region`. The `reason` is why that stands in for tiles."""

    level: Level
    region: Float64Region
    c: np.ndarray
    holds: str = EXACT
    reason: str = ""

    def interval(self) -> Interval:
        return Interval._make(x[()] for x in self.region.extent(self.c))

    def test(self, value: float) -> float:
        if len(self.c) == 1:
            return float(self.region.p_value(value / self.c))
        accepting = self.region.call(Region.count_reaching, self.c, value)
        return float(p_value_table(self.level.m, self.level.q, np.float64)[1 + accepting])


def alone(c: np.ndarray, rows: Rows, level: Level, region: Float64Region) -> ByTiles | ByExtent:
    """What gives the interval and the test for cᵀθ."""
    if len(c) == 1:  # The region itself is then the scalar interval.
        return ByExtent(level, region, c)
    if rows.are_instruments:
        reason, arguments = "tiles cannot be used with instruments", rows.for_a_program()[:2]
        with true_float64():
            weight = jax.jit(marginal.weight_of_instruments)(*arguments)
    else:
        tiles, sums, scale = _cut(rows, c, level.key, level.miss)
        if tiles.is_tiled:
            return ByTiles(level, sums, float(c @ region.estimate), scale)
        weight, reason = tiles.weight, "for this design that is the narrower"
        if tiles.width == np.inf:
            reason = "too few rows or blocks bear on it to cut into tiles"
    if float(weight) == 1:
        return ByExtent(level, region, c, JOINT_EXTENT, reason)
    with true_float64():
        focused = jax.device_get(region.focused(c, np.float64(weight)))
    return ByExtent(level, focused, c, FOCUSED, reason)


def isolate(
    phi: Any, c: Any, *, key: Any = 0, blocks: Any = None, confidence: float = 0.95
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce one contrast cᵀθ of a linear model to a scalar problem. This goes beyond the paper.

    The `interval` of y on `a`, with `blocks=tiles` in `initialize`, is exact for cᵀθ alone. With
    too few rows, or a rare dummy, it is unbounded. This call is eager and sees no y, so one serves
    any number of outputs. The other terms of y cancel only to rounding, so `interval` refuses
    float64 data for which float32 would not do. Subtract any rough fit of those terms first.

    Args:
        phi: The regressors: a matrix, a dict of columns or a frame, with more rows than columns.
            No intercept is added.
        c: The contrast: a vector, a column's name, or {name: weight}.
        key: An integer or a JAX key, for dealing the rows into tiles.
        blocks: A block length, or one label for each row. Each tile is then a union of blocks.
        confidence: The level for which the tiles are tuned. The interval is exact at any.

    Returns:
        (a, tiles): the scalar regressor and an integer label, for each row.

    Example:
        >>> import numpy as np
        >>> import sps_jax as sps
        >>> a, tiles = sps.isolate({"one": np.ones(40), "x": np.linspace(0, 1, 40)}, "x")
        >>> bool(abs(np.bincount(tiles, a)).max() < 1e-12)  # No tile sees the intercept.
        True
    """
    sources = {"phi": phi, "blocks": blocks}
    tables = read_tables(sources)
    usable_rows(tables, sources, None)
    design = tables["phi"]
    weights, (n, d) = contrast(c, design.names), design.values.shape
    if n <= d:
        raise ValueError(f"phi has shape {design.values.shape}. Pass more rows than columns.")
    labels = None if blocks is None else tables["blocks"].values[:, 0]
    rows = Rows(orthonormal(design), labels, np.zeros(n), np.zeros(n))
    miss = float(1 - confidence_fraction(confidence))
    if d == 1:
        units = np.arange(n) if blocks is None else rows.for_a_program()[1][:n]
        return design.values[:, 0] / weights[0], units
    tiles, _, scale = _cut(rows, weights, key_from(key), miss)
    return tiles.regressor[:n] / scale, tiles.labels[:n].astype(int)

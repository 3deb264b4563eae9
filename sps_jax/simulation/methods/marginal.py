"""Each coefficient's own interval, as `fit(marginal=True)` gives it. Each size is tiled anew."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ...kernels import streams
from ...kernels.floats import contract, rescale
from ...kernels.hints import stored
from ...kernels.packed_signs import word_count
from ...kernels.sharding import bounded_program, varying
from ...method.endpoints import Endpoints
from ...method.perturbations import Perturbations, draw_perturbations
from ...regions.linear.bases import whitening
from ...regions.linear.doubts import Conditioning
from ...regions.linear.marginal import Isolated, isolated, search_at, tile_sums, tiled_interval
from ...regions.linear.region import Region, reduce_rows
from ...regions.linear.tiles import MOST_TILES, Effort
from ...support import checks
from ..chunk import Chunk, chunk_of
from ..inputs import Inputs
from ..sources import keys_of
from .base import Levels, Load, Method


class _Prefix(NamedTuple):
    """A trajectory's first n rows, and zeros. Parameter j is 2^powers[j] · axes[j] in those."""

    key: Array
    phi: Float[Array, "rows d"]
    noise: Float[Array, " rows"]
    errors: Float[Array, " rows"]
    axes: Float[Array, "d d"]
    powers: Int[Array, " d"]

    def whitened(self) -> tuple[Array, Array]:
        """Orthonormal columns, and each parameter's direction in them."""
        eps = float(jnp.finfo(self.phi.dtype).eps)
        matrix = whitening(self.phi, ridge=eps**0.6)
        basis, directions = (contract("ti,ij->tj", x, matrix) for x in (self.phi, self.axes))
        # A dependence leaves a column of rounding, in which a determined parameter has no part.
        is_real = (basis**2).sum(0, keepdims=True) > 1e-6
        rounding = 30 * eps**0.4 * jnp.linalg.norm(directions, axis=1, keepdims=True)
        has_part = is_real | (jnp.abs(directions) > rounding)
        return jnp.where(is_real, basis, 0), jnp.where(has_part, directions, 0)


def blocks_in(inputs: Inputs, rows: int, n: Array) -> Array | None:
    """Each row's block, numbered from 0 among those of the first n rows."""
    if inputs.blocks is None:
        return None
    labels = inputs.blocks.labels(rows)
    is_present = jnp.zeros(rows, bool).at[labels].max(jnp.arange(len(labels)) < n)
    numbers = jnp.maximum(is_present.cumsum(dtype=jnp.int32) - 1, 0)
    return jnp.pad(numbers[labels], (0, rows - len(labels)))


def signs_at(levels: Levels, q: int, key: Array, blocks: Any, n: int) -> Perturbations:
    options = {"m": levels.m, "q": q, "pinned": levels.pinned, "ties": levels.ties}
    return draw_perturbations(key, blocks, n=n, **options)


def focused_extents(region: Region, axes: Array, weights: Array) -> Endpoints:
    """Along each row of `axes`, from the region that is focused on it with its weight."""
    lower, upper, estimate = lax.map(lambda x: region.focused(*x).extent(x[0]), (axes, weights))
    return Endpoints(lower, upper, estimate, None, (lower <= 0) & (upper >= 0))


@dataclasses.dataclass(frozen=True)
class Marginal(Method):
    """For trajectories of up to so many `rows`. `conditioning` is what is known of them."""

    rows: int
    conditioning: Conditioning

    def load(self, n: int) -> Load:
        d, m = self.parameters, self.levels.m
        return Load(whole=self.rows * (6 * d * d + 30 * d) + m * (30 * d * d + 4 * MOST_TILES))

    def prefixes(self, inputs: Inputs, indices: Array, place: Array) -> tuple[_Prefix, Any]:
        """Those of the size at this `place`, with the series first; and their rounding's grades."""
        n, has_basis = inputs.sizes[place], jnp.array(True)
        if inputs.stretches is not None:
            bases, numbers = jax.tree.map(jnp.asarray, inputs.stretches)
            inputs = inputs.in_basis(jax.tree.map(lambda x: x[numbers[place]], bases))
            has_basis = numbers[place] >= 0
        frame, of_word, grades = inputs.source.rows(inputs.key, indices, self.sum_dtype)
        words = lax.map(of_word, jnp.arange(word_count(self.rows), dtype=jnp.int32))
        phi, noise = (jnp.moveaxis(lax.collapse(x, 0, 2)[: self.rows], -1, 0) for x in words)
        is_row = jnp.arange(self.rows)[None] < n
        phi = jnp.where(is_row[..., None], phi, 0)
        noise = jnp.where(is_row, jnp.where(has_basis, noise, jnp.nan), 0)
        errors = lax.stop_gradient(jnp.abs(phi) * frame.blur.T[:, None]).sum(-1)
        axes = jnp.broadcast_to(frame.axes.T, (len(phi), *frame.axes.shape))
        powers = jnp.broadcast_to(frame.powers.T, axes.shape[:2])
        prefix = _Prefix(keys_of(inputs.key, indices), phi, noise, errors, axes, powers)
        return prefix, None if grades is None else grades[n - 1]

    def isolate(self, prefix: _Prefix, n: Array, blocks: Any, q: int, thorough: bool) -> Isolated:
        """Each coefficient's tiles."""
        rounds = min(4, 2**13 // self.parameters**3)
        effort = Effort(4, 4, 4 * rounds) if thorough else Effort(1, 1, rounds)
        rounding = jnp.finfo(self.sum_dtype).eps ** (2 / 3)
        search = search_at(q / self.levels.m, streams.seed_of(prefix.key), n, blocks, rounding)
        basis, directions = prefix.whitened()
        return lax.map(lambda x: isolated(basis, x, search, effort), directions)

    def _by_tiles(self, prefix: _Prefix, tiles: Isolated, q: int) -> Endpoints:
        # Or XLA draws each word again for each of its bits, which is six times as slow.
        p = stored(lambda key: signs_at(self.levels, q, key, None, MOST_TILES))(prefix.key)
        sums = jax.vmap(tile_sums, (0, None, None))(tiles, prefix.noise, prefix.errors)
        interval, accepting = jax.vmap(lambda x: tiled_interval(p, x, 0))(sums)
        return Endpoints(*interval, None, accepting >= q)

    def _by_region(
        self, prefix: _Prefix, weights: Array, n: Array, blocks: Any, q: int
    ) -> Endpoints:
        """Dependent columns leave it unbounded, unless float32 may be to blame."""
        p = signs_at(self.levels, q, prefix.key, blocks, self.rows)
        region = reduce_rows(p, prefix.noise, prefix.phi, None, n).blurred(prefix.errors)
        lower, upper, estimate, _, covered, *_ = focused_extents(region, prefix.axes, weights)
        is_clear = self.conditioning is not Conditioning.SCALED or self.sum_dtype == jnp.float64
        is_open = jnp.isnan(lower) & (is_clear | (n < self.parameters))
        lower, upper = jnp.where(is_open, -jnp.inf, lower), jnp.where(is_open, jnp.inf, upper)
        return Endpoints(lower, upper, estimate, None, covered | is_open)

    def _finished(self, prefix: _Prefix, found: Endpoints) -> Endpoints:
        """In the caller's units, with the least-squares estimate."""
        basis, directions = prefix.whitened()
        influences = contract("ki,ti->kt", directions, basis)
        is_determined = (influences**2).sum(1) > (directions**2).sum(1) / 2
        estimate = jnp.where(is_determined, contract("kt,t->k", influences, prefix.noise), jnp.nan)
        is_valid = jnp.isfinite(prefix.phi).all() & jnp.isfinite(prefix.noise).all()
        lower, upper, estimate = (
            jnp.where(is_valid, rescale(x, prefix.powers), jnp.nan).astype(self.dtype)
            for x in (found.lower, found.upper, estimate)
        )
        return Endpoints(lower, upper, estimate, None, found.covered & is_valid)

    def _at_level(
        self, prefixes: _Prefix, tiles: Isolated | None, n: Array, blocks: Any, q: int
    ) -> Endpoints:
        """For all series, which may share their `tiles`."""
        axis = 0 if tiles is None else None
        if tiles is None:
            tiles = jax.vmap(lambda x: self.isolate(x, n, blocks, q, thorough=False))(prefixes)
        tiled = jax.vmap(functools.partial(self._by_tiles, q=q), (0, axis))(prefixes, tiles)

        def with_extents() -> Endpoints:
            by_region = jax.vmap(lambda x, w: self._by_region(x, w, n, blocks, q), (0, axis))
            choose = functools.partial(jnp.where, jnp.atleast_2d(tiles.is_tiled))
            return jax.tree.map(choose, tiled, by_region(prefixes, tiles.weight))

        found = lax.cond(tiles.is_tiled.all(), lambda: varying(tiled, prefixes), with_extents)
        return jax.vmap(self._finished, out_axes=-1)(prefixes, found)

    def chunks(self, inputs: Inputs, indices: Int[Array, " series"], cut: Any) -> tuple[Chunk, ...]:
        def at_size(place: Array, of_design: Any) -> tuple[Chunk, ...]:
            n, qs = inputs.sizes[place], self.levels.qs
            prefixes, grades = self.prefixes(inputs, indices, place)
            blocks = blocks_in(inputs, self.rows, n)
            levels = zip(qs, of_design or [None] * len(qs), strict=True)
            found = (self._at_level(prefixes, tiles, n, blocks, q) for q, tiles in levels)
            chunks = (chunk_of(x, with_estimate=self.with_estimate) for x in found)
            return tuple(x._replace(rounding=grades) for x in chunks)

        return lax.map(lambda x: at_size(*x), (jnp.arange(len(inputs.sizes)), inputs.tiles))

    def with_tiles(self, inputs: Inputs) -> Inputs:
        """For a `Design` in order, whose tiles serve all trajectories."""
        count = len(inputs.sizes) * len(self.levels.qs) * self.parameters * self.rows
        remedy = "Ask for fewer sample sizes"
        checks.fits("The tiles of this design", 12 * count, checks.MAX_BYTES, remedy)
        with jax.enable_x64(inputs.source.x64 or self.sum_dtype == jnp.float64):
            return inputs._replace(tiles=_tiles_of_design(inputs, method=self))


@bounded_program
def _tiles_of_design(inputs: Inputs, *, method: Marginal) -> list[Isolated]:
    def at_size(place: Array) -> list[Isolated]:
        n, (prefixes, _) = inputs.sizes[place], method.prefixes(inputs, jnp.zeros(1, int), place)
        prefix = jax.tree.map(lambda x: x[0], prefixes)._replace(key=inputs.key)
        blocks = blocks_in(inputs, method.rows, n)
        return [method.isolate(prefix, n, blocks, q, thorough=True) for q in method.levels.qs]

    return lax.map(at_size, jnp.arange(len(inputs.sizes)))

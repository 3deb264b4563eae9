"""A pass over the trajectories, chunk by chunk, on one device or on a mesh."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, Int

from ...core.endpoints import Endpoints
from ...kernels.platform import Schedule
from ...kernels.selection.tallies import Stored, Streamed, choose_passes
from ...kernels.sharding import varying
from ..trajectories import Inputs, Settings, run_chunk


class _Counts(NamedTuple):
    """One device's tally, and its count of hits, and whether it met a NaN."""

    tally: Array
    outcomes: Int[Array, "sizes 2"]


def measure(
    ends: Endpoints,
) -> tuple[Float[Array, "... quantities chunk"], Int[Array, "... chunk"]]:
    """The deviations, widths and any outer widths; and 0 for a miss, 1 for a hit or 2 for NaN."""
    sizes = [jnp.maximum(ends.upper, -ends.lower), ends.upper - ends.lower]
    if ends.radius is not None:
        sizes.append(2 * ends.radius)
    sizes, faulty = [jnp.where(x > 0, x, 0) for x in sizes], jnp.isnan(ends.lower)
    if ends.lower.ndim == ends.covered.ndim:
        values = jnp.stack(sizes, -2)
    else:
        values, faulty = jnp.concatenate(sizes, -2), faulty.any(-2)
    return values, jnp.where(faulty, 2, ends.covered.astype(jnp.int8))


def count_outcomes(outcome: Int[Array, "... chunk"]) -> Int[Array, "... 2"]:
    """The number of hits, and 1 if there was a NaN."""
    hits = (outcome & 1).sum(-1, dtype=jnp.int32)
    return jnp.stack([hits, outcome.max(-1).astype(jnp.int32) >> 1], -1)


@dataclasses.dataclass(frozen=True)
class Pass:
    """One pass over the trajectories, of which each device takes `steps` chunks."""

    settings: Settings
    schedule: Schedule
    mesh: Mesh | None
    chunk: int
    steps: int
    tally: Stored | Streamed

    @property
    def _axis(self) -> Any:
        return None if self.mesh is None else self.mesh.axis_names

    def _on_devices(
        self, function: Callable[..., Any], counts: Any, *shared: Any, split: bool
    ) -> Any:
        """Apply `function` to each device's counts. With `split` its results stay apart."""
        if self.mesh is None:
            return function(counts, *shared)
        apart, whole = PartitionSpec(self._axis), PartitionSpec()
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(apart, *[whole] * len(shared)),
            out_specs=apart if split else whole,
            check_vma=False,
        )(counts, *shared)

    @functools.partial(jax.jit, static_argnums=0)
    def start(self) -> _Counts:
        shape = (self.settings.work.sizes, 2)
        return self._on_devices(
            lambda _: _Counts(self.tally.start(), jnp.zeros(shape, jnp.int32)), (), split=True
        )

    @functools.partial(jax.jit, static_argnums=(0, 5), donate_argnums=1)
    def advance(
        self, counts: _Counts, inputs: Inputs, known: Array, first: Array, steps: int
    ) -> _Counts:
        """Add `steps` chunks, from the one numbered `first`."""

        def add(inputs: Inputs, known: Array, step: Array, counts: _Counts) -> _Counts:
            indices = step * self.chunk + jnp.arange(self.chunk, dtype=jnp.int32)
            if self.mesh is not None:  # Dealt like cards, so shares differ by at most one.
                indices = indices * self.mesh.size + lax.axis_index(self._axis)
            real = indices < self.settings.trajectories
            values, outcome = run_chunk(inputs, indices, measure, self.settings, self.schedule)
            values = values.reshape(-1, self.chunk)
            tally = self.tally.add(counts.tally, values, real, step * self.chunk, known)
            return _Counts(
                tally, counts.outcomes + count_outcomes(jnp.where(real[None], outcome, 0))
            )

        def loop(counts: _Counts, inputs: Inputs, known: Array, first: Array) -> _Counts:
            def body(number: Array, counts: _Counts) -> _Counts:
                return add(inputs, known, first + jnp.int32(number), counts)

            return lax.fori_loop(0, steps, body, varying(counts, inputs, known))

        return self._on_devices(loop, counts, inputs, known, first, split=True)

    @functools.partial(jax.jit, static_argnums=0)
    def settle(self, counts: _Counts, known: Array, ranks: Array) -> _Counts:
        """Combine the devices. The result's tally is what is now known of the quantiles."""

        def combine(counts: _Counts, known: Array, ranks: Array) -> _Counts:
            total = self.settings.trajectories
            found = self.tally.settle(counts.tally, known, ranks, total, self._axis)
            outcomes = counts.outcomes
            return _Counts(found, outcomes if self.mesh is None else lax.psum(outcomes, self._axis))

        return self._on_devices(combine, counts, known, ranks, split=False)


def plan_passes(
    inputs: Inputs,
    ranks: int,
    settings: Settings,
    mesh: Mesh | None,
    budget: float,
    schedule: Schedule,
) -> list[Pass]:
    """Cut the work up: the tally may take 3/4 of a device's budget, and a chunk takes the rest."""
    portion = -(-settings.trajectories // (1 if mesh is None else mesh.size))
    tally = functools.partial(
        choose_passes, settings.work.quantities * len(inputs.sizes), inputs.dtype, ranks
    )
    taken = tally(portion, 3 * budget / 4, schedule)[1]
    chunk = settings.work.chunk(portion, max(budget - taken, budget / 4), schedule)
    steps = -(-portion // chunk)
    tallies = tally(steps * chunk, 3 * budget / 4, schedule)[0]
    return [Pass(settings, schedule, mesh, chunk, steps, each) for each in tallies]

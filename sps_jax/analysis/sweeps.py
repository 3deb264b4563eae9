"""The public sweep: the pure program, with an optional progress bar around it."""

import contextlib
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..core import checks
from ..montecarlo.quantiles import quantile_rank
from ..montecarlo.scenario import Scenario
from ..montecarlo.sweep import Progress, Sweep, sweeps_at_ranks
from ..montecarlo.trajectories import MEMORY_BUDGET, prepare


@contextlib.contextmanager
def progress_bar(shown: bool) -> Iterator[Progress | None]:
    """A callback that moves a bar in a terminal or a notebook, or None."""
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="sweep", unit="chunk") as bar:

        def update(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield update


def sweep(
    key: Array,
    scenario: Scenario,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    m: int,
    q: int,
    delta: float | Array = 0.1,
    pinned: bool = False,
    mesh: Mesh | None = None,
    memory_budget: float = MEMORY_BUDGET,
    progress: bool = False,
) -> Sweep:
    """The exact empirical 1 - δ quantiles of the interval's size, and its coverage, against n.

    It is one compiled program, and works under `jit` and `vmap`. `mesh` splits the trajectories
    over all of a mesh's devices. `memory_budget` is the working memory of a device, in bytes
    (512 MiB); when the values do not fit, the trajectories are drawn several times instead.
    `progress` shows a bar, outside `jit` and `vmap`. None of the three changes the result.
    """
    inputs, settings, places = prepare(key, scenario, sample_sizes, trajectories, m, q, pinned)
    ranks = jnp.asarray(quantile_rank(delta, settings.trajectories)[None])
    with progress_bar(progress) as update:
        return sweeps_at_ranks(inputs, settings, places, ranks, mesh, memory_budget, update)[0]

"""Recording one sweep, and running a record again."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..simulation.process import Process
from ..simulation.runner.memory import MEMORY_BUDGET
from ..simulation.scenario import Scenario
from ..support import checks
from .running import study
from .study import SweepRecord

_SAME = "Versions and platform are the same, so the record or a distribution was changed."
_CAUSES = {
    "jax": "JAX does not promise the same random values across its versions",
    "sps-jax": "A release may have corrected a result",
    "platform": "Devices round differently",
    "device": "Cards round differently",
}


def record_sweep(
    key: Array,
    scenario: Scenario | Process,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    m: int,
    q: int,
    delta: float = 0.1,
    pinned: bool = False,
    blocks: checks.Data | None = None,
    band: float = 0.95,
    mesh: Mesh | None = None,
    memory_budget: float = MEMORY_BUDGET,
    progress: bool = False,
    threads: int | None = None,
    outer: bool = False,
    marginal: bool = False,
) -> SweepRecord:
    """`sweep`, with bands for its Monte Carlo error, ready to plot or save: a `study` of one cell.

    A quantile's band is a pair of order statistics, so it assumes nothing of the distribution.
    The coverage's is Clopper and Pearson's. This function is eager: it cannot be jitted.

    Args:
        key: A JAX key. Trajectory j uses `fold_in(key, j)`.
        scenario: A `Scenario` or a `Process`.
        sample_sizes: The sizes n, in any order. Each is a prefix of one trajectory.
        trajectories: How many independent trajectories to draw.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        delta: The quantiles are at 1 - δ.
        pinned: Fix the first two signs at +1 and -1, as the paper's A4 does.
        blocks: A block length, or an integer label for each row up to the largest size.
        band: The probability that a band holds its true value.
        mesh: Split the trajectories over all the devices of this mesh.
        memory_budget: A device's working memory, in bytes.
        progress: Show a bar.
        threads: The most threads to use on a CPU; by default, one for each core.
        outer: For a vector θ, add the outer ellipsoid's widths, at several times the cost.
        marginal: For a vector θ, use each coefficient's own interval, as `fit(marginal=True)` gives
            it, and not the region's extents. The coverage then has a last axis too.

    Returns:
        The sweep, its bands and its settings.
    """
    if np.ndim(delta):
        raise ValueError(f"delta has shape {np.shape(delta)}. Pass a scalar, or use study.")
    cell: Any = {"levels": [(m, q)], "delta": delta, "pinned": pinned, "blocks": blocks}
    cell |= {"band": band, "outer": outer, "marginal": marginal}
    run: Any = dict(mesh=mesh, memory_budget=memory_budget, progress=progress, threads=threads)
    return study(key, {"scenario": scenario}, sample_sizes, trajectories, **cell, **run).record()


class Replay(NamedTuple):
    """Whether a rerun gave the recorded numbers, in a word and in a sentence, and the rerun.

    Attributes:
        matches: Whether the numbers agree, exactly or to rounding.
        message: Which of the two, or else the first difference and its likely cause.
        rerun: The new record.
    """

    matches: bool
    message: str
    rerun: SweepRecord


def replay(record: SweepRecord, *, progress: bool = False, threads: int | None = None) -> Replay:
    """Run a recorded sweep again, in its own precision, and compare.

    Args:
        record: From `record_sweep`, `Study.record` or `load`.
        progress: Show a bar.
        threads: The most threads to use on a CPU.

    Returns:
        The verdict, and the new record.
    """
    if not isinstance(record, SweepRecord):
        raise TypeError(f"replay takes a SweepRecord, not {record!r}. Open a file with load.")
    if (draw := getattr(record.scenario, "draw", None)) is not None and hasattr(draw, "is_missing"):
        draw()  # Its error says how to load the record with its function.
    x64 = record.dtype == "float64" or record.environment.get("x64") == "on"
    scenario, sizes = record.scenario, record.sweep.sample_sizes
    if x64:  # Otherwise all is drawn in float32 anyway, and a Design keeps its digits.
        cast = np.dtype(record.dtype).type  # A Process's function keeps its weights as they are.
        scenario = jax.tree.map(lambda x: x if callable(x) else cast(x), scenario, is_leaf=callable)
    names = ("trajectories", "m", "q", "delta", "pinned", "blocks", "band", "marginal")
    options = {name: getattr(record, name) for name in names}
    options |= {"outer": record.sweep.outer_width is not None}
    options |= {"progress": progress, "threads": threads}
    with jax.enable_x64(x64):
        rerun = record_sweep(record.key, scenario, sizes, **options)
    old, new = record.columns(), rerun.columns()
    if all(np.array_equal(old[name], new[name], equal_nan=True) for name in old):
        return Replay(True, "The rerun matches the record exactly.", rerun)
    # A GPU may choose other kernels from run to run.
    on_one_cpu = record.environment == rerun.environment and rerun.environment["device"] == "cpu"
    rounding = 200 * float(np.finfo(record.dtype).eps)
    for name in old:
        # Another machine's rounding can move one trajectory across an endpoint.
        slack = 1.5 / record.trajectories if name.startswith("coverage") and not on_one_cpu else 0
        differs = ~np.isclose(old[name], new[name], rounding, slack, equal_nan=True)
        if differs.any():
            at = tuple(np.argwhere(differs)[0])
            causes = " ".join(
                f"{cause}: the record has {x} {was}, and this is {rerun.environment[x]}."
                for x, cause in _CAUSES.items()
                if (was := record.environment.get(x)) not in (None, rerun.environment[x])
            )
            message = (
                f"The rerun does not match the record: at n = {sizes[at[0]]}, {name} was "
                f"{old[name][at]:.7g} and is now {new[name][at]:.7g}. {causes or _SAME}"
            )
            return Replay(False, message, rerun)
    return Replay(True, "The rerun matches the record to rounding.", rerun)

"""Running a recorded sweep again, and comparing."""

from typing import NamedTuple

import jax
import numpy as np

from .bands import SweepRecord
from .descriptions import check_has_code
from .running import record_sweep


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


def _likely_cause(old: dict[str, str], new: dict[str, str]) -> str:
    causes = {
        "jax": "JAX does not promise the same random values across its versions",
        "sps-jax": "A release may have corrected a result",
        "platform": "Devices round differently",
        "device": "Cards round differently",
    }
    found = [
        f"{cause}: the record has {name} {old.get(name)}, and this is {new[name]}."
        for name, cause in causes.items()
        if old.get(name, new[name]) != new[name]
    ]
    unchanged = "Versions and platform are the same, so the record or a distribution was changed."
    return " ".join(found) or unchanged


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
    check_has_code(record.scenario)
    names = ("m", "q", "delta", "pinned", "blocks", "band", "marginal")
    x64, scenario = (
        record.dtype == "float64" or record.environment.get("x64") == "on",
        record.scenario,
    )
    if x64:  # Otherwise all is drawn in float32 anyway, and a Design keeps its digits.
        cast = np.dtype(record.dtype).type  # A Process's function keeps its weights as they are.
        scenario = jax.tree.map(lambda x: x if callable(x) else cast(x), scenario, is_leaf=callable)
    with jax.enable_x64(x64):
        rerun = record_sweep(
            record.key,
            scenario,
            record.sweep.sample_sizes,
            record.trajectories,
            progress=progress,
            threads=threads,
            outer=record.sweep.outer_width is not None,
            **{name: getattr(record, name) for name in names},
        )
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
            message = (
                f"The rerun does not match the record: at n = {old['sample_sizes'][at[0]]}, {name} "
                f"was {old[name][at]:.7g} and is now {new[name][at]:.7g}. "
            )
            return Replay(
                False, message + _likely_cause(record.environment, rerun.environment), rerun
            )
    return Replay(True, "The rerun matches the record to rounding.", rerun)

"""What the host loop adds up over a level's chunks: counts, mean widths and paired differences."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..chunk import Chunk
from ..statistics import EVENTS, MEASURES

Totals = dict[str, np.ndarray]  # Each is (points, sizes, parameters or verdicts).


class Judged(NamedTuple):
    """A chunk, and the points of each event. Their tolerance for rounding is the method's own."""

    chunk: Chunk
    events: dict[str, Any]

    def happened(self, name: str) -> Iterator[np.ndarray]:
        """At each point in turn, so that many points take no more memory than one."""
        columns, structure = jax.tree.flatten(self.events[name])
        for point in zip(*columns, strict=True):
            yield EVENTS[name](np, self.chunk, jax.tree.unflatten(structure, point))

    def widths(self) -> np.ndarray:
        """They are 0 for an empty interval, and for one that failed."""
        widths = MEASURES["width"](np, self.chunk)
        return np.fmax(widths, np.zeros(widths.shape[-1], widths.dtype), out=widths)


def _count(events: np.ndarray) -> np.ndarray:
    """The sum along the last axis, several times as fast as `sum`."""
    return np.bitwise_count(np.packbits(events, -1)).sum(-1, dtype=np.int32)


def _norm(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", values, values))


def _sum_and_norm(name: str, values: np.ndarray) -> Totals:
    """Σx and √Σx² in float64. The root stays in range in any units."""
    wide = values.astype(np.float64, copy=False)
    if values.dtype == np.float64:
        scale = np.maximum(np.abs(wide).max(-1), np.finfo(np.float64).tiny)
        norm = scale * _norm(wide / scale[..., None])
    else:
        norm = _norm(wide)
    return {f"{name} sum": wide.sum(-1)[None], f"{name} norm": norm[None]}


def totals_of(own: Judged, *, mean_width: bool) -> Totals:
    """How often each event happened, and the sums for a `mean_width`."""
    counts = {name: np.array([*map(_count, own.happened(name))]) for name in own.events}
    return counts | _sum_and_norm("width", own.widths()) if mean_width else counts


def paired_totals(own: Judged, baseline: Judged) -> Totals:
    """Over the pairs in which neither failed: how often only one of the two hits or rejects.

    A region's coverage is paired with that of all a rival's intervals together.
    """
    is_pair = ~(own.chunk.failed | baseline.chunk.failed)
    if own.chunk.outcome.shape == baseline.chunk.outcome.shape:
        pairs = {"coverage": is_pair}
    else:
        pairs = {"joint_coverage": is_pair.all(1, keepdims=True)}
    if "power" in own.events:
        pairs["power"] = is_pair

    differences = np.subtract(own.widths(), baseline.widths(), dtype=np.float64)
    found = _sum_and_norm("width difference", np.where(is_pair, differences, 0))
    found["width pairs"] = _count(is_pair)[None]
    for name, counts in pairs.items():
        gains, losses = [], []
        for ours, theirs in zip(own.happened(name), baseline.happened(name), strict=True):
            gains.append(_count(ours & ~theirs & counts))
            losses.append(_count(theirs & ~ours & counts))
        found[f"{name} gains"], found[f"{name} losses"] = np.array(gains), np.array(losses)
        found[f"{name} pairs"] = _count(counts)[None]
    return found


@np.errstate(invalid="ignore", over="ignore")  # Two unbounded intervals have no difference.
def added(first: Totals, second: Totals) -> Totals:
    """The totals of two groups of trajectories."""
    return {
        name: (np.hypot if name.endswith("norm") else np.add)(x, second[name])
        for name, x in first.items()
    }

"""Room for a loop's results, which it writes one row at a time."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of one pytree, all in one array, and so in the widest type of its leaves.

    XLA compiles a CPU's loop as one function only if it sees nothing large to write concurrently.
    With an array for each leaf, a sweep takes 1.6 times as long.

    Attributes:
        values: (lines, rows, series). Each leaf takes as many lines as it has values for a series.
        shapes, structure: Those of one row.
    """

    values: Any
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def blank(cls, rows: int, like: Any) -> "Table":
        """For rows `like` these, whose last axis is the series."""
        leaves, structure = jax.tree.flatten(like)
        series, dtype = leaves[0].shape[-1], jnp.result_type(*leaves)
        values = jnp.zeros((sum(x.size for x in leaves) // series, rows, series), dtype)
        return cls(values, tuple(x.shape for x in leaves), structure)

    def with_row(self, row: Array, new: Any) -> "Table":
        values, line = self.values, 0
        for leaf in jax.tree.leaves(new):
            lines = leaf.reshape(-1, 1, leaf.shape[-1]).astype(values.dtype)
            corner = [jnp.asarray(x, row.dtype) for x in (line, row, 0)]
            values = lax.dynamic_update_slice(values, lines, corner, allow_negative_indices=False)
            line += len(lines)
        return dataclasses.replace(self, values=values)

    def columns(self) -> Any:
        """The pytree, with the rows on the first axis of each leaf."""
        (_, rows, series), columns, line = self.values.shape, [], 0
        for *shape, _ in self.shapes:
            lines = self.values[line : line + math.prod(shape)]
            columns.append(lines.swapaxes(0, 1).reshape(rows, *shape, series))
            line += len(lines)
        return self.structure.unflatten(columns)

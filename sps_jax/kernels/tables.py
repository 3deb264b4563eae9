"""Room for a loop's results, which it writes one row at a time."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of one pytree, whose leaves are floats or small integers, all in one array.

    XLA compiles a CPU's loop as one function only if it sees nothing large to write concurrently.
    With an array for each leaf, a sweep takes 1.6 times as long.

    Attributes:
        values: (lines, rows, series). Each leaf takes as many lines as it has values for a series.
        leaves, structure: The shapes and types of one row.
    """

    values: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def blank(cls, rows: int, like: Any) -> "Table":
        """For rows `like` these, whose last axis is the series."""
        arrays, structure = jax.tree.flatten(like)
        leaves, series = (
            tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays),
            arrays[0].shape[-1],
        )
        lines = sum(x.size // series for x in leaves)
        return cls(jnp.zeros((lines, rows, series), jnp.result_type(*leaves)), leaves, structure)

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
        for leaf in self.leaves:
            count = leaf.size // leaf.shape[-1]
            lines = self.values[line : line + count].swapaxes(0, 1)
            columns.append(
                lines.reshape(rows, *leaf.shape[:-1], series).astype(leaf.dtype, copy=False)
            )
            line += count
        return self.structure.unflatten(columns)

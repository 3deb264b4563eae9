"""The processes of a mesh, of which the first alone reads and writes a study's folder.

It tells the others what it found, and any error, through the mesh. So all take the same steps, and
they need no common file system.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_NOTHING, _BYTES, _FIRST_ERROR = range(3)
_ERRORS = (OSError, ValueError, TypeError, RuntimeError)  # Any other is passed on as the last.


def _largest(rows: jax.Array) -> jax.Array:
    return rows.max(0)


class Team:
    """Every process must make the same calls, in the same order. One process makes a team too."""

    def __init__(self, mesh: Mesh | None) -> None:
        processes = set() if mesh is None else {x.process_index for x in mesh.devices.flat}
        self._mesh = mesh if len(processes) > 1 else None
        self._is_writer = self._mesh is None or jax.process_index() == min(processes)

    def _broadcast(self, values: np.ndarray) -> np.ndarray:
        """The writer's bytes, where the other processes give as many zeros."""
        assert self._mesh is not None
        by_device = NamedSharding(self._mesh, PartitionSpec(self._mesh.axis_names))
        shape = (self._mesh.size, len(values))
        rows = jax.make_array_from_callback(shape, by_device, lambda _: values[None])
        everywhere = NamedSharding(self._mesh, PartitionSpec())
        return np.asarray(jax.jit(_largest, out_shardings=everywhere)(rows))

    def _tell(self, kind: int, contents: np.ndarray) -> tuple[int, np.ndarray]:
        """The writer's `kind` of news, and its bytes."""
        header = np.array([kind, len(contents)], "<i8").view(np.uint8)
        kind, length = self._broadcast(header).view("<i8")
        if length:
            contents = self._broadcast(contents if self._is_writer else np.zeros(length, np.uint8))
        return int(kind), contents

    def runs(self, action: Callable[[], np.ndarray | None]) -> np.ndarray | None:
        """The writer runs `action`. Every process gets the bytes that it gives, or its error."""
        if self._mesh is None:
            return action()
        kind, contents, failure = _NOTHING, np.empty(0, np.uint8), None
        try:
            if self._is_writer and (found := action()) is not None:
                kind, contents = _BYTES, found
        except Exception as error:
            places = [place for place, x in enumerate(_ERRORS) if isinstance(error, x)]
            kind, failure = _FIRST_ERROR + min(places, default=len(_ERRORS) - 1), error
            contents = np.frombuffer(str(error).encode(errors="replace"), np.uint8)
        # All come here by one line: a collective that is traced from two lines hangs on JAX 0.12.
        kind, contents = self._tell(kind, contents)
        if kind >= _FIRST_ERROR:
            raise failure or _ERRORS[kind - _FIRST_ERROR](contents.tobytes().decode())
        return contents if kind == _BYTES else None

    def asks(self, question: Callable[[], bool]) -> bool:
        """The writer's answer to a `question`."""
        return self.runs(lambda: np.empty(0, np.uint8) if question() else None) is not None

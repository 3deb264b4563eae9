"""The caller's function f(x, *parameters), as a function of the free parameters."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...kernels.devices import true_float64
from ...support.precision import full_products
from ...support.threads import filtered_warnings
from ..inputs.curves import Variables, Way

CHANGED = (
    "f no longer computes what was fitted: it is random, or something that it reads has changed, "
    "and could not be copied. Restore that value, or fit again."
)


class WrongOutputError(ValueError):
    """f ran, but gave something other than one number for each row."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A search visits points at which a model overflows or its solver complains."""
    with true_float64(), full_products(), np.errstate(all="ignore"), filtered_warnings("ignore"):
        yield


def side_by_side(values: Any) -> Any:
    """Complex values as their real parts and then their imaginary parts."""
    return values.__array_namespace__().concatenate([values.real, values.imag], axis=-1)


@dataclasses.dataclass(frozen=True)
class Curve:
    """`f`, which gets x in this `way`. `fixed` holds (place, value) pairs."""

    f: Callable[..., Any]
    fixed: tuple[tuple[int, float], ...]
    is_complex: bool
    way: Way

    def __call__(self, x: Any, theta: Any, rows: int | None) -> Any:
        """One number for each of the `rows`, if those are known. It is NumPy's if `theta` is."""
        xp: Any = np if isinstance(theta, np.ndarray) else jnp
        parameters = [theta[i] for i in range(len(theta))]  # Faster than iterating over an array.
        for place, value in self.fixed:
            parameters.insert(place, value)
        values = xp.asarray(self.f(x, *parameters))
        rows = values.size if rows is None else rows
        kind, kinds = ("complex", "biufc") if self.is_complex else ("real", "biuf")
        if values.shape not in ((), (rows,)) or values.dtype.kind not in kinds:
            raise WrongOutputError(
                f"f returned {values.dtype}{list(values.shape)}, but must give a {kind} number for "
                f"each of {rows} rows."
            )
        return values if values.shape else xp.full(rows, values)

    def at(self, x: Variables, theta: np.ndarray) -> np.ndarray:
        """Its values on the host. f gets a copy of x, to which it may write."""
        with quietly():
            return np.array(self(copy.deepcopy(x.argument(self.way)), theta, x.outputs))

    def scaled(self, values: Any, scales: Any) -> Any:
        """Real rows with like noise, from values on the last axis. `scales` may be a matrix."""
        values = values @ scales.T if np.ndim(scales) == 2 else scales * values
        return side_by_side(values) if self.is_complex else values

"""The caller's function f(x, *parameters), as a function of the free parameters."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...kernels.devices import true_float64
from ...support.precision import full_products
from ...support.warning_filters import filtered

CHANGED = (
    "f no longer computes what was fitted: it is random, or something that it reads has changed, "
    "and could not be copied. Restore that value, or fit again."
)


class WrongOutputError(ValueError):
    """f ran, but gave something other than one number for each row."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A search visits points at which a model overflows or its solver complains."""
    with true_float64(), full_products(), np.errstate(all="ignore"), filtered("ignore"):
        yield


def side_by_side(values: Any) -> Any:
    """Complex values as their real parts and then their imaginary parts."""
    xp = values.__array_namespace__()
    return xp.concatenate([values.real, values.imag], axis=-1)


def scaled(scales: Any, values: Any, is_complex: bool) -> Any:
    """Real rows with like noise, from observations on the last axis. `scales` may be a matrix."""
    values = values @ scales.T if np.ndim(scales) == 2 else scales * values
    return side_by_side(values) if is_complex else values


@dataclasses.dataclass(frozen=True)
class Curve:
    """`f`, which must give so many `rows`, if that is known. `fixed` holds (place, value) pairs."""

    f: Callable[..., Any]
    fixed: tuple[tuple[int, float], ...]
    is_complex: bool
    rows: int | None

    def __call__(self, x: Any, scales: Any, theta: Any) -> Any:
        """In NumPy if `theta` is a NumPy array, and otherwise in JAX."""
        return scaled(scales, self.unscaled(x, theta), self.is_complex)

    def unscaled(self, x: Any, theta: Any) -> Any:
        """What f gives, as one number for each row."""
        xp: Any = np if isinstance(theta, np.ndarray) else jnp
        parameters = [theta[i] for i in range(len(theta))]  # Faster than iterating over an array.
        for place, value in self.fixed:
            parameters.insert(place, value)
        values = xp.asarray(self.f(x, *parameters))
        rows = values.size if self.rows is None else self.rows
        kinds = "biufc" if self.is_complex else "biuf"
        if values.shape not in ((), (rows,)) or values.dtype.kind not in kinds:
            kind = "complex" if self.is_complex else "real"
            raise WrongOutputError(
                f"f returned {values.dtype}{list(values.shape)}, but must give a {kind} number for "
                f"each of {rows} rows."
            )
        return values if values.shape else xp.full(rows, values)

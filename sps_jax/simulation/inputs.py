"""The arguments of a simulation's programs: what draws its data, and at which sizes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Int

from ..callables import Traced
from ..kernels import streams
from ..method.scalar import Interval
from ..regions.linear.bases import Basis, Stretches
from ..regions.linear.ellipsoids import Ellipsoid
from .blocks import Blocks
from .process import are_real, describe, trace_callers
from .sources import Source


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RivalFunction:
    """A caller's own interval, and the `tracers` that it closes over."""

    tracers: list[Array]
    function: Traced = dataclasses.field(metadata={"static": True})
    gives_ellipsoid: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, key: Array, y: Array, phi: Array, n: Array) -> Any:
        return self.function(self.tracers, key, y, phi, n)


class Inputs(NamedTuple):
    """The arguments of a simulation's programs. New values of their arrays compile nothing.

    `sizes` are distinct and increasing.
    """

    key: Array
    source: Source
    sizes: Int[Array, " sizes"]
    blocks: Blocks | None = None
    stretches: Stretches | None = None
    rival: RivalFunction | None = None
    tiles: Any = None  # Those of a `Design` in order, for `marginal=True`.

    def in_basis(self, basis: Basis) -> "Inputs":
        """With the rows of a `Design` in the basis of one of the `stretches`."""
        source: Any = self.source
        return self._replace(source=dataclasses.replace(source, basis=basis), stretches=None)


def rival_arguments(theta: Array, n: int) -> tuple[Any, ...]:
    """A key, y, phi and a size, in the shapes and the types that a rival gets."""
    y, phi = (jax.ShapeDtypeStruct(x, theta.dtype) for x in [(n,), (n, *theta.shape)])
    return streams.default_key(np.zeros(2, np.uint32)), y, phi, np.int32(n)


def checked_rival(name: str, function: Callable[..., Any], theta: Array, n: int) -> RivalFunction:
    """A rival for up to n rows, keyed on what it now computes."""
    what = f"the rival {name!r}, as f(key, y, phi, n)"
    opened, tracers, shapes = trace_callers(function, what, *rival_arguments(theta, n))
    gives_ellipsoid = isinstance(shapes, Ellipsoid) and theta.ndim == 1
    if gives_ellipsoid:
        expected = [theta.shape, theta.shape * 2, ()]
    else:
        expected = [theta.shape] * (3 if isinstance(shapes, Interval) else 2)
    if not are_real(shapes, expected):
        ellipsoid = f", or an Ellipsoid of shapes {theta.shape}, {theta.shape * 2} and ()"
        raise ValueError(
            f"The rival {name!r} gave {describe(shapes)}. It must give (lower, upper), "
            f"each real and of theta's shape, {theta.shape}, or such an Interval"
            f"{ellipsoid * theta.ndim}."
        )
    return RivalFunction(tracers, opened, gives_ellipsoid)

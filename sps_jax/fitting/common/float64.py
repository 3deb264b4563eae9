"""A fit's region, which answers in float64 and in NumPy arrays whatever JAX's x64 flag is."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...core.checks import Data
from ...core.regions import Ellipsoid, Region
from ...core.scalar import Interval
from ...inputs.matching import labelled_parts, parameter_points
from ...kernels.platform import eager_schedule, true_float64


def in_float64(
    method: Callable[..., Any], region: Any, names: Any, *points: Any, fill: Any = None
) -> Any:
    """`method(region, *points)`. Points that have names are matched to `names`."""
    matched = [
        x if labelled_parts(x) is None else parameter_points(x, list(names), "theta", fill)
        for x in points
    ]
    if eager_schedule(region, matched) is None:  # Under jit or vmap, the caller's precision rules.
        return method(jax.tree.map(jnp.asarray, region), *matched)
    with true_float64():
        return jax.tree.map(np.asarray, method(jax.tree.map(jnp.asarray, region), *matched))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Float64Region(Region):
    """The region of a linear fit."""

    _names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def call(self, method: Callable[..., Any], *points: Any, fill: Any = None) -> Any:
        plain = Region(**{x.name: getattr(self, x.name) for x in dataclasses.fields(Region)})
        return in_float64(method, plain, self._names, *points, fill=fill)

    def contains(self, theta: Data) -> Any:
        return self.call(Region.contains, theta)

    def p_value(self, theta: Data) -> Any:
        return self.call(Region.p_value, theta)

    def ellipsoid(self) -> Ellipsoid:
        return self.call(Region.ellipsoid)

    def extent(self, direction: Data) -> Interval:
        return self.call(Region.extent, direction, fill=0)

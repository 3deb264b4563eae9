"""A fit's region, which answers in float64 and in NumPy arrays whatever JAX's x64 flag is."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...kernels.devices import is_eager, true_float64
from ...kernels.loops import interruptible
from ...method.scalar import Interval
from ...regions.linear.ellipsoids import Ellipsoid
from ...regions.linear.region import Region
from ...regions.models.region import Focus, ModelRegion
from ...support.checks import Data
from ..inputs.matching import labelled_parts, parameter_points

FocusAt = Callable[[np.ndarray], Focus]  # For a batch of points.


def in_float64(
    method: Callable[..., Any], region: Any, names: Any, *points: Any, fill: Any = None
) -> Any:
    """`method(region, *points)`. Points that have names are matched to `names`."""
    matched = [
        x if labelled_parts(x) is None else parameter_points(x, list(names), "theta", fill)
        for x in points
    ]
    if not is_eager(region, matched):  # Under jit or vmap, the caller's precision rules.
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


class Float64ModelRegion:
    """The region of a fit, which answers in float64 whatever JAX's x64 flag is."""

    def __init__(self, region: ModelRegion, names: list[str]) -> None:
        self._region, self._names = jax.device_get(region), list(names)

    def _call(self, method: Callable[..., Any], theta: Any) -> Any:
        def checked(region: ModelRegion, points: Any) -> Any:
            if np.shape(points)[-1:] != (len(self._names),):
                raise ValueError(
                    f"theta has shape {np.shape(points)}. Pass values for {self._names} along its "
                    "last axis."
                )
            return method(region, points)

        return in_float64(checked, self._region, self._names, theta)

    def contains(self, theta: Any) -> Any:
        """Whether each θ, of shape (..., d), is in the region."""
        return self._call(ModelRegion.contains, theta)

    def p_value(self, theta: Any) -> Any:
        """The exact p-value of each θ; NaN where the model is undefined."""
        return self._call(ModelRegion.p_value, theta)

    def counter(self, batch: int, focus_at: FocusAt | None) -> Callable[[np.ndarray], np.ndarray]:
        """How many rows accept each point, in batches of one size. Not part of the public API."""
        with true_float64():
            region = jax.device_put(self._region)
        size = min(batch, region.points_at_once(len(self._names)))

        def count(points: np.ndarray) -> Any:
            return region.count_focused(points, None if focus_at is None else focus_at(points))

        def counts(points: np.ndarray) -> np.ndarray:
            with true_float64():
                return np.asarray(interruptible(count, size, points))

        return counts

    def sums_at(self, point: np.ndarray, focus_at: FocusAt | None) -> np.ndarray:
        """The (m, d) whitened sums, the reference's first. Not part of the public API."""
        with true_float64():
            return np.asarray(self._region.sums_at(point, focus_at and focus_at(point[None])))

    def __repr__(self) -> str:
        return f"ModelRegion(names={self._names})"

"""A curve that JAX traces, and that stays as it was when it was fitted."""

import functools
import pickle
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...core.models.curves import CurveRegion, Statistic
from ...core.models.jacobians import with_slopes
from ...core.models.region import ModelRegion
from ...core.perturbations import Perturbations
from ...kernels.platform import true_float64
from ...support.fingerprints import Fingerprint, Traced, fingerprint
from ...support.pickling import by_value
from ..nonlinear.functions import Compiled
from .function import Curve

CHANGED = (
    "f no longer computes what was fitted: it is random, or something that it reads has changed, "
    "and could not be copied. Restore that value, or fit again."
)


class FrozenCurve(Traced):
    """A snapshot of a curve, keyed on its trace for a table of this `shape` and d parameters."""

    function: Curve

    def __init__(self, curve: Curve, shape: tuple[int, ...], d: int) -> None:
        self.function, self._shape, self._d = curve, shape, d
        super().__init__(curve, self._trace())

    def _trace(self) -> Fingerprint:
        def probe(x: Array, theta: Array) -> Any:
            return with_slopes(functools.partial(self.function, x, 1.0), theta)

        with true_float64():
            shapes = (jax.ShapeDtypeStruct(x, np.float64) for x in (self._shape, (self._d,)))
            return fingerprint(probe, *shapes)

    def _check_unchanged(self) -> None:
        if self._trace().digest != self.mark.digest:
            raise RuntimeError(CHANGED)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        self._check_unchanged()  # Only tracing comes here; compiled programs cannot change.
        return self.function(*arguments, **options)

    def on(self, x: np.ndarray, scales: Any) -> Compiled:
        """Its values on these rows, as a function of θ."""
        return Compiled(Partial(self, x, scales))

    def region(
        self, p: Perturbations, y: Array, predictor: Any, statistic: Statistic
    ) -> ModelRegion:
        return CurveRegion(p, y, predictor.function, statistic)

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        self._check_unchanged()
        return _unpickled, (by_value(self.function, "its model f"), self._shape, self._d)


def _unpickled(curve: bytes, shape: tuple[int, ...], d: int) -> FrozenCurve:
    return FrozenCurve(pickle.loads(curve), shape, d)

"""A curve that JAX traces, and that stays as it was when it was fitted."""

import dataclasses
import functools
import pickle
from typing import Any, Self

import jax
import numpy as np
from jax.tree_util import Partial

from ...callables import Traced, keyed
from ...regions.models.jacobians import with_slopes
from ...support.pickling import by_value
from ..inputs.variables import Variables, Way
from ..nonlinear.functions import Compiled
from .function import CHANGED, Curve, quietly
from .handlers import refusing_caught_errors


class FrozenCurve(Traced):
    """A curve with d parameters, keyed on its trace for an x of just these `shapes`."""

    function: Curve

    def __init__(self, curve: Curve, way: Way, shapes: Any, d: int) -> None:
        self.function, self.way, self._shapes, self._d = curve, way, shapes, d
        self._current = self._trace()
        super().__init__(curve, self._current.mark)

    @classmethod
    def of(cls, curve: Curve, way: Way, x: Variables, d: int) -> Self:
        shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), x.argument(way))
        curve = dataclasses.replace(curve, rows=x.outputs)
        return refusing_caught_errors(lambda: cls(curve, way, shapes, d))

    def _trace(self) -> Traced:
        def probe(curve: Any, x: Any, theta: jax.Array) -> Any:
            return with_slopes(functools.partial(curve, x, 1.0), theta)

        with quietly():
            theta = jax.ShapeDtypeStruct((self._d,), np.float64)
            return keyed(self.function, self._shapes, theta, probe=probe)

    def _unchanged(self) -> Curve:
        if self._trace().mark.digest != self.mark.digest:
            raise RuntimeError(CHANGED)
        return self.function

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        self._unchanged()  # Only tracing comes here.
        return self._current(*arguments, **options)

    def for_rows(self, x: Variables) -> Self:
        """Keyed anew: two curves with one trace on the fitted rows can differ on others."""
        return self.of(self._unchanged(), self.way, x, self._d)

    def on(self, x: Variables, scales: Any) -> Compiled:
        """Its values on the rows that it was made for, as a function of θ."""
        return Compiled(Partial(self, x.argument(self.way), scales))

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __getstate__(self) -> bytes:
        return by_value((self._unchanged(), self.way, self._shapes, self._d), "its model f")

    def __setstate__(self, state: bytes) -> None:
        FrozenCurve.__init__(self, *pickle.loads(state))

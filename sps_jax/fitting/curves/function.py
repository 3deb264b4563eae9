"""The caller's function f(x, *parameters): its parameters' names, and its values."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...inputs import matching
from ...inputs.curves import Form, in_form


@dataclasses.dataclass(frozen=True)
class Curve:
    """`f`, on x in the `form` in which it was given."""

    f: Callable[..., Any]
    form: Form

    def __call__(self, x: Array, row_scales: Any, theta: Array) -> Array:
        values = jnp.asarray(self.f(in_form(x, self.form), *theta))
        if values.shape not in ((), (len(x),)) or jnp.iscomplexobj(values):
            raise ValueError(
                f"f returned {values.dtype}{list(values.shape)}, but must give a real number for "
                f"each of {len(x)} rows."
            )
        return row_scales * jnp.broadcast_to(values, len(x))


def parameters_of(f: Callable[..., Any], p0: Any) -> tuple[list[str], np.ndarray]:
    """The names after f's first argument, and the starting values."""
    if not callable(f):
        raise TypeError(f"f must be a function f(x, *parameters), but is {f!r}.")
    arguments = list(inspect.signature(f).parameters.values())
    plain = [x for x in arguments if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)][1:]
    star = next((x.name for x in arguments if x.kind is x.VAR_POSITIONAL), None)
    if p0 is None:
        count = len(plain)
    elif named := matching.labelled_parts(p0):
        count = len(named)
    else:
        count = np.size(p0)
    needed = sum(x.default is x.empty for x in plain)
    if count < max(needed, 1) or (count > len(plain) and not star):
        raise ValueError(
            f"p0 has {count} value(s), but f takes {[x.name for x in plain]} after x. Give p0 one "
            "for each parameter."
        )
    names = [x.name for x in plain[:count]] + [f"{star}{i}" for i in range(count - len(plain))]
    if p0 is None:
        return names, np.ones(count)
    return names, matching.parameter_points(p0, names, "p0").ravel()

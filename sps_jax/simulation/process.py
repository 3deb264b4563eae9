"""The caller's own data: a function that draws a whole trajectory."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey
from jaxtyping import Float

from ..callables import Digest, EditedArrayError, Traced, keyed
from ..support import checks


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Code:
    """A function within a pytree, which JAX must not take for an array."""

    function: Any


@dataclasses.dataclass(frozen=True)
class Process:
    """Your own data, in place of a `Scenario`: y = φ·theta + noise, drawn in any way.

    The sample of size n is the first n rows of one trajectory, which is drawn at the largest size.
    Coverage is exact if the noise is symmetric, independent from row to row (or from block to
    block), and independent of the regressors (or of the instruments). No bound applies to it.

    Args:
        theta: The true parameter: a scalar, or a vector of up to 32.
        draw: A JAX function `draw(key, n)` that gives `(y, phi)` or `(y, phi, instruments)`. `y`
            has shape (n,). The others have shape (n,) for a scalar θ, and (n, d) for a vector. If
            it is a pytree, such as an Equinox module, its arrays are leaves of the process.

    Example:
        >>> import jax
        >>> import sps_jax as sps
        >>> def draw(key, n):
        ...     steps, noise = jax.random.normal(key, (2, n))
        ...     phi = steps.cumsum()  # A random walk.
        ...     return 2 * phi + noise, phi
        >>> found = sps.sweep(jax.random.key(0), sps.Process(2.0, draw), [30], 999, m=10, q=1)
        >>> round(float(found.coverage[0]), 1)
        0.9
    """

    theta: float | Sequence[float] | np.ndarray | Array
    draw: Callable[[Array, int], tuple[Any, ...]]

    def __post_init__(self) -> None:
        if not callable(self.draw):
            raise TypeError(
                f"draw must be a function of (key, n), not {self.draw!r}. The order is "
                "Process(theta, draw)."
            )


def _flatten(process: Process) -> tuple[list[tuple[Any, Any]], None]:
    draw = jax.tree.map(lambda x: _Code(x) if callable(x) else x, process.draw)
    return [(GetAttrKey("theta"), process.theta), (GetAttrKey("draw"), draw)], None


def _unflatten(_: None, children: Any) -> Process:
    def is_code(part: Any) -> bool:
        return isinstance(part, _Code)

    theta, draw = children
    draw = jax.tree.map(lambda x: x.function if is_code(x) else x, draw, is_leaf=is_code)
    process = object.__new__(Process)  # JAX may pass placeholders that no check would accept.
    vars(process).update(theta=theta, draw=draw)
    return process


jax.tree_util.register_pytree_with_keys(Process, _flatten, _unflatten)


class Trajectory(NamedTuple):
    """One trajectory's data."""

    y: Float[Array, " n"]
    phi: Float[Array, "n ..."]
    instruments: Any = None


class Opened(NamedTuple):
    """A `function` that takes first the `tracers` that it closed over, and its results' `shapes`.

    As arguments of a program, the tracers are seen by JAX's transformations.
    """

    function: Traced
    tracers: list[Array]
    shapes: Any


def trace_callers(function: Callable[..., Any], what: str, *arguments: Any) -> Opened:
    """A caller's function as it is now, for arguments of these shapes and types."""
    try:
        current = keyed(function, *arguments)
        trace = Digest(current, *arguments)
    except EditedArrayError:
        raise
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise TypeError(
            f"JAX cannot trace {what}: {type(error).__name__}: {reason} Write it with jax.numpy "
            "and jax.random, with jnp.where in place of if, and masks in place of slices whose "
            "length is traced."
        ) from error
    if trace.is_complete and trace.value != current.mark.digest:
        raise ValueError(
            f"Two traces of {what} differ, so it has randomness or state of its own, such as "
            "np.random, which would be frozen for all trajectories. Draw with jax.random and key."
        )
    return _opened(current, trace)


def _opened(function: Traced, trace: Digest) -> Opened:
    body, values = trace.traced.jaxpr, trace.traced.consts
    places = [i for i, x in enumerate(values) if checks.is_traced(x)]
    concrete = {i: x for i, x in enumerate(values) if i not in places}

    def without_tracers(_: list[Array], *arguments: Any) -> Any:
        return function(*arguments)

    def with_tracers(tracers: list[Array], *arguments: Any) -> Any:
        constants = concrete | dict(zip(places, tracers, strict=True))
        return jax.core.eval_jaxpr(body, [constants[i] for i in sorted(constants)], *arguments)

    opened = Traced(with_tracers if places else without_tracers, function.mark)
    return Opened(opened, [values[i] for i in places], trace.shapes)


def describe(shapes: Any) -> str:
    """The shapes of what a function gave, for a message."""
    if isinstance(shapes, tuple | list):
        return f"shapes {', '.join(str(getattr(x, 'shape', type(x).__name__)) for x in shapes)}"
    return f"one array of shape {shapes.shape}" if hasattr(shapes, "shape") else repr(shapes)


def are_real(shapes: Any, expected: list[tuple[int, ...]]) -> bool:
    """Whether `shapes` are real arrays with just the `expected` shapes."""
    return (
        isinstance(shapes, tuple | list)
        and [getattr(x, "shape", None) for x in shapes] == expected
        and not any(jnp.issubdtype(x.dtype, jnp.complexfloating) for x in shapes)
    )


def trace_process(process: Process, key: Array, n: int) -> tuple[Array, Opened]:
    """Its θ, and its function for n rows, whose shapes are checked."""
    (theta,) = checks.floats(theta=process.theta)
    checks.values("theta", process.theta, np.isfinite, "finite")
    if theta.ndim > 1:
        raise ValueError(
            f"theta has shape {theta.shape}, but must be a scalar or a vector. Use jax.vmap "
            "for many."
        )

    draw, rows = process.draw, (n, *theta.shape)
    function, tracers, shapes = trace_callers(
        lambda key: draw(key, n), "the Process's draw(key, n)", key
    )
    if not (are_real(shapes, [(n,), rows]) or are_real(shapes, [(n,), rows, rows])):
        raise ValueError(
            f"draw(key, {n}) gave {describe(shapes)}. With theta of shape {theta.shape} it must "
            f"give real (y, phi) of shapes {(n,)} and {rows}, and may add instruments like phi."
        )
    return theta, Opened(function, tracers, shapes)

"""Checks on what is known at trace time. Each error names the argument and the remedy."""

import numbers
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

if TYPE_CHECKING:
    Data = ArrayLike | Sequence[Any]
    Sizes = Sequence[int] | np.ndarray | Array
else:
    # `help()` would spell out each union, of up to nine types, at every argument. It prints a class
    # of `builtins` by its bare name. From Python 3.12, a `type` statement does the same.
    Data = type("ArrayLike", (), {"__module__": "builtins"})
    Sizes = type("IntegerSequence", (), {"__module__": "builtins"})

MAX_BYTES = 4 * 2**30
MAX_COUNT = 2**31 - 2**24  # Indices are int32, and need room for a padded last chunk.
MAX_SIZES = 2**27
_COUNTABLE = (lambda x: x <= MAX_COUNT, f"at most {MAX_COUNT:,}")


def is_traced(value: Any) -> bool:
    """Whether any part of `value` is unknown until the program runs."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    return isinstance(value, jax.core.Tracer)


def x64_is_on() -> bool:
    """Whether JAX allows float64 in this thread."""
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def integer(name: str, value: Any, least: int = 1) -> int:
    """`value` as a Python integer, which fixes a shape and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} fixes a shape and cannot be traced. Mark it static in jax.jit.")
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, but is {value!r}. Pass an int.")
    if number < least:
        raise ValueError(f"{name} is {number}, which is too small. Use {name} >= {least}.")
    return number


def level(m: Any, q: Any) -> tuple[int, int]:
    """The pair that fixes the confidence 1 - q/m."""
    m, q = integer("m", m, 2), integer("q", q, -MAX_COUNT)
    if not 0 < q < m:
        raise ValueError(
            f"q must be between 1 and m - 1 = {m - 1}, but is {q}. "
            "choose_m_q(confidence) gives a valid pair."
        )
    return m, q


def values(name: str, value: Any, holds: Callable[[np.ndarray], Any], demand: str) -> None:
    """Refuse a concrete `value` with an entry for which `holds` is false."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind in "cOSU":
        raise TypeError(f"{name} must be a real number, but is {value!r}.")
    bad = array[~np.asarray(holds(array))]
    if bad.size:
        raise ValueError(f"{name} must be {demand}, but is {bad.flat[0]}.")


def probability(name: str, value: Any, example: float = 0.1) -> None:
    """Refuse a concrete value outside (0, 1)."""
    demand = f"strictly between 0 and 1 (write {example} for {100 * example:g} %)"
    values(name, value, lambda x: (x > 0) & (x < 1), demand)


def sample_sizes(sizes: Sizes, least: int = 1) -> np.ndarray:
    """A concrete, non-empty vector of sample sizes."""
    if is_traced(sizes):
        raise TypeError(
            "sample_sizes cannot be traced. Close over a list, range or NumPy array instead."
        )
    if isinstance(sizes, range) and sizes:  # It may be too long to write out.
        values("sample_sizes", float(max(sizes[0], sizes[-1])), *_COUNTABLE)
        if sizes[MAX_SIZES:]:
            raise ValueError(f"sample_sizes may hold at most {MAX_SIZES:,} sizes. Give it a step.")
        sizes = np.arange(sizes.start, sizes.stop, sizes.step)
    array = np.asarray(sizes)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"sample_sizes must be a non-empty sequence, but has shape {array.shape}. "
            "Pass, say, [400] or range(3, 401)."
        )
    if array.dtype.kind not in "iu":
        raise TypeError(f"sample_sizes must be integers, not {array.dtype}. Use .astype(int).")
    reason = " with pinned=True, which fixes two signs" if least > 1 else ""
    values("sample_sizes", array, lambda x: x >= least, f"at least {least}{reason}")
    values("sample_sizes", array, *_COUNTABLE)
    return array.astype(np.int32)


def real(name: str, value: Data) -> Any:
    """`value` as a real number or array, in the type that it has. Masked entries become NaN."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if not isinstance(value, Array | int | float):
        value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    kind = "f" if isinstance(value, int | float) else value.dtype.kind
    if kind in "cOSUmM":
        found = "complex" if kind == "c" else "not numeric"
        raise TypeError(f"{name} is {found}, but SPS needs real numbers. Pass a real array.")
    return value


def float_type(*reals: Any) -> np.dtype:
    """The floating type that these have in common, which is at least float32."""
    inexact = [a for a in reals if not isinstance(a, int | float) and a.dtype.kind not in "biu"]
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(float, *inexact), jnp.float32)


def as_type(value: Any, dtype: DTypeLike) -> Any:
    """A `real` as an array. NumPy's stay so: a program takes them in faster than `jnp.asarray`."""
    # Integers go straight to the floating type: by way of int32 they could wrap around.
    return jnp.asarray(value, dtype) if isinstance(value, Array) else np.asarray(value, dtype)


def program_inputs(**named: Data) -> list[Any]:
    """Real arrays in their `float_type`, JAX's or NumPy's."""
    arrays = [real(name, value) for name, value in named.items()]
    dtype = float_type(*arrays)
    return [as_type(x, dtype) for x in arrays]


def floats(**named: Data) -> list[Array]:
    """`program_inputs`, all as JAX's arrays."""
    return [jnp.asarray(x) for x in program_inputs(**named)]


def bytes_text(size: float) -> str:
    """A size in memory, for a message."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:,.1f} TiB"


def byte_count(name: str, value: Any) -> float:
    """A limit on memory or on a file, which must be a number of bytes."""
    if np.ndim(value) or not isinstance(np.asarray(value).item(), numbers.Real):
        raise TypeError(f"{name} must be a number of bytes, but is {value!r}. For 1 GB, pass 1e9.")
    return np.asarray(value).item()


def fits(what: str, size: int, max_bytes: float, alternative: str = "") -> None:
    """Refuse, before any work, a result larger than the limit."""
    if not size <= byte_count("max_bytes", max_bytes):
        raise ValueError(
            f"{what} would take {bytes_text(size)} ({size / 1e9:,.3g} GB), and the limit is "
            f"{bytes_text(max_bytes)}. "
            + (
                f"{alternative}, or raise max_bytes."
                if alternative
                else "Use fewer rows or columns."
            )
        )

"""Compiled programs that are keyed on what a caller's function computes, not on which it is.

JAX would reuse its trace of a function after a global that it reads has changed, and compile
again for each new lambda. Tracing is cheap beside compiling, so here it is done at every call.
"""

import dataclasses
import hashlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core as jax_core
from jax.tree_util import Partial


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Equal for equal computations, constants included.

    One that holds a tracer or a callback depends on more than its trace shows, and has a `token`
    that no other has.
    """

    digest: bytes = b""
    token: Any = None


class _Digest:
    def __init__(self) -> None:
        self.hash, self.is_complete = hashlib.sha256(), True

    def text(self, value: Any) -> None:
        self.hash.update(re.sub(r"0x[0-9a-f]{6,}", "", f"{value};").encode())

    def array(self, value: Any) -> None:
        if isinstance(value, jax.core.Tracer):
            self.is_complete = False
            return
        if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        self.hash.update(np.asarray(value).tobytes())

    def parameter(self, value: Any) -> None:
        if isinstance(value, jax_core.ClosedJaxpr | jax_core.Jaxpr):
            self.jaxpr(value)
        elif isinstance(value, tuple | list):
            for each in value:
                self.parameter(each)
        elif isinstance(value, np.ndarray | Array):
            self.array(value)
        elif isinstance(value, type | np.dtype) or not (callable(value) or hasattr(value, "f")):
            self.text(value)  # Not a rule for derivatives, which shows once it is applied.

    def jaxpr(self, traced: Any) -> None:
        for constant in getattr(traced, "consts", ()):
            self.array(constant)
        body = getattr(traced, "jaxpr", traced)
        numbers: dict[Any, int] = {}

        def variables(atoms: Sequence[Any]) -> None:
            for atom in atoms:
                self.text(atom.aval)
                if isinstance(atom, jax_core.Literal):
                    self.array(atom.val)
                else:
                    self.text(numbers.setdefault(atom, len(numbers)))

        variables([*body.constvars, *body.invars])
        for equation in body.eqns:
            self.text(equation.primitive.name)
            self.is_complete &= "callback" not in equation.primitive.name
            variables([*equation.invars, *equation.outvars])
            self.parameter(sorted(equation.params.items()))
        variables(body.outvars)


def fingerprint(function: Callable[..., Any], *arguments: Any) -> Fingerprint:
    """That of `function` as it is now, on arguments of these shapes and types."""
    digest = _Digest()
    digest.jaxpr(jax.make_jaxpr(lambda *x: function(*x))(*arguments))
    return Fingerprint(digest.hash.digest(), None if digest.is_complete else object())


class Traced:
    """A function that JAX takes for any other with its fingerprint."""

    def __init__(self, function: Callable[..., Any], mark: Fingerprint) -> None:
        self.function, self.mark = function, mark

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.function(*arguments, **options)

    def __hash__(self) -> int:
        return hash(self.mark)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.mark == other.mark


def as_it_is_now(function: Partial, probe: Callable[..., Any], *arguments: Any) -> Partial:
    """`function`, keyed on the trace of `probe(function, *arguments)`."""
    if isinstance(function.func, Traced):
        return function
    keyed = Traced(function.func, fingerprint(probe, function, *arguments))
    return Partial(keyed, *function.args, **function.keywords)


def settled(function: Callable[..., Any], *arguments: Any) -> Partial:
    """One of this package's own functions, which cannot change and so needs no tracing."""
    name = f"{function.__module__}.{function.__qualname__}"
    return Partial(Traced(function, Fingerprint(name.encode())), *arguments)

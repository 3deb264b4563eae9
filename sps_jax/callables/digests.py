"""A hash of what a traced program computes, which is the same in every process."""

import enum
import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..support.precision import full_products

_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, np.generic)
# JAX's own descriptions of shapes and placements, whose text says all that they hold.
_DESCRIPTIONS = {"AbstractMesh", "FTTuple", "Mesh", "NamedSharding", "UnspecifiedValue"}
_GENERATORS = {"threefry2x32", "rbg", "unsafe_rbg", "sps_threefry2x32"}
# A rule for derivatives changes no value, and shows in the trace of a derivative.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_OWN_SOURCES = [f" at {x}" for x in (Path(jax.__file__).parent, Path(__file__).parents[1])]


def _is_own_call(primitive: str, traced: Any) -> bool:
    """Whether an inner program is a function of JAX's or of this package's, which cannot change."""
    source = getattr(traced, "jaxpr", traced).debug_info.func_src_info or ""
    return primitive in ("jit", "custom_jvp_call") and any(x in source for x in _OWN_SOURCES)


class Digest:
    """The hash of a function's trace on arguments of these shapes and types, with its constants.

    The jaxpr is read where all of it is understood. Otherwise the function is lowered too, which is
    slower and leaves nothing out. Only the `lowered` text shows the flags that change random bits.

    Attributes:
        traced: The jaxpr, with its constants.
        shapes: Those of the function's results.
        is_complete: False if it depends on more than the hash shows, as on a tracer or a callback.
        has_helpers: Whether it holds an inner program that JAX may have traced at an earlier call.
    """

    def __init__(
        self, function: Callable[..., Any], *arguments: Any, lowered: bool = False
    ) -> None:
        self.is_complete, self.has_helpers, self._is_understood = True, False, True
        self._hash = hashlib.sha256()
        with full_products():
            trace = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)
            self.traced, self.shapes = trace(*arguments)
            self._jaxpr(self.traced)
            if self.is_complete and (lowered or not self._is_understood):
                self._lowered()
        self.value = self._hash.digest()

    def _lowered(self) -> None:
        """Hash the program as the compiler gets it, and the large constants that go beside it."""
        body, constants = self.traced.jaxpr, self.traced.consts
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self.traced.in_avals]
        try:
            program = jax.jit(lambda *x: jax.core.eval_jaxpr(body, constants, *x)).lower(*types)
            text, apart = program.as_text(), program._lowering.const_args  # noqa: SLF001
        except Exception:  # Whatever the cause, the program is then never taken for another.
            self.is_complete = False
            return
        self.is_complete = not re.search(r"custom_call @\w*callback", text)
        if self.is_complete:  # A callback's text holds its address.
            self._text(text)
            for constant in apart:
                self._array(constant)

    def _text(self, value: Any) -> None:
        self._hash.update(f"{value};".encode())

    def _array(self, value: Any) -> None:
        if isinstance(value, jax.core.Tracer):
            self.is_complete = False
            return
        if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        array = np.asarray(value)
        self._text((array.dtype, array.shape))
        self._hash.update(
            repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        )

    def _jaxpr(self, traced: Any) -> None:
        for constant in getattr(traced, "consts", ()):
            self._array(constant)
        body = getattr(traced, "jaxpr", traced)
        numbers: dict[Any, int] = {}

        def variables(atoms: Sequence[Any]) -> None:
            for atom in atoms:
                self._text(atom.aval)
                if hasattr(atom, "val"):  # A literal.
                    self._array(atom.val)
                else:
                    self._text(numbers.setdefault(atom, len(numbers)))

        variables([*body.constvars, *body.invars])
        for equation in body.eqns:
            primitive = equation.primitive.name
            self._text(primitive)
            self.is_complete &= "callback" not in primitive
            variables([*equation.invars, *equation.outvars])
            skipped = _RULES if primitive in ("custom_jvp_call", "custom_vjp_call") else set()
            for name in sorted(equation.params.keys() - skipped):
                self._parameter((name, equation.params[name]), primitive)
        variables(body.outvars)

    def _parameter(self, value: Any, primitive: str) -> None:
        if isinstance(value, _PLAIN):
            self._text(repr(value))
        elif type(value).__name__ == "PRNGImpl" and value.name in _GENERATORS:
            self._text(value.name)
        elif hasattr(value, "eqns"):  # A jaxpr, with or without constants.
            self.has_helpers |= not _is_own_call(primitive, value)
            self._jaxpr(value)
        elif isinstance(value, np.ndarray | Array):
            self._array(value)
        elif isinstance(value, tuple | list | set | frozenset | Mapping):
            items = value.items() if isinstance(value, Mapping) else value
            self._text(len(value))
            for each in sorted(items, key=repr) if isinstance(value, set | frozenset) else items:
                self._parameter(each, primitive)
        elif type(value).__module__.startswith("jax") and type(value).__name__ in _DESCRIPTIONS:
            self._text(_ADDRESS.sub("", repr(value)))
        else:  # It may hold a whole operation, and with that a helper of the caller's.
            self._is_understood, self.has_helpers = False, True

"""Pickles that hold a caller's functions and classes, or a key, and load in a new process."""

import io
import pickle
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_new_class(reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """cloudpickle's recipe for a class, without the identifier by which it knows a class again.

    With that, loading would overwrite the caller's own class, and cut it off from its globals.
    """
    make, (*definition, _identifier, extra), *state = reduced
    return make, (*definition, None, extra), *state


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        is_defined_here = reduced is not NotImplemented and len(reduced) > 2
        return as_new_class(reduced) if isinstance(value, type) and is_defined_here else reduced


def by_value(value: Any, what: str) -> bytes:
    """A pickle with the code of any lambda, or of anything defined in a notebook, inside it.

    Loading it makes new functions and classes, and leaves the caller's as they are.
    """
    file = io.BytesIO()
    try:
        _Pickler(file).dump(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise pickle.PicklingError(
            f"This result cannot be pickled, because {what} cannot: {error}. Keep that object out "
            "of it, or save the numbers alone with to_csv."
        ) from error
    return file.getvalue()


def plain_key(key: Array) -> tuple[np.ndarray, str]:
    """A key's data, and the name of its generator."""
    return np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))


def key_from_plain(data: np.ndarray, generator: str) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(data), impl=generator)

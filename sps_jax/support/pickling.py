"""Pickles that hold a caller's functions and classes, or a key, and load in a new process."""

import pickle
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def by_value(value: Any, what: str) -> bytes:
    """A pickle with the code of any lambda, or of anything defined in a notebook, inside it."""
    try:
        return bytes(cloudpickle.dumps(value))
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise pickle.PicklingError(
            f"This result cannot be pickled, because {what} cannot: {error}. Keep that object out "
            "of it, or save the numbers alone with to_csv."
        ) from error


def plain_key(key: Array) -> tuple[np.ndarray, str]:
    """A key's data, and the name of its generator."""
    return np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))


def key_from_plain(data: np.ndarray, generator: str) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(data), impl=generator)

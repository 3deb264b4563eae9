"""The confidence level and the key of a fit."""

import jax
import numpy as np


def random_numbers(key: jax.Array) -> np.random.Generator:
    """A generator for searches, which follows the key but shares nothing with its signs."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())

"""The confidence level of a fit, and the key that its random choices follow."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from ...core.levels import level_for
from ...core.perturbations import Perturbations, initialize, key_from
from ...core.pickling import key_from_plain, plain_key
from ...kernels.platform import true_float64


class Level(NamedTuple):
    """A confidence of 1 - q/m."""

    key: Array
    m: int
    q: int

    @classmethod
    def of(cls, confidence: float, m: int | None, key: Any, *, at_least: int) -> Self:
        """By default m is the smallest valid one from `at_least`."""
        m, q = level_for(confidence, m, at_least)
        with true_float64():
            return cls(key_from(key), m, q)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled_level, (plain_key(self.key), self.m, self.q)

    @property
    def miss(self) -> float:
        return self.q / self.m

    def perturbations(self, n: int, blocks: np.ndarray | None) -> Perturbations:
        return initialize(self.key, n, m=self.m, q=self.q, blocks=blocks)


def _unpickled_level(key: tuple[np.ndarray, str], m: int, q: int) -> Level:
    return Level(key_from_plain(*key), m, q)


def random_numbers(key: Array) -> np.random.Generator:
    """A generator for searches, which follows the key but shares nothing with its signs."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())

"""Distributions of the noise and of the regressors.

Each is a pytree whose leaves are its parameters, so it passes through `jit` and `vmap`. To add
one, subclass `Distribution`, annotate its parameters and write `sample`.

Example:
    >>> import jax
    >>> class Triangular(Distribution):
    ...     half_width: float
    ...     def sample(self, key, shape, dtype):
    ...         first, second = jax.random.uniform(key, (2, *shape), dtype)
    ...         return self.half_width * (first - second)
    >>> jax.tree.leaves(Triangular(2.0))
    [2.0]
"""

from .base import Distribution, Noise
from .by_row import Design, Empirical, Heteroscedastic, TimeVarying
from .identical import BoundedAway, Cauchy, Constant, Laplace, Normal, Rademacher, StudentT, Uniform

__all__ = [
    "BoundedAway",
    "Cauchy",
    "Constant",
    "Design",
    "Distribution",
    "Empirical",
    "Heteroscedastic",
    "Laplace",
    "Noise",
    "Normal",
    "Rademacher",
    "StudentT",
    "TimeVarying",
    "Uniform",
]

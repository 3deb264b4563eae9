"""A system with independent rows, and how a word of 32 rows is drawn from it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..callables import Fingerprint, afresh, fingerprint
from ..distributions import Constant, Design, Distribution, Empirical, Noise
from ..distributions.base import is_built_in
from ..kernels import streams
from ..kernels.packed_signs import WORD
from ..kernels.streams import Purpose, Seed
from ..support import checks
from ..support.pytrees import register_pytree

MOST_PARAMETERS = 32


@register_pytree
@dataclasses.dataclass(frozen=True)
class Scenario:
    """The system y = φ·theta + noise, with regressors φ that are independent of the noise.

    This is the paper's model (its Section 2.1). The rows are independent; for anything else, write
    a `Process`.

    Args:
        theta: The true parameter θ*: a scalar, or a vector of up to 32.
        noise: The distribution of the noise, such as `distributions.Normal(1.0)`.
        regressor: The distribution of φ; by default φ = 1. For a vector θ it is one distribution
            for all columns, a tuple with one for each, or a `Design`.
    """

    theta: float | Sequence[float] | np.ndarray | Array
    noise: Noise
    regressor: Distribution | tuple[Distribution, ...] | Design = dataclasses.field(
        default_factory=Constant
    )

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Noise):
            raise TypeError(f"noise must be a distribution, like Normal(1.0), not {self.noise!r}.")
        if isinstance(self.regressor, list):
            object.__setattr__(self, "regressor", tuple(self.regressor))
        columns = self.regressor if isinstance(self.regressor, tuple) else [self.regressor]
        if not isinstance(self.regressor, Design) and not all(
            isinstance(x, Distribution) for x in columns
        ):
            raise TypeError(
                "regressor must be a Distribution, like Normal(1.0), a tuple of them or a Design, "
                f"not {self.regressor!r}."
            )


def parameter_count(scenario: Any) -> int | None:
    """The length of a scenario's or a process's θ; None for a scalar."""
    theta: Any = scenario.theta
    return len(theta) if isinstance(theta, list | tuple) or np.ndim(theta) else None


def has_only_built_ins(scenario: Scenario) -> bool:
    """Whether drawing from it runs no code of the caller's."""
    return is_built_in(scenario.noise) and is_built_in(scenario.regressor)


def _check_columns(scenario: Scenario) -> None:
    d, regressor = parameter_count(scenario), scenario.regressor
    check_theta(scenario)
    if isinstance(regressor, tuple | Design):
        count = len(regressor) if isinstance(regressor, tuple) else regressor.phi.shape[-1]
        if count != d:
            raise ValueError(
                f"theta has {'no axis' if d is None else f'{d} parameters'}, but regressor has "
                f"{count} column(s). Make theta a list with one value for each column."
            )
    columns = regressor if isinstance(regressor, tuple) else [regressor] * (d or 1)
    if sum(type(x) is Constant for x in columns) > 1:
        raise ValueError(
            "Several columns are constant, and so collinear. Give each parameter a regressor, as "
            "in (Constant(1.0), Normal(1.0)); for many scalar scenarios, use jax.vmap."
        )


def check_theta(scenario: Any, pinned: bool = False) -> None:
    """Refuse too many parameters, and pinned signs for several."""
    d = parameter_count(scenario)
    if d is not None and not 0 < d <= MOST_PARAMETERS:
        raise ValueError(
            f"theta has {d} parameters, but a simulation takes 1 to {MOST_PARAMETERS}. For more, "
            "use region under jax.vmap."
        )
    if pinned and (d or 1) > 1:
        raise ValueError(
            "pinned=True fixes two signs so that each half determines one parameter, and has no "
            "meaning for several. Leave it off."
        )


def _holds_arrays(part: Any) -> bool:
    return isinstance(part, Design | Empirical)


def canonical(scenario: Scenario) -> Scenario:
    """The scenario with leaves of one floating type, so that a new value never retraces."""
    if not isinstance(scenario, Scenario):
        raise TypeError(f"scenario must be a Scenario or a Process, not {type(scenario).__name__}.")
    if isinstance(theta := scenario.theta, list | tuple):
        stacked = jnp.asarray(theta) if checks.is_traced(theta) else np.asarray(theta)
        scenario = dataclasses.replace(scenario, theta=stacked)
    for path, part in jax.tree.leaves_with_path(scenario, is_leaf=_holds_arrays):
        name = f"scenario{jax.tree_util.keystr(path)}"
        if not _holds_arrays(part) and np.ndim(part) > (name == "scenario.theta"):
            is_theta = name == "scenario.theta"
            demand = "a scalar or a vector" if is_theta else "a scalar"
            by_row = "" if is_theta else " For a value in each row, write a Process."
            raise ValueError(
                f"{name} has shape {np.shape(part)}, but must be {demand}. Use jax.vmap for many "
                f"scenarios.{by_row}"
            )
    _check_columns(scenario)

    named, structure = jax.tree.flatten_with_path(scenario)
    given = {f"scenario{jax.tree_util.keystr(path)}": leaf for path, leaf in named}
    leaves = checks.floats(**given)
    for name, leaf in given.items():
        checks.values(name, leaf, lambda x: abs(x) < float("inf"), "finite")
    return jax.tree.unflatten(structure, leaves)


def _times(word: Array) -> Array:
    return WORD * word + jnp.arange(WORD, dtype=jnp.int32)


def design_rows(seed: Seed, design: Design, word: Array) -> Array:
    """Which of the design's rows the 32 observations of a word take."""
    if design.resample:
        return jax.random.randint(streams.as_key(seed), (WORD,), 0, len(design.phi), jnp.int32)
    return _times(word) % len(design.phi)


def _regressors(seed: Seed, scenario: Scenario, word: Array) -> Array:
    """The first column has the seed that a scalar's regressor has."""
    regressor, d = scenario.regressor, parameter_count(scenario)
    dtype = jnp.asarray(scenario.theta).dtype
    if isinstance(regressor, Design):
        return jnp.asarray(regressor.phi)[design_rows(seed, regressor, word)]

    def column(distribution: Any, seed: Seed) -> Array:
        return _checked(
            distribution, distribution.sample(streams.as_key(seed), (WORD,), dtype), dtype
        )

    if d is None:
        return column(regressor, seed)
    numbers = jnp.arange(d)
    seeds = jax.vmap(lambda j: streams.derive(seed, Purpose.REGRESSOR, j))(numbers)
    seeds = jnp.where(numbers[:, None] == 0, seed[None], seeds)
    if isinstance(regressor, tuple):
        return jnp.stack([column(x, seeds[j]) for j, x in enumerate(regressor)], 1)
    return jax.vmap(functools.partial(column, regressor), out_axes=1)(seeds)


def rows_from(seeds: Sequence[Seed], scenario: Scenario, word: Array) -> tuple[Array, Array]:
    """The regressors and the noise of rows 32 word .. 32 word + 31, from a seed for each."""
    if has_only_built_ins(scenario):
        return _rows_from(seeds, scenario, word)
    return afresh(_rows_from, seeds, scenario, word)


def _rows_from(seeds: Sequence[Seed], scenario: Scenario, word: Array) -> tuple[Array, Array]:
    phi, times = _regressors(seeds[0], scenario, word), _times(word)
    design, noise = scenario.regressor, scenario.noise
    value_count = len(noise.values) if isinstance(noise, Empirical) else None
    if isinstance(design, Design) and value_count == len(design.phi):
        times = design_rows(seeds[0], design, word)  # Each row keeps its own value.
    values = noise.sample_given(streams.as_key(seeds[1]), times, phi)
    return phi, _checked(noise, values, phi.dtype)


def row_seeds(seed: Seed, index: Array) -> list[Seed]:
    """The two that `rows_from` takes. A trajectory's own `seed` gives them for each word."""
    return [streams.derive(seed, purpose, index) for purpose in (Purpose.REGRESSOR, Purpose.NOISE)]


def _checked(law: Noise, sample: Array, dtype: jnp.dtype) -> Array:
    if jnp.shape(sample) != (WORD,):
        raise ValueError(
            f"{type(law).__name__} returned shape {jnp.shape(sample)} when asked for {(WORD,)}. "
            "Draw one value for each row."
        )
    return sample.astype(dtype)


def fingerprint_of(scenario: Scenario) -> Fingerprint:
    """What the caller's own distributions now draw, so that a change to one compiles again."""
    if has_only_built_ins(scenario):
        return Fingerprint()
    return fingerprint(_rows_from, np.zeros((2, 2), np.uint32), scenario, np.int32(0))

"""What is simulated, and how one trajectory is drawn from it."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..core import checks
from ..core.perturbations import Perturbations, initialize
from ..core.pytrees import register_record
from ..core.traces import Fingerprint, fingerprint
from ..distributions import Constant, Distribution, Noise, is_built_in
from ..kernels import streams
from ..kernels.sharding import bounded_program
from ..kernels.streams import Purpose, Seed
from ..kernels.words import WORD, word_count


@register_record
@dataclasses.dataclass(frozen=True)
class Scenario:
    """The system y = φ·theta + noise, with independent regressors φ."""

    theta: float | Array
    noise: Noise
    regressor: Distribution = dataclasses.field(default_factory=Constant)

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Noise):
            raise TypeError(f"noise must be a distribution, like Normal(1.0), not {self.noise!r}.")
        if not isinstance(self.regressor, Distribution):
            raise TypeError(
                f"regressor must be a Distribution, like Normal(1.0), not {self.regressor!r}."
            )


def canonical(scenario: Scenario) -> Scenario:
    """The scenario with scalar leaves of one floating type, so a new value never retraces."""
    if not isinstance(scenario, Scenario):
        raise TypeError(f"scenario must be a Scenario, not {type(scenario).__name__}.")
    named, structure = jax.tree.flatten_with_path(scenario)
    names = [f"scenario{jax.tree_util.keystr(path)}" for path, _ in named]
    leaves = checks.floats(**{name: leaf for name, (_, leaf) in zip(names, named, strict=True)})
    for name, (_, given), leaf in zip(names, named, leaves, strict=True):
        checks.values(name, given, lambda x: abs(x) < float("inf"), "finite")
        if leaf.ndim:
            raise ValueError(
                f"{name} has shape {leaf.shape}, but must be a scalar. Use jax.vmap for many."
            )
    return jax.tree.unflatten(structure, leaves)


def rows_from(seeds: Sequence[Seed], scenario: Scenario, word: Array) -> tuple[Array, Array]:
    """The regressors and the noise of rows 32 word .. 32 word + 31, from a seed for each."""
    dtype = jnp.asarray(scenario.theta).dtype
    phi_key, noise_key = map(streams.as_key, seeds)
    phi = _checked(scenario.regressor, scenario.regressor.sample(phi_key, (WORD,), dtype), dtype)
    times = WORD * word + jnp.arange(WORD, dtype=jnp.int32)
    return phi, _checked(scenario.noise, scenario.noise.sample_given(noise_key, times, phi), dtype)


def draw_rows(seed: Seed, scenario: Scenario, word: Array) -> tuple[Array, Array]:
    """`rows_from` for the trajectory with this seed."""
    seeds = [streams.derive(seed, purpose, word) for purpose in (Purpose.REGRESSOR, Purpose.NOISE)]
    return rows_from(seeds, scenario, word)


def _checked(law: Noise, sample: Array, dtype: jnp.dtype) -> Array:
    if jnp.shape(sample) != (WORD,):
        raise ValueError(
            f"{type(law).__name__} returned shape {jnp.shape(sample)} when asked for {(WORD,)}. "
            "Draw one value for each row."
        )
    return sample.astype(dtype)


def fingerprint_of(scenario: Scenario) -> Fingerprint:
    """What the caller's own distributions now draw, so that a change to one compiles again."""
    if is_built_in(scenario.noise) and is_built_in(scenario.regressor):
        return Fingerprint()
    return fingerprint(rows_from, np.zeros((2, 2), np.uint32), scenario, np.int32(0))


@bounded_program
def _data(key: Array, scenario: Scenario, _: Fingerprint, *, n: int) -> tuple[Array, Array]:
    rows = functools.partial(draw_rows, streams.seed_of(key), scenario)
    phi, noise = (x.ravel()[:n] for x in jax.vmap(rows)(jnp.arange(word_count(n), dtype=jnp.int32)))
    return phi * scenario.theta + noise, phi


def draw(
    key: Array,
    scenario: Scenario,
    n: int,
    *,
    m: int,
    q: int,
    pinned: bool = False,
    max_bytes: float = checks.MAX_BYTES,
) -> tuple[Perturbations, Float[Array, " n"], Float[Array, " n"]]:
    """One trajectory, as (p, y, phi). Its first t rows do not depend on n.

    Trajectory j of `simulate` and `sweep` is `draw(jax.random.fold_in(key, j), ...)`.
    """
    scenario, n = canonical(scenario), checks.integer("n", n)
    checks.fits("The data", 2 * n * jnp.asarray(scenario.theta).itemsize, max_bytes, "Use sweep")
    p = initialize(key, n, m=m, q=q, pinned=pinned, max_bytes=max_bytes)
    y, phi = _data(streams.typed_key(key), scenario, fingerprint_of(scenario), n=n)
    return p, y, phi

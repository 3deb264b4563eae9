"""`tail`: tune the tilt, run the groups, and say how far their mean can be trusted."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...callables import Fingerprint
from ...kernels import streams
from ...kernels.devices import eager_device, is_cpu
from ...kernels.hints import compile_for_cpu
from ...kernels.loops import Leg, batch_size, for_each_platform, trip_count
from ...kernels.packed_signs import WORD, word_count
from ...kernels.sharding import bounded_program, varying
from ...kernels.streams import Purpose, Seed
from ...support import checks
from ...support.integers import ceil_div
from ...support.threads import mapping, stop_if_abandoned, usable_cores
from ..runner import traced
from ..scenario import Scenario, canonical, fingerprint_of, parameter_count
from .survey import Survey, chance_of_a_jump, has_light_tails, survey
from .tilting import Group, Layout, Problem, add_words, no_rows, score

_FEWEST_GROUPS = 32  # The standard error comes from their spread.
_LARGEST_GROUP, _FEWEST_CANDIDATES = 512, 128
_NUMBERS_AT_ONCE = 2**22  # In any one array of a group. An accelerator's batch has twice that.
_MAX_CANDIDATES, _MAX_GROUPS, _MAX_M = 2**20, 2**24, 2**24  # Each keeps memory to a few GiB.
_STEPS_IN_A_LEG = 2**24  # About a tenth of a second, which is what Ctrl-C waits for.
_BISECTIONS, _GROUPS_AT_ONCE = 6, 1024
_MOST_UNEVENNESS = 1.0
_LEAST_EFFECTIVE_SIZE = 20


class Tail(NamedTuple):
    """An estimate of P(sup|θ - θ*| >= ε) at each sample size. Make one with `tail`.

    Attributes:
        sample_sizes: The numbers of rows, in the order given.
        probability: The estimate. It is NaN where `effective_size` is below 20.
        standard_error: Its Monte Carlo error, and NaN where it is NaN.
        effective_size: How many strays of plain counting the estimate is worth.
        epsilon: The distance.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
    """

    sample_sizes: Int[Array, " sizes"]
    probability: Float[Array, " sizes"]
    standard_error: Float[Array, " sizes"]
    effective_size: Float[Array, " sizes"]
    epsilon: Array
    m: int | Array
    q: int | Array


class _Given(NamedTuple):
    """What every group of a call shares. `mark` compiles again if a distribution's code changes."""

    seed: Seed
    problem: Problem
    found: Survey
    mark: Fingerprint


def _numbers_each(m: int, q: int) -> int:
    """The most that one array holds for a trajectory: its sums, or a word's tilted signs."""
    return max(2 * m, WORD * q)


def _grouped(trajectories: int, m: int, q: int, candidates: int | None) -> tuple[int, Layout]:
    """The number of groups, and the shape of each."""
    room = max(1, _NUMBERS_AT_ONCE // _numbers_each(m, q))
    groups = max(_FEWEST_GROUPS, ceil_div(trajectories, min(_LARGEST_GROUP, room)))
    lanes = ceil_div(trajectories, groups)
    return groups, Layout(m, q, lanes, candidates or max(lanes, _FEWEST_CANDIDATES))


def _seed(seed: Seed, n: Array, number: Array) -> Seed:
    """Each size has draws of its own. The groups that tune the tilt have the first numbers."""
    return streams.derive(streams.derive(seed, Purpose.PERMUTATIONS, n), Purpose.ORDER, number)


def _group(
    given: _Given, n: Array, number: Array, strength: Array, leg: Leg, *, layout: Layout
) -> tuple[Group, Any]:
    """The scores of a group if `leg` is its last, and what to carry on if it is not.

    A `strength` of 0 is no tilt, 1/2 is Chernoff's for Gaussian noise, and 1 is infinite.
    """
    seed, problem, found, _ = given
    chernoff = 2 / (layout.q + 1) / jnp.maximum(found.variance, 1e-2 * found.energy)
    tilt = jnp.where(jnp.isfinite(chernoff), chernoff * strength / (1 - strength), 0)
    seed = _seed(seed, n, number)
    walk = add_words(seed, problem, n, tilt, layout, leg)
    return score(seed, walk, tilt, layout), walk


_group_program = bounded_program(_group)


def _tuned_strength(xp: Any, loop: Any, run: Callable[[Any, Any], Group], zero: Any) -> Any:
    """That at which half stray, or the pools become too uneven, by a `loop` like `fori_loop`."""

    def bisect(step: Any, ends: Any) -> Any:
        low, high = ends
        middle = (low + high) / 2
        pilot = run(step, middle)
        too_weak = (pilot.share < 0.5) & (pilot.unevenness < _MOST_UNEVENNESS)
        return xp.where(too_weak, middle, low), xp.where(too_weak, high, middle)

    low, high = loop(0, _BISECTIONS, bisect, (zero, zero + 1))
    return xp.where(low > 0, (low + high) / 2, 0)  # If even the weakest is too strong, take none.


def _in_python(start: int, stop: int, body: Callable[[int, Any], Any], state: Any) -> Any:
    return functools.reduce(lambda state, step: body(step, state), range(start, stop), state)


def _on_threads(
    given: _Given, sizes: np.ndarray, groups: int, layout: Layout, threads: int
) -> Group:
    """Every group at every size, by one program that holds neither the sizes nor their number."""
    zero, x64 = np.zeros((), given.found.unit.dtype), checks.x64_is_on()
    nothing = no_rows(layout, zero.dtype, np)
    arguments = (sizes[0], np.int32(0), zero, Leg(np.int32(0), np.int32(0), nothing))
    compiled = compile_for_cpu(_group_program.trace(given, *arguments, layout=layout).lower())  # type: ignore[attr-defined]
    steps_each = layout.m // 4 + 4 * layout.q + 16  # For one row of one trajectory.
    steps_in_a_row = 16 * layout.candidates + layout.trajectories * steps_each
    leg_words = max(1, _STEPS_IN_A_LEG // (WORD * steps_in_a_row))

    def scores(n: Any, number: int, strength: Any) -> Group:
        """Those of one group, which goes leg by leg."""
        carried, words = nothing, word_count(int(n))
        for start in range(0, words, leg_words):
            stop_if_abandoned()
            leg = Leg(np.int32(start), np.int32(min(start + leg_words, words)), carried)
            with jax.enable_x64(x64):
                found, carried = compiled(given, n, np.int32(number), np.asarray(strength), leg)
            found = jax.device_get(found)
        return found

    def strength_at(n: Any) -> Any:
        return _tuned_strength(np, _in_python, functools.partial(scores, n), zero)

    def tuned_group(index: int) -> Group:
        size, number = divmod(index, groups)
        return scores(sizes[size], _BISECTIONS + number, strengths[size])

    with mapping(threads) as on_threads:
        strengths, indices = list(on_threads(strength_at, sizes)), range(len(sizes) * groups)
        batches = (indices[x : x + _GROUPS_AT_ONCE] for x in indices[::_GROUPS_AT_ONCE])
        each = (x for batch in batches for x in on_threads(tuned_group, batch))
        found = np.fromiter(each, np.dtype((zero.dtype, len(Group._fields))))
    return Group(*found.T.reshape(-1, len(sizes), groups))


@bounded_program
def _in_one_program(
    given: _Given, sizes: Array, *, groups: int, layout: Layout, words: int
) -> Group:
    """`_on_threads`, as a pure function. No size has more than so many `words`."""
    numbers_each = _numbers_each(layout.m, layout.q) * layout.trajectories
    numbers_each += 2 * WORD * layout.candidates

    def at_size(n: Array) -> Group:
        zero = jnp.zeros_like(given.found.unit)
        stop = trip_count((n + WORD - 1) // WORD, most=words)
        whole = Leg(np.int32(0), stop, no_rows(layout, zero.dtype))

        def run(number: Array, strength: Array) -> Group:
            return _group(given, n, number, strength, whole, layout=layout)[0]

        strength = _tuned_strength(jnp, lax.fori_loop, run, varying(zero, given, n))
        each = jax.vmap(lambda index: run(_BISECTIONS + index, strength))
        return traced.collect(
            each, groups, batch_size(groups, 2 * _NUMBERS_AT_ONCE // numbers_each)
        )

    return for_each_platform(lambda: lax.map(at_size, sizes))


@jax.jit
def _summarise(
    groups: Group, found: Survey, light: Array, sizes: Array, trajectories: Array
) -> tuple[Array, Array, Array]:
    """The probability, its standard error and its effective size, from (sizes, groups)."""
    count = groups.log_mean.shape[1]
    log_probability = jax.nn.logsumexp(groups.log_mean, 1) - math.log(count)
    relative = jnp.exp(groups.log_mean - log_probability[:, None])
    between_groups = relative.var(1, ddof=1) / count
    # Kish's effective size sees one dominant weight sooner than the groups' spread does.
    log_mean_square = jax.nn.logsumexp(groups.log_mean_square, 1) - math.log(count)
    kish = trajectories * jnp.exp(2 * log_probability - log_mean_square)
    between_trajectories = 1 / kish - 1 / trajectories + 1 / trajectories**2
    # No tilt finds a jump. Those that are too rare to have been drawn are an error of their own.
    unseen = jnp.minimum(chance_of_a_jump(found, sizes.astype(kish.dtype)), 2 / trajectories)
    missed = jnp.where(light, 0, jnp.exp(jnp.log(unseen) - log_probability))
    variance = jnp.maximum(between_groups, between_trajectories) + missed**2

    effective_size = jnp.minimum(kish, 1 / variance)
    effective_size = jnp.where(jnp.isnan(effective_size) | found.skewed, 0, effective_size)
    probability = jnp.exp(jnp.minimum(log_probability, 0))
    error = probability * jnp.sqrt(variance)
    trusted = (effective_size >= _LEAST_EFFECTIVE_SIZE) & (error >= jnp.finfo(error.dtype).tiny)
    probability, error = (jnp.where(trusted, x, jnp.nan) for x in (probability, error))
    return probability, error, effective_size


def _check_limits(layout: Layout, groups: int, sizes: int) -> None:
    checks.values("m", float(layout.m), lambda x: x <= _MAX_M, f"at most {_MAX_M:,} for tail")
    demand = f"at most {_MAX_CANDIDATES:,}"
    checks.values("candidates", float(layout.candidates), lambda x: x <= _MAX_CANDIDATES, demand)
    if groups * sizes > _MAX_GROUPS:
        raise ValueError(
            f"tail would run {groups * sizes:,} groups of {layout.trajectories} trajectories, and "
            f"the limit is {_MAX_GROUPS:,}. Ask for fewer trajectories or sizes: a few thousand "
            "trajectories estimate even a probability of 1e-12."
        )


def _check_scope(scenario: Any, pinned: bool) -> None:
    remedy = "To count strays without a tilt, use study(..., epsilon=)."
    if not isinstance(scenario, Scenario):
        raise TypeError(
            f"tail tilts each row's noise, so it needs a Scenario, not a "
            f"{type(scenario).__name__}. {remedy}"
        )
    if parameter_count(scenario) is not None:
        raise ValueError(f"tail is for a scalar theta, but this one is a vector. {remedy}")
    if pinned:
        raise ValueError(f"tail tilts the signs, so none can be pinned. {remedy}")


def tail(
    key: Array,
    scenario: Scenario,
    epsilon: float | Array,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    m: int,
    q: int,
    pinned: bool = False,
    candidates: int | None = None,
    threads: int | None = None,
) -> Tail:
    """Estimate P(sup|θ - θ*| >= ε), which the paper's theorems bound, down to 1e-12 and beyond.

    It draws trajectories that are tilted to stray, and weights them back; docs/bounds.md has the
    method, which goes beyond the paper. Where no tilt helps, as with heavy tails, it counts or
    gives NaN. It is pure, and works under `jit` and `vmap`.

    Args:
        key: A JAX key. Each sample size has its own draws, whatever the other sizes are.
        scenario: A `Scenario` with a scalar θ. Given the regressor, the noise must be symmetric.
            Noise that is plainly skewed is refused, or under `jit` gives NaN.
        epsilon: The distance from θ*: one positive number.
        sample_sizes: The numbers of rows. Each costs a simulation of its own.
        trajectories: How many to draw at each size. It is rounded up to 32 or more equal groups
            of up to 512. All sizes together may have 2²⁴ groups.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        pinned: It must be False: the tilt needs free signs.
        candidates: How many draws of each row a group chooses from; by default 128 to 512.
            Raise it, up to 2²⁰, if an ε above the noise's standard deviation gives NaN.
        threads: The most threads that an eager call on a CPU uses. It changes no result.

    Returns:
        A `Tail`: at each size the probability, its standard error and its effective size.

    Example:
        >>> import jax
        >>> import sps_jax as sps
        >>> scenario = sps.Scenario(0.0, sps.distributions.Normal(1.0))
        >>> found = sps.tail(jax.random.key(0), scenario, 0.5, [450], 4096, m=2, q=1)
        >>> print(f"{found.probability[0]:.0e}")
        3e-13
    """
    _check_scope(scenario, pinned)
    (m, q), sizes = checks.level(m, q), checks.sample_sizes(sample_sizes)
    if np.ndim(epsilon):
        raise ValueError(f"epsilon has shape {np.shape(epsilon)}. Use jax.vmap for several.")
    checks.values("epsilon", epsilon, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
    if candidates is not None:
        candidates = checks.integer("candidates", candidates, least=_FEWEST_CANDIDATES)
    threads = usable_cores() if threads is None else checks.integer("threads", threads)
    groups, layout = _grouped(checks.integer("trajectories", trajectories), m, q, candidates)
    _check_limits(layout, groups, len(sizes))

    scenario, seed = canonical(scenario), streams.seed_of(streams.typed_key(key))
    dtype, mark = jnp.asarray(scenario.theta).dtype, fingerprint_of(scenario)
    distance = jnp.asarray(epsilon, dtype)
    distance = jnp.where(distance > 0, distance, jnp.nan)
    found = survey(scenario, mark, distance, sizes.max())
    if not checks.is_traced(found.skewed) and found.skewed:
        raise ValueError(
            f"{type(scenario.noise).__name__} noise is not symmetric about 0 given the regressor, "
            "and tail mirrors each value. To count strays instead, use study(..., epsilon=)."
        )
    given = _Given(seed, Problem(scenario, distance, found.unit), found, mark)
    if is_cpu(eager_device(given)):
        results = _on_threads(given, sizes, groups, layout, threads)
    else:
        words = word_count(int(sizes.max()))
        results = _in_one_program(given, sizes, groups=groups, layout=layout, words=words)
    light = has_light_tails(scenario.noise, scenario.regressor)
    drawn = np.asarray(groups * layout.trajectories, dtype)
    probability, error, effective_size = _summarise(results, found, light, sizes, drawn)
    return Tail(jnp.asarray(sizes), probability, error, effective_size, distance, m, q)

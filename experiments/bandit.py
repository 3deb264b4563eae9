"""A bandit that pulls the arm with the highest SPS upper bound, beside UCB.

UCB must be told the scale of the noise. SPS needs only that the noise is symmetric.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import sps_jax as sps

MEANS = np.array([0.0, 0.2, 0.4, 0.6, 0.8], np.float32)  # In units of the noise's scale.
M = 1000  # After a given number of pulls, an arm's index is too low with probability 1/M at most.
GROUP = 4  # The states of so many runs fit in the cache of a CPU's core.


class Policy(NamedTuple):
    """What is kept of one arm, how a reward changes it, and the index that it gives."""

    init: Callable[[Array], Any]
    update: Callable[[Any, Array], Any]
    index: Callable[[Any], Array]


SPS = Policy(
    init=lambda key: sps.online.init(key, m=M, q=1, ties="accept"),
    update=sps.online.update,
    index=lambda state: sps.online.interval(state, side="upper").upper,
)


def ucb(scale: float) -> Policy:
    """The mean, plus a bonus that is right for Gaussian noise of this `scale`."""

    def update(state: tuple[Array, Array], reward: Array) -> tuple[Array, Array]:
        total, count = state
        return total + reward, count + 1

    def index(state: tuple[Array, Array]) -> Array:
        total, count = state
        bonus = scale * jnp.sqrt(2 * jnp.log(M) / count)
        return jnp.where(count > 0, total / count + bonus, jnp.inf)

    return Policy(lambda _: (jnp.zeros(()), jnp.zeros(())), update, index)


class Arms(NamedTuple):
    """Every arm's state in every run. One is kept in hand, so to pull it again copies nothing."""

    shelf: Any  # A state for each run and arm. That of the arm in hand is out of date.
    held: Array
    in_hand: Any

    def holding(self, arm: Array) -> "Arms":
        """The same states, with that of each run's `arm` in hand."""

        def swapped(arms: Arms, run: Any) -> Arms:
            place = jnp.arange(len(arm))[run]
            old, new = (place, arms.held[run]), (place, arm[run])
            shelf = jax.tree.map(lambda x, own: x.at[old].set(own[run]), arms.shelf, arms.in_hand)
            in_hand = jax.tree.map(lambda own, x: own.at[run].set(x[new]), arms.in_hand, shelf)
            return Arms(shelf, arms.held.at[run].set(arm[run]), in_hand)

        def where_needed(arms: Arms) -> Arms:
            return lax.while_loop(
                lambda arms: (arms.held != arm).any(),
                lambda arms: swapped(arms, (arms.held != arm).argmax()),
                arms,
            )

        # Few runs change their arm at any one pull, but a GPU would wait to be told which.
        everywhere = functools.partial(swapped, run=slice(None))
        return lax.platform_dependent(self, cpu=where_needed, default=everywhere)


@functools.partial(jax.jit, static_argnums=0)
def regrets(policy: Policy, keys: Array, noise: Array) -> Array:
    """The regret after each pull of each run. `noise` has the shape (runs, pulls)."""
    init, update, index = map(jax.vmap, policy)

    def pull(carry: tuple[Arms, Array], noise: Array) -> tuple[tuple[Arms, Array], Array]:
        arms, indices = carry
        arm = indices.argmax(1)
        arms = arms.holding(arm)
        states = update(arms.in_hand, jnp.asarray(MEANS)[arm] + noise)
        indices = jnp.where(jax.nn.one_hot(arm, len(MEANS)), index(states)[:, None], indices)
        return (arms._replace(in_hand=states), indices), arm

    shelf = jax.vmap(lambda key: init(jax.random.split(key, len(MEANS))))(keys)
    arms = Arms(shelf, jnp.zeros(len(keys), int), jax.tree.map(lambda x: x[:, 0], shelf))
    # With two pulls to a step, the states go between two buffers, and are not copied back.
    pulls = lax.scan(pull, (arms, jax.vmap(index)(shelf)), noise.T, unroll=2)[1]
    return jnp.asarray(MEANS.max() - MEANS)[pulls.T].cumsum(1)


def regrets_in_groups(policy: Policy, keys: Array, noise: Array) -> np.ndarray:
    """`regrets`, faster on a CPU: each core plays a few runs at a time. A GPU plays all at once."""
    cuts = list(range(GROUP, len(keys), GROUP)) if jax.default_backend() == "cpu" else []

    def of_group(keys: Array, noise: Array) -> np.ndarray:
        return np.asarray(regrets(policy, keys, noise))  # It waits for the result.

    with ThreadPoolExecutor(os.cpu_count()) as cores:
        groups = cores.map(of_group, jnp.split(keys, cuts), jnp.split(noise, cuts))
        return np.concatenate(list(groups))


def main() -> None:
    from matplotlib import pyplot

    runs, pulls = int(os.environ.get("RUNS", 200)), 2000
    sign_key, noise_key = jax.random.split(jax.random.key(0))
    keys = jax.random.split(sign_key, runs)
    noises = {
        "Gaussian noise": jax.random.normal(noise_key, (runs, pulls)),
        "Student's t noise, 3 degrees of freedom": jax.random.t(noise_key, 3, (runs, pulls)),
    }
    policies = {
        "SPS, told nothing": SPS,
        "UCB, told the scale": ucb(1.0),
        "UCB, told a tenth of it": ucb(0.1),
        "UCB, told ten times it": ucb(10.0),
    }
    figure, panels = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    steps = np.arange(1, pulls + 1)
    for ax, (title, noise) in zip(panels, noises.items(), strict=True):
        print(f"{title}: regret after {pulls:,} pulls, in {runs} runs")
        for colour, (name, policy) in zip(sps.plot.COLOURS, policies.items(), strict=False):
            regret = regrets_in_groups(policy, keys, noise)
            mean, error = regret.mean(0), regret.std(0, ddof=1) / runs**0.5
            print(f"  {name:26}mean {mean[-1]:4.0f} ± {error[-1]:.0f}")
            ax.plot(steps, mean, color=colour, label=name)
            ax.fill_between(
                steps, mean - 2 * error, mean + 2 * error, color=colour, alpha=0.2, lw=0
            )
        ax.set(title=title, xlabel="pulls", xlim=(0, pulls))
    panels[0].set(ylabel="mean regret, in units of the noise's scale", ylim=(0, None))
    panels[0].legend()
    figure.savefig("bandit.png", dpi=90)


if __name__ == "__main__":
    main()

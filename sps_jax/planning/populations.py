"""What a plan draws its rows from: a scenario, a process, or a pilot's rows or blocks."""

import bisect
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..distributions import Design, Empirical
from ..simulation.process import Process
from ..simulation.scenario import Scenario
from ..support import checks


class Population(NamedTuple):
    """A source, whose sample grows a block at a time.

    Attributes:
        blocks: The length of a block of the source; None if each row has its own sign.
        rows: How many rows of the real study each block, or row, stands for, in a cycle.
        pilot_blocks: If the source draws a pilot's blocks, how many those are.
    """

    source: Scenario | Process
    blocks: int | None = None
    rows: tuple[float, ...] = (1,)
    pilot_blocks: int = 0

    def rows_in(self, blocks: float) -> float:
        """The rows of the real study in so many blocks."""
        if math.isinf(blocks):
            return blocks
        cycles, rest = divmod(int(blocks), len(self.rows))
        return math.ceil(round(cycles * sum(self.rows) + sum(self.rows[:rest]), 6))

    def blocks_in(self, rows: int) -> int:
        """The most blocks that so many rows of the real study hold."""
        return bisect.bisect_left(range(rows + 1), True, key=lambda x: self.rows_in(x) > rows) - 1


class PilotRows(NamedTuple):
    """A least-squares fit's weighted rows. `basis` has orthonormal columns that span `phi`'s."""

    phi: Float[np.ndarray, "n d"]
    basis: Float[np.ndarray, "n d"]
    estimate: Float[np.ndarray, " d"]
    residuals: Float[np.ndarray, " n"]
    blocks: np.ndarray | None = None
    iid: bool = False

    def scenario(self, violations: Mapping[str, str], *, in_order: bool) -> Scenario:
        """Each row with its own residual, enlarged for its leverage, and a random sign."""
        if self.blocks is not None:
            raise ValueError(
                "A Scenario draws single rows, so it would lose this fit's blocks. Give the fit "
                "itself to plan, or write a Process and pass blocks= to sweep."
            )
        if diagnosis := violations.get("correlated"):
            raise ValueError(
                "This pilot cannot be resampled: that would lose its correlation, and promise too "
                f"much from too few rows. {diagnosis} Fit it again, with blocks= that are long "
                "enough."
            )
        leverages = (self.basis**2).sum(1)
        residuals = self.residuals / np.sqrt(np.maximum(1 - leverages, 1e-12))
        # A row that its own parameter fits exactly shows nothing of its noise.
        is_hidden = leverages > 1 - 1e-9
        residuals[is_hidden] = np.sqrt(np.mean(residuals[~is_hidden] ** 2))
        design = Design(self.phi, resample=not in_order)
        return Scenario(self.estimate.tolist(), Empirical(residuals), design)


def _in_d_rows(pilot: PilotRows, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A block's regressors and noise, rotated into as many rows as there are parameters.

    SPS sees a block only through ΦᵀΦ and Φᵀw, which that keeps. The residuals are enlarged for the
    block's leverage, as by Bell and McCaffrey (2002).
    """
    rotation, root_leverages, _ = np.linalg.svd(pilot.basis[rows], full_matrices=False)
    if root_leverages[0] ** 2 > 1 - 1e-9:
        raise ValueError(
            "A coefficient of the pilot rests on one block alone, so the pilot shows nothing of "
            "its noise. Leave out any column that marks a block, or use more blocks."
        )
    noise = rotation.T @ pilot.residuals[rows] / np.sqrt(1 - root_leverages**2)
    spare = (0, len(pilot.estimate) - len(noise))
    return np.pad(rotation.T @ pilot.phi[rows], (spare, (0, 0))), np.pad(noise, spare)


def whole_blocks(pilot: PilotRows, labels: np.ndarray, *, in_order: bool) -> Population:
    """A pilot's blocks, each with its own residuals and one random sign. It needs float64."""
    _, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
    members = np.split(np.argsort(numbers, stable=True), np.bincount(numbers).cumsum()[:-1])
    members = [members[number] for number in np.argsort(firsts)]
    lengths = tuple(map(len, members)) if in_order else (len(labels) / len(members),)
    blocks = [_in_d_rows(pilot, rows) for rows in members]
    (phi, noise), d = map(np.array, zip(*blocks, strict=True)), len(pilot.estimate)

    def draw(key: Array, n: int) -> tuple[Array, Array]:
        for_picks, for_signs = jax.random.split(key)
        picks = jax.random.randint(for_picks, (n // d,), 0, len(phi))
        if in_order:
            picks = jnp.arange(n // d) % len(phi)
        signs = jax.random.rademacher(for_signs, (n // d, 1), float)
        return (signs * jnp.asarray(noise)[picks]).ravel(), jnp.asarray(phi)[picks].reshape(n, d)

    # The region moves with θ*, so 0 serves for the estimate, and rounds nothing away.
    return Population(Process(np.zeros(d), draw), d, lengths, len(phi))


def population_of(given: Any, blocks: Any, *, in_order: bool) -> Population:
    """From the arguments of `plan`."""
    if isinstance(given, Scenario | Process):
        if in_order:
            raise ValueError("in_order is for a pilot Fit. A Design has its own resample= setting.")
        if np.ndim(blocks):
            raise ValueError("A plan adds rows, which labels cannot follow. Pass a block length.")
        length = None if blocks is None else checks.integer("blocks", blocks)
        return Population(given, length, rows=(length or 1,))
    if not hasattr(given, "pilot_rows"):
        kind = type(given).__name__
        raise TypeError(f"scenario must be a Scenario, a Process or a Fit, not {kind}.")
    if blocks is not None:
        raise ValueError("A pilot has the blocks of its fit. Give blocks= to fit, and not to plan.")
    pilot = given.pilot_rows()
    fitted = np.abs(pilot.phi) @ np.abs(pilot.estimate)
    if np.abs(pilot.residuals).max() <= 16 * np.finfo(float).eps * fitted.max():
        raise ValueError(
            "The model fits every row of the pilot exactly, so it shows no noise to plan for. "
            "Use a larger pilot, or write a Scenario with the noise that you expect."
        )
    if pilot.blocks is None:
        population = Population(pilot.scenario(given.violations, in_order=in_order))
    else:
        population = whole_blocks(pilot, pilot.blocks, in_order=in_order)
    if given.violations:
        raise ValueError(
            "The pilot contradicts what a plan assumes, so the planned intervals would not have "
            f"their level. {' '.join(given.violations.values())} To plan for such data anyway, "
            "pass a Process that draws them: the plan then gives their coverage too."
        )
    return population

"""The confidence level of a fit, and the key that its random choices follow."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from ...kernels.devices import true_float64
from ...method.levels import level_for
from ...method.perturbations import Perturbations, draw_permutations, initialize, key_from


class Level(NamedTuple):
    """A confidence of 1 - q/m. With `iid`, the noise terms share one distribution."""

    key: Array
    m: int
    q: int
    iid: bool = False

    @classmethod
    def of(
        cls, confidence: float, m: int | None, key: Any, *, at_least: int, iid: bool = False
    ) -> Self:
        """By default m is the smallest valid one from `at_least`."""
        m, q = level_for(confidence, m, at_least)
        with true_float64():
            return cls(key_from(key), m, q, bool(iid))

    @property
    def miss(self) -> float:
        return self.q / self.m

    @property
    def percent(self) -> str:
        return f"{100 * (self.m - self.q) / self.m:.10g} %"

    def perturbations(self, n: int, blocks: np.ndarray | None) -> Perturbations:
        return initialize(self.key, n, m=self.m, q=self.q, blocks=blocks)

    def permutations(self, n: int, padded: int = 0) -> np.ndarray | None:
        """An order of the n observations for each perturbed row, if they are `iid`.

        Any further rows, up to a `padded` length, stay where they are.
        """
        if not self.iid:
            return None
        if n * self.m > 2**28:
            raise ValueError(
                f"iid=True would store {self.m:,} permutations of {n:,} rows, and gains nothing "
                "with so many. Leave it off."
            )
        with true_float64():
            orders = np.asarray(draw_permutations(self.key, n=n, m=self.m))
        return np.hstack([orders, np.tile(np.arange(n, padded, dtype=np.int32), (self.m - 1, 1))])


def check_iid(level: Level, *, loss: str, blocks: Any) -> None:
    """Refuse `iid=True` where permutations would be wrong, or would change nothing."""
    if level.iid and blocks is not None:
        raise ValueError(
            "iid=True says that rows are independent, and blocks that they are not. Leave one out."
        )
    if level.iid and loss == "absolute":
        raise ValueError(
            "Signs gain nothing from being permuted. Leave out iid=True with this loss."
        )


def permuting_bounds(level: Level, phi: np.ndarray, psi: np.ndarray) -> bool:
    """Whether `iid=True` would bound the region of regressors `phi` with instruments `psi`.

    A sign vector accepts an unbounded set if, along some direction of θ, its sum grows as fast as
    the reference sum. Permuting the rows changes that only if they differ: never for a mean.
    """
    n, d = phi.shape
    if n * level.m > 2**26:  # Too many permutations to draw for the sake of a note.
        return False
    orders = level._replace(iid=True).permutations(n)
    assert orders is not None
    with true_float64():
        signs = np.asarray(level.perturbations(n, None).signs)
    left, right = (np.linalg.qr(x)[0] for x in (psi, phi))
    right = right @ np.linalg.pinv(left.T @ right)  # The reference sum now grows at the rate 1.
    unbounded = 0
    for some in np.array_split(np.arange(level.m - 1), 1 + level.m * n * d // 2**22):
        rates = np.linalg.matrix_norm(left.T @ (signs[some, :, None] * right[orders[some]]), ord=2)
        unbounded += int(np.count_nonzero(rates > 1 - 1e-9))
    return unbounded < min(level.q, level.m - level.q)  # With m - q, ties could leave it empty.


def random_numbers(key: Array) -> np.random.Generator:
    """A generator for searches, which follows the key but shares nothing with its signs."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())

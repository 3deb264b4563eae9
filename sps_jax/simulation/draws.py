"""`draw`: one whole trajectory."""

from typing import Any

from jax import Array

from ..kernels import streams
from ..kernels.sharding import bounded_program
from ..method.perturbations import Ties, initialize
from ..support import checks
from .process import Process, Trajectory
from .scenario import Scenario
from .sources import Source, source_of


@bounded_program
def _data(key: Array, source: Source, *, n: int) -> Trajectory:
    return source.trajectory(key, n, source.theta.dtype)


def draw(
    key: Array,
    scenario: Scenario | Process,
    n: int,
    *,
    m: int,
    q: int,
    pinned: bool = False,
    blocks: checks.Data | None = None,
    max_bytes: float = checks.MAX_BYTES,
    ties: Ties = "random",
) -> tuple[Any, ...]:
    """Draw one trajectory: its signs (the paper's Table 1) and its data.

    Trajectory j of `simulate`, `sweep` and `study` is `draw(jax.random.fold_in(key, j), ...)` at
    the largest sample size. A `Scenario`'s first t rows do not depend on n. A `Design`'s rows are
    rounded to the scenario's dtype here, while a sweep keeps their digits.

    Args:
        key: A JAX key.
        scenario: A `Scenario` or a `Process`.
        n: The number of rows.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        pinned: Fix the first two signs at +1 and -1, as the paper's A4 does.
        blocks: A block length, or an integer label for each row. A block's rows share a sign.
        max_bytes: A larger result is refused.
        ties: `"random"` gives an exact level, and `"accept"` at least that level.

    Returns:
        `(p, y, phi)`: the `Perturbations`, the outputs of shape (n,), and the regressors of shape
        (n,) or, for a vector θ, (n, d). A `Process` with instruments gives those as a fourth.
    """
    key, n = streams.typed_key(key), checks.integer("n", n)
    source = source_of(scenario, key, n, pinned)
    size = (1 + source.theta.size) * n * source.theta.itemsize
    checks.fits("The data", size, max_bytes, "Use sweep")
    p = initialize(key, n, m=m, q=q, pinned=pinned, blocks=blocks, ties=ties, max_bytes=max_bytes)
    return p, *(x for x in _data(key, source, n=n) if x is not None)

"""The width of one coefficient's 95 % interval over the t interval's, on real and Gaussian designs.

Only the regressors are real: the noise is Gaussian, where the t interval is at its best. The named
designs come with statsmodels (`pip install statsmodels`), so nothing is downloaded.
"""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import stats
from statsmodels import datasets

import sps_jax as sps

KEYS, DRAWS_PER_KEY = 10, 400
M, Q = 1000, 50
Columns = dict[str, np.ndarray]


def designs() -> Iterator[tuple[str, Columns, Columns]]:
    """A name, the columns whose coefficients are measured, and the other columns."""

    def intercept(n: int) -> Columns:
        return {"intercept": np.ones(n)}

    yield "Hubble", {"distance": sps.datasets.hubble()[0]}, intercept(24)

    rng = np.random.default_rng(0)
    for n, d in [(50, 3), (100, 5), (200, 4), (1000, 10)]:
        x1, x2, *rest = rng.normal(size=(d - 1, n))
        others = {f"x{j}": column for j, column in enumerate(rest, 3)}
        yield "Gaussian", {"x1": x1, "x2": x2}, others | intercept(n)

    ccard = datasets.ccard.load_pandas().exog
    yield "ccard", dict(ccard.items()), intercept(len(ccard))

    grunfeld = datasets.grunfeld.load_pandas().data
    firms = {firm: (grunfeld["firm"] == firm).astype(float) for firm in grunfeld["firm"].unique()}
    yield "grunfeld", dict(grunfeld[["value", "capital"]].items()), firms

    star98 = datasets.star98.load_pandas().exog.iloc[:, :12]
    yield "star98", dict(star98.items()), intercept(len(star98))


@jax.jit
def sps_widths(key: jax.Array, noise: jax.Array, a: jax.Array, tiles: jax.Array) -> jax.Array:
    p = sps.initialize(key, len(a), m=M, q=Q, blocks=tiles)
    lower, upper, _ = jax.vmap(lambda y: sps.interval(p, y, a))(noise)
    return upper - lower


def t_widths(noise: np.ndarray, phi: np.ndarray, column: int) -> np.ndarray:
    n, d = phi.shape
    inverse = np.linalg.pinv(phi)
    residuals = noise - noise @ inverse.T @ phi.T
    standard_error = np.sqrt((residuals**2).sum(1) / (n - d)) * np.linalg.norm(inverse[column])
    return 2 * stats.t.ppf(1 - Q / M / 2, n - d) * standard_error


def width_ratios(phi: np.ndarray, column: int, keys: int = KEYS) -> np.ndarray:
    """For each key, the median over draws of SPS's width over t's. No width depends on θ."""
    medians = []
    for seed in range(keys):
        key = jax.random.key(seed)
        noise = np.random.default_rng(seed + 1).normal(size=(DRAWS_PER_KEY, len(phi)))
        a, tiles = sps.isolate(phi, np.eye(phi.shape[1])[column], key=key)
        ours = np.asarray(sps_widths(key, noise, a, tiles))
        medians.append(np.median(ours / t_widths(noise, phi, column)))
    return np.array(medians)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"{'design':10}{'n':>5}{'d':>4}  {'coefficient':18}width  range over {KEYS} keys")
    for name, measured, others in designs():
        phi = np.column_stack([*measured.values(), *others.values()])
        for column, coefficient in enumerate(measured):
            ratios = width_ratios(phi, column)
            print(
                f"{name:10}{len(phi):5}{phi.shape[1]:4}  {coefficient:18}{np.median(ratios):5.2f}"
                f"  {ratios.min():.2f} to {ratios.max():.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()

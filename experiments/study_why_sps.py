"""Coverage and width of four 95 % intervals for a slope, with high-leverage regressors."""

import os

import jax
import numpy as np
from matplotlib import pyplot
from scipy import stats

import sps_jax as sps

SIZES, RUNS, RESAMPLES = [5, 7, 10, 20, 50, 200], int(os.environ.get("RUNS", 4000)), 999
rng = np.random.default_rng(0)
NOISES = {
    "Gaussian": lambda phi: rng.normal(size=phi.shape),
    "Cauchy": lambda phi: rng.standard_cauchy(phi.shape),
    "heteroscedastic": lambda phi: phi * rng.normal(size=phi.shape),
    "skewed": lambda phi: rng.lognormal(size=phi.shape) - np.exp(0.5),  # Mean 0, but not symmetric.
}


@jax.jit
@jax.vmap
def sps_ends(key: jax.Array, y: jax.Array, phi: jax.Array) -> tuple[jax.Array, ...]:
    return sps.interval(sps.initialize(key, len(y), m=RESAMPLES + 1, q=50), y, phi)[:2]


def intervals(y: np.ndarray, phi: np.ndarray) -> dict[str, np.ndarray]:
    """Each method's (lower, upper) for each row of y and phi."""
    n, energy = y.shape[1], (phi**2).sum(1, keepdims=True)
    estimate = (phi * y).sum(1, keepdims=True) / energy
    residuals = y - phi * estimate
    usual = (residuals**2 / energy).sum(1) / (n - 1)
    hc3 = ((phi * residuals / (energy - phi**2)) ** 2).sum(1)
    quantiles = stats.t.ppf([[0.025], [0.975]], n - 1)
    resampled = []
    for rows in np.array_split(np.arange(RUNS), 40):  # Each group of runs has resamples of its own.
        counts = rng.multinomial(n, np.full(n, 1 / n), RESAMPLES).T
        resampled.append((phi * y)[rows] @ counts / (phi[rows] ** 2 @ counts))
    return {
        "SPS": np.array(sps_ends(jax.random.split(jax.random.key(n), RUNS), y, phi)),
        "t": estimate.T + quantiles * usual**0.5,
        "HC3": estimate.T + quantiles * hc3**0.5,
        "bootstrap": np.quantile(np.concatenate(resampled), [0.025, 0.975], axis=1),
    }


figure, grid = pyplot.subplots(
    2, 4, figsize=(13, 6), sharex=True, sharey="row", layout="constrained"
)
print(f"Coverage in % (median width), {RUNS:,} runs; n =", *SIZES)
for (top, bottom), (name, noise) in zip(grid.T, NOISES.items(), strict=True):
    regressors = [rng.lognormal(size=(RUNS, n)) for n in SIZES]
    results = [intervals(noise(phi), phi) for phi in regressors]  # The true slope is 0.
    for method, colour, marker in zip(results[0], sps.plot.COLOURS, "os^v", strict=False):
        lower, upper = np.stack([result[method] for result in results], 1)
        coverage = ((lower <= 0) & (upper >= 0)).mean(1)
        width = np.quantile(np.maximum(upper - lower, 0), 0.5, axis=1, method="lower")
        error = 2 * np.sqrt(coverage * (1 - coverage) / RUNS)
        top.errorbar(SIZES, coverage, error, color=colour, marker=marker, label=method)
        bottom.loglog(SIZES, width, color=colour, marker=marker)
        print(
            f"{name:16}{method:10}",
            *(f"{100 * c:5.1f} ({w:5.2f})" for c, w in zip(coverage, width, strict=True)),
        )
    top.axhline(0.95, color="black", linestyle="--", linewidth=1)
    top.set_title(f"{name} noise")
    bottom.set_xlabel("sample size n")
    bottom.set_xticks(SIZES, map(str, SIZES))
grid[0, 0].set_ylabel("coverage, ± 2 standard errors")
grid[1, 0].set_ylabel("median width")
grid[0, 0].legend(loc="lower right")
figure.savefig("why_sps.png", dpi=90)

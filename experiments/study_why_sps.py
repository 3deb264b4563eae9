"""Coverage and width of four 95 % intervals for a slope, with high-leverage regressors."""

import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib import pyplot
from scipy import stats

import sps_jax as sps

SIZES, RUNS, RESAMPLES = [5, 7, 10, 20, 50, 200], int(os.environ.get("RUNS", 4000)), 999
T_QUANTILES = jnp.asarray(stats.t.ppf(0.975, np.arange(-1, SIZES[-1])))  # By n.
NOISES = {
    "Gaussian": lambda key, phi: jax.random.normal(key, phi.shape),
    "Cauchy": lambda key, phi: jax.random.cauchy(key, phi.shape),
    "heteroscedastic": lambda key, phi: phi * jax.random.normal(key, phi.shape),
    # Its mean is 0, but it is not symmetric.
    "skewed": lambda key, phi: jax.random.lognormal(key, shape=phi.shape) - np.exp(0.5),
}


def with_lognormal_regressors(noise: Callable[[Array, Array], Array]) -> sps.Process:
    def draw(key: Array, n: int) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        phi = jax.random.lognormal(first, shape=(n,))
        return noise(second, phi), phi

    return sps.Process(0.0, draw)


def least_squares(y: Array, phi: Array) -> tuple[Array, Array, Array]:
    """The estimate, its residuals, and Σφ²."""
    energy = (phi**2).sum()
    estimate = (phi * y).sum() / energy
    return estimate, y - phi * estimate, energy


def t(key: Array, y: Array, phi: Array, n: Array) -> tuple[Array, Array]:
    estimate, residuals, energy = least_squares(y, phi)
    reach = T_QUANTILES[n] * jnp.sqrt((residuals**2).sum() / energy / (n - 1))
    return estimate - reach, estimate + reach


def hc3(key: Array, y: Array, phi: Array, n: Array) -> tuple[Array, Array]:
    estimate, residuals, energy = least_squares(y, phi)
    reach = T_QUANTILES[n] * jnp.linalg.norm(phi * residuals / (energy - phi**2))
    return estimate - reach, estimate + reach


def bootstrap(key: Array, y: Array, phi: Array, n: Array) -> tuple[Array, Array]:
    """The percentile interval from resampled rows."""

    def add_a_row(number: Array, sums: Array) -> Array:
        rows = jax.random.randint(jax.random.fold_in(key, number), (RESAMPLES,), 0, n)
        return sums + jnp.stack([phi * y, phi**2])[:, rows]

    moments, energies = jax.lax.fori_loop(0, n, add_a_row, jnp.zeros((2, RESAMPLES)))
    return tuple(jnp.quantile(moments / energies, jnp.array([0.025, 0.975])))


study = sps.study(
    jax.random.key(0),
    {name: with_lognormal_regressors(noise) for name, noise in NOISES.items()},
    SIZES,
    RUNS,
    levels=[(RESAMPLES + 1, 50)],
    delta=0.5,
    rivals={"t": t, "HC3": hc3, "bootstrap": bootstrap},
)

figure, (top, bottom) = pyplot.subplots(
    2, 4, figsize=(14.5, 6), sharex=True, sharey="row", layout="constrained"
)
sps.plot.study(study, "coverage", ax=top)
sps.plot.study(study, "width", ax=bottom)[-1].get_legend().remove()
figure.savefig("why_sps.png", dpi=90)

table = study.columns()
print(f"Coverage in % (median width), {RUNS:,} runs; n =", *SIZES)
for name, method in dict.fromkeys(zip(table["scenario"], table["method"], strict=True)):
    own = (table["scenario"] == name) & (table["method"] == method)
    coverage, width = (
        table["value"][own & (table["statistic"] == x)] for x in ("coverage", "width")
    )
    cells = (f"{100 * c:5.1f} ({w:5.2f})" for c, w in zip(coverage, width, strict=True))
    print(f"{name:16}{method:10}", *cells)

"""Coverage and width of four 95 % intervals for a slope, with high-leverage regressors."""

import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from matplotlib import pyplot
from scipy import stats

import sps_jax as sps

SIZES, RUNS, RESAMPLES = [5, 7, 10, 20, 50, 200], int(os.environ.get("RUNS", 4000)), 999
NOISES = {
    "Gaussian": lambda key, phi: jax.random.normal(key, phi.shape),
    "Cauchy": lambda key, phi: jax.random.cauchy(key, phi.shape),
    "heteroscedastic": lambda key, phi: phi * jax.random.normal(key, phi.shape),
    "skewed": lambda key, phi: jax.random.lognormal(key, shape=phi.shape) - np.exp(0.5),  # Mean 0.
}
if RUNS <= 1000:  # Each noise is compiled apart, and a small run only shows that the script works.
    NOISES = {"heteroscedastic": NOISES["heteroscedastic"]}

T_QUANTILES = jnp.asarray(stats.t.ppf(0.975, np.arange(SIZES[-1] + 1) - 1))  # By n.
# For each size, how often each resample takes each row. All runs share them, which is much faster.
COUNTS = np.zeros((len(SIZES), RESAMPLES, SIZES[-1]), np.float32)
for counts, n in zip(COUNTS, SIZES, strict=True):
    counts[:, :n] = np.random.default_rng(n).multinomial(n, np.full(n, 1 / n), RESAMPLES)


def with_noise(noise: Callable[[Array, Array], Array]) -> sps.Process:
    def draw(key: Array, n: int) -> tuple[Array, Array]:
        regressor_key, noise_key = jax.random.split(key)
        phi = jax.random.lognormal(regressor_key, shape=(n,))
        return noise(noise_key, phi), phi

    return sps.Process(0.0, draw)


def t_interval(_: Array, y: Array, phi: Array, n: Array) -> tuple[Array, Array]:
    estimate = phi @ y / (phi @ phi)
    reach = T_QUANTILES[n] * jnp.sqrt(((y - phi * estimate) ** 2).sum() / (n - 1) / (phi @ phi))
    return estimate - reach, estimate + reach


def hc3(_: Array, y: Array, phi: Array, n: Array) -> tuple[Array, Array]:
    estimate = phi @ y / (phi @ phi)
    influences = phi * (y - phi * estimate) / (phi @ phi - phi**2)
    reach = T_QUANTILES[n] * jnp.linalg.norm(influences)
    return estimate - reach, estimate + reach


def bootstrap(_: Array, y: Array, phi: Array, n: Array) -> tuple[Array, Array]:
    counts = jnp.asarray(COUNTS)[jnp.searchsorted(jnp.array(SIZES), n)]
    slopes, rank = counts @ (phi * y) / (counts @ phi**2), (RESAMPLES + 1) // 40
    return -lax.top_k(-slopes, rank)[0].min(), lax.top_k(slopes, rank)[0].min()


study = sps.study(
    jax.random.key(0),
    {name: with_noise(noise) for name, noise in NOISES.items()},
    SIZES,
    RUNS,
    levels=[(RESAMPLES + 1, 50)],
    delta=0.5,
    rivals={"t": t_interval, "HC3": hc3, "bootstrap": bootstrap},
)

table = study.columns()
print(f"Coverage in % (median width), {RUNS:,} runs; n =", *SIZES)
for name, method in dict.fromkeys(zip(table["scenario"], table["method"], strict=True)):
    cell = (table["scenario"] == name) & (table["method"] == method)
    shares, widths = (
        table["value"][cell & (table["statistic"] == x)] for x in ("coverage", "width")
    )
    figures = (f"{100 * c:5.1f} ({w:5.2f})" for c, w in zip(shares, widths, strict=True))
    print(f"{name:16}{method:10}", *figures)

options = {"figsize": (14, 6), "sharey": "row", "layout": "constrained", "squeeze": False}
figure, (top, bottom) = pyplot.subplots(2, len(NOISES), **options)
sps.plot.study(study, "coverage", ax=top)
sps.plot.study(study, "width", ax=bottom)[-1].get_legend().remove()
figure.savefig("why_sps.png", dpi=90)

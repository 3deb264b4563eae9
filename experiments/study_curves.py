"""The SPS region against the 95 % ellipse and intervals of SciPy's curve_fit, for a decay."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from scipy import optimize, stats

import sps_jax as sps

jax.config.update("jax_enable_x64", True)
RUNS, SIZES, TRUTH = int(os.environ.get("RUNS", 2000)), [10, 20, 100], np.array([2.0, 1.0])
rng = np.random.default_rng(0)
NOISES = {
    "constant noise": ("squared", lambda clean: 0.1 * rng.normal(size=clean.shape)),
    "noise proportional to the signal": (
        "squared",
        lambda clean: 0.2 * clean * rng.normal(size=clean.shape),
    ),
    "lognormal noise, absolute loss": (
        "absolute",
        lambda clean: 0.1 * (rng.lognormal(size=clean.shape) - 1),
    ),
}


def decay(t: Any, size: Any, rate: Any, xp: Any = jnp) -> Any:
    return size * xp.exp(-rate * t)


def classical(t: np.ndarray, y: np.ndarray) -> list[Any]:
    """Whether the ellipse holds the truth, whether the rate's interval does, and its width."""
    try:
        estimate, covariance = optimize.curve_fit(functools.partial(decay, xp=np), t, y, TRUTH)
    except RuntimeError:  # Without an answer it rejects nothing.
        covariance = np.nan
    if not np.isfinite(covariance).all():
        return [True, True, np.inf]
    error, half = estimate - TRUTH, stats.t.ppf(0.975, len(t) - 2) * covariance[1, 1] ** 0.5
    inside = error @ np.linalg.pinv(covariance) @ error <= 2 * stats.f.ppf(0.95, 2, len(t) - 2)
    return [inside, abs(error[1]) <= half, 2 * half]


def covered(t: np.ndarray, ys: np.ndarray, loss: Any) -> float:
    def one(key: jax.Array, y: jax.Array) -> jax.Array:
        p = sps.initialize(key, len(t), m=100, q=5)
        return sps.curve_region(p, y, lambda x: decay(t, *x), loss=loss).contains(TRUTH)

    return float(
        jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(len(t)), len(ys)), ys).mean()
    )


figure, panels = pyplot.subplots(1, 3, figsize=(12, 3.6), sharey=True, layout="constrained")
print(f"Coverage in %, {RUNS:,} runs: SPS region, curve_fit's ellipse, its interval for the rate")
for ax, (name, (loss, noise)) in zip(panels, NOISES.items(), strict=True):
    table = []
    for n in SIZES:
        t = np.linspace(0, 4, n)
        clean = np.tile(decay(t, *TRUTH, np), (RUNS, 1))
        ys = clean + noise(clean)
        theirs = np.array([classical(t, y) for y in ys])
        table.append([covered(t, ys, loss), *theirs[:, :2].mean(0)])
        print(f"{name:34}n = {n:<4}", *(f"{100 * x:5.1f}" for x in table[-1]))
    for marginal, kind in [(False, "joint"), (True, "marginal")]:
        some = ys[: RUNS // 200]
        fits = [
            sps.fit_curve(decay, t, y, TRUTH, loss=loss, marginal=marginal, m=200) for y in some
        ]
        ratio = np.median([f.upper[1] - f.lower[1] for f in fits] / theirs[: len(fits), 2])
        print(f"{'':34}the rate's {kind} interval at n = {n} is {ratio:.1f} times as wide")
    labels = ("SPS region", "curve_fit's ellipse", "curve_fit's interval for the rate")
    for shares, label, colour, marker in zip(
        np.transpose(table), labels, sps.plot.COLOURS, "os^", strict=False
    ):
        ax.errorbar(
            SIZES,
            shares,
            2 * np.sqrt(shares * (1 - shares) / RUNS),
            color=colour,
            marker=marker,
            label=label,
        )
    ax.axhline(0.95, color="black", linestyle="--", linewidth=1)
    ax.set(title=name, xlabel="sample size n", xscale="log")
    ax.set_xticks(SIZES, map(str, SIZES))
    ax.minorticks_off()
panels[0].set_ylabel("coverage, ± 2 standard errors")
panels[0].legend(loc="lower left")
figure.savefig("curves.png", dpi=90)

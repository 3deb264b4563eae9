"""How often `fit_system`'s 95 % region holds the truth, by input and by size of initial transient.

The default start gives the region of either "rest" or "unknown". Both can be tested at the true θ
without fitting, on all runs at once. So `fit_system` is only called to see what it chooses where
the two disagree: on a few such runs, and on more if it takes rest in any of those.
"""

import dataclasses
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib import pyplot
from scipy import signal

import sps_jax as sps
from sps_jax.fitting.systems.orders import checked_orders
from sps_jax.regions.armax.model import System
from sps_jax.regions.armax.region import PolynomialRegion

jax.config.update("jax_enable_x64", True)

RUNS, ROWS, NOISE, OFFSET = int(os.environ.get("RUNS", 2000)), 200, 0.5, 20.0
IS_SMALL = RUNS <= 200  # A small run only shows that the script works.
FEW_FITS, MANY_FITS = (1, 1) if IS_SMALL else (10, 100)
SIZES = (0, 1, 2, 4, 50)  # The transient's norm in the residuals, in standard deviations.
TIME = np.arange(ROWS)
INPUTS = {
    "step": lambda rng: 1.0 * (TIME >= 30),
    "ramp": lambda rng: TIME / 100,
    "slow sine": lambda rng: np.sin(2 * np.pi * TIME / 150),
    "random": lambda rng: rng.normal(size=ROWS),
}


class Model(NamedTuple):
    """`theta` follows the intercept. The filters are (numerator, denominator)."""

    orders: dict[str, int]
    theta: list[float]
    plant: tuple[list[float], list[float]]
    noise: tuple[list[float], list[float]]
    inputs: tuple[str, ...] = tuple(INPUTS)

    @property
    def truth(self) -> np.ndarray:
        return np.r_[OFFSET * (1 + sum(self.theta[: self.orders.get("na", 0)])), self.theta]


OUTPUT_ERROR, ARMAX = {"nb": 1, "nf": 1}, {"na": 1, "nb": 1, "nc": 1}
MODELS = {
    "Output error": Model(OUTPUT_ERROR, [0.5, -0.95], ([0, 0.5], [1, -0.95]), ([1], [1])),
    "Fast pole": Model(OUTPUT_ERROR, [1, -0.5], ([0, 1], [1, -0.5]), ([1], [1]), ("random",)),
    "Integrator": Model(OUTPUT_ERROR, [0.1, -1], ([0, 0.1], [1, -1]), ([1], [1]), ("random",)),
    "ARMAX": Model(ARMAX, [-0.8, 1, 0.7], ([0, 1], [1, -0.8]), ([1, 0.7], [1, -0.8])),
    "ARMAX, C = 1 − z⁻¹": Model(
        ARMAX, [-0.5, 1, -1], ([0, 1], [1, -0.5]), ([1, -1], [1, -0.5]), ("random",)
    ),
    "Box-Jenkins": Model(
        OUTPUT_ERROR | {"nc": 1, "nd": 1},
        [1, 0.5, -0.6, -0.9],
        ([0, 1], [1, -0.9]),
        ([1, 0.5], [1, -0.6]),
    ),
}


def experiments(model: Model, kind: str, size: float) -> tuple[np.ndarray, np.ndarray]:
    """(y, u), with a row for each run. All sizes share their inputs and their noise."""
    rng = np.random.default_rng(list(INPUTS).index(kind))
    u = np.array([INPUTS[kind](rng) for _ in range(RUNS)])
    noise = signal.lfilter(*model.noise, NOISE * rng.normal(size=u.shape))
    transient = signal.lfilter([1], model.plant[1], signal.unit_impulse(ROWS))
    transient *= size * NOISE / np.linalg.norm(signal.lfilter(*model.noise[::-1], transient))
    return OFFSET + signal.lfilter(*model.plant, u) + noise + transient, u


@jax.jit
def hold_truth(systems: Any, y: jax.Array, truth: jax.Array) -> jax.Array:
    """Whether each run's region holds `truth`, with the signs of `fit_system(key=run)`."""

    def holds(arguments: tuple[jax.Array, Any, jax.Array]) -> jax.Array:
        run, system, y = arguments
        p = sps.initialize(jax.random.key(run), ROWS, m=20, q=1)
        return PolynomialRegion(p, y, system).contains(truth)

    return jax.lax.map(holds, (np.arange(RUNS), systems, y))


def default_holds_truth(model: Model, y: np.ndarray, u: np.ndarray, run: int) -> bool:
    try:
        f = sps.fit_system(y, u, **model.orders, intercept=True, key=run, m=20, search=False)
    except (RuntimeError, ValueError):  # A fit that is refused counts as a miss.
        return False
    return bool(f.region.contains(model.truth))


def coverage(model: Model, kind: str, size: float) -> tuple[float, float, float]:
    """That of "auto", "unknown" and "rest"."""
    y, u = experiments(model, kind, size)
    every_order = {"na": 0, "nc": 0, "nd": 0, "nf": 0, "delay": 1} | model.orders
    orders = checked_orders(1, intercept=True, **every_order)
    runs = [System.of(y[run], u[run][:, None], [ROWS], orders) for run in range(RUNS)]
    systems = jax.tree.map(lambda *x: np.stack(x), *runs)
    unknown, rest = (
        np.array(hold_truth(dataclasses.replace(systems, unknown_start=x), y, model.truth))
        for x in (True, False)
    )
    gains: list[int] = []
    for run in np.flatnonzero(unknown != rest)[:MANY_FITS].tolist():
        gains.append(int(default_holds_truth(model, y[run], u[run], run)) - int(unknown[run]))
        if len(gains) == FEW_FITS and not any(gains):
            break
    auto = unknown.mean() + np.mean(unknown != rest) * np.mean(gains or [0])
    return auto, unknown.mean(), rest.mean()


figure, panels = pyplot.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
print(f'Coverage in % of "auto", of "unknown" and of "rest", for transients of sizes {SIZES}')
for name, model in list(MODELS.items())[: 1 if IS_SMALL else None]:
    for kind in model.inputs:
        table = 100 * np.transpose([coverage(model, kind, size) for size in SIZES])
        cells = (" ".join(f"{x:5.1f}" for x in row) for row in table)
        print(f"{name:20}{kind:10}", " | ".join(cells), flush=True)
        for ax, row in zip(panels, table, strict=True):
            colour = sps.plot.COLOURS[list(INPUTS).index(kind)]
            label = kind if name == "Output error" else None
            ax.plot([*map(str, SIZES)], row, ".-", color=colour, linewidth=0.8, label=label)
for ax, start in zip(panels, ("auto", "unknown", "rest"), strict=True):
    ax.axhline(95, color="black", linestyle="--")
    ax.set(title=f'start="{start}"', xlabel="transient, in standard deviations of the noise")
panels[0].set_ylabel("coverage, %")
panels[0].legend()
figure.savefig("systems.png", dpi=90)

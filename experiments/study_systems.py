"""How often `fit_system`'s 95 % region holds the truth, on series that do not start at rest."""

import os

import numpy as np
from matplotlib import pyplot
from scipy import signal

import sps_jax as sps

RUNS, ROWS = int(os.environ.get("RUNS", 600)), 200
RUNS = RUNS if RUNS > 200 else 2  # A small run only shows that the script works.
# The orders; θ; and the filters of the input and of the noise, as (numerator, denominator).
MODELS = {
    "output error": ({"nb": 1, "nf": 1}, [1, -0.9], ([0, 1], [1, -0.9]), ([1], [1])),
    "ARMAX": (
        {"na": 1, "nb": 1, "nc": 1},
        [-0.8, 1, 0.7],
        ([0, 1], [1, -0.8]),
        ([1, 0.7], [1, -0.8]),
    ),
    "Box-Jenkins": (
        {"nb": 1, "nc": 1, "nd": 1, "nf": 1},
        [1, 0.5, -0.6, -0.9],
        ([0, 1], [1, -0.9]),
        ([1, 0.5], [1, -0.6]),
    ),
    "ARMAX, C = 1 - 1/q": (
        {"na": 1, "nb": 1, "nc": 1},
        [-0.5, 1, -1],
        ([0, 1], [1, -0.5]),
        ([1, -1], [1, -0.5]),
    ),
}
KINDS = ("at rest", "cut from a run", "operating point", "near the threshold")


def experiment(kind: str, plant: tuple, noise: tuple, rng: np.random.Generator) -> tuple:
    """(y, u). Near the threshold, the transient is worth about 3.3 standard deviations."""
    lead = 200 if kind in KINDS[1:3] else 0
    u, w = rng.normal(size=(2, lead + ROWS))
    u += 5 * (kind == "operating point")
    y = signal.lfilter(*plant, u) + signal.lfilter(*noise, w / 2)
    if kind == "near the threshold":
        transient = signal.lfilter([1], plant[1], signal.unit_impulse(ROWS))
        y += 3.3 / 2 * transient / np.linalg.norm(signal.lfilter(*noise[::-1], transient))
    return y[lead:], u[lead:]


def outcome(name: str, kind: str, start: str, run: int) -> tuple[bool, bool]:
    """Whether the region holds θ, and whether the start was taken as unknown."""
    orders, truth, plant, noise = MODELS[name]
    y, u = experiment(kind, plant, noise, np.random.default_rng(run))
    try:
        f = sps.fit_system(y, u, **orders, start=start, key=run, m=20, search=False)
    except RuntimeError:  # A fit that does not converge counts as a miss.
        return False, False
    return bool(f.region.contains(truth)), f.to_dict()["start"] == "unknown"


def both(name: str, kind: str, run: int) -> tuple[bool, bool, bool]:
    """Whether "auto" and "unknown" hold θ, and whether they are the same fit."""
    covered, same = outcome(name, kind, "auto", run)
    return covered, covered if same else outcome(name, kind, "unknown", run)[0], same


figure, panels = pyplot.subplots(1, 2, figsize=(11, 3.6), sharey=True, layout="constrained")
print('Coverage in %: "auto", "unknown", and how often "auto" took the start as unknown')
for name, colour in zip(MODELS, sps.plot.COLOURS, strict=False):
    # With a root on the unit circle the optimiser is slow, and so that model gets less.
    kinds, runs = (KINDS[:2], RUNS // 2) if "1/q" in name else (KINDS, RUNS)
    table = 100 * np.array([np.mean([both(name, x, run) for run in range(runs)], 0) for x in kinds])
    for kind, row in zip(kinds, table, strict=True):
        print(f"{name:20}{kind:20}", *(f"{x:6.1f}" for x in row), flush=True)
    for ax, coverage in zip(panels, table.T, strict=False):
        ax.plot(kinds, coverage, "o", color=colour, label=name)
for ax, start in zip(panels, ("auto", "unknown"), strict=True):
    ax.axhline(95, color="black", linestyle="--")
    ax.set_title(f'start="{start}"')
panels[0].set_ylabel("coverage, %")
panels[1].legend()
figure.savefig("systems.png", dpi=90)

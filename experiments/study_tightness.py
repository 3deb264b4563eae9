"""How far the published and the sharp bounds are from the true size of the interval."""

import itertools
import os

import jax
import numpy as np
from matplotlib import pyplot

import sps_jax as sps
from sps_jax.distributions import BoundedAway, Constant, Normal, Uniform

SIGMA = 3**-0.5
SIZES = np.unique(np.geomspace(10, 400, 30).round().astype(int))
RUNS = int(os.environ.get("RUNS", 20_000))
CASES = {
    "constant": (Constant(1.0), lambda **kw: sps.bounds.constant(SIGMA, **kw)),
    "bounded": (BoundedAway(0.5, 1.5), lambda **kw: sps.bounds.bounded(SIGMA, 0.5, **kw)),
    "Gaussian": (Normal(1.0), lambda **kw: sps.bounds.gaussian(SIGMA, 1.0, **kw)),
}
LEVELS = [(2, 1), (20, 1), (100, 5)]

scenarios = {name: sps.Scenario(5.0, Uniform(1.0), case[0]) for name, case in CASES.items()}
study = sps.study(jax.random.key(0), scenarios, SIZES, RUNS, levels=LEVELS)

figure, grid = pyplot.subplots(3, 3, figsize=(12, 9), sharex=True, layout="constrained")
print("Bound over simulated size at n = 400")
print(f"{'':20}{'published':>10}{'sharp':>8}{'sharp outer':>13}")
for ax, (name, (m, q)) in zip(grid.flat, itertools.product(CASES, LEVELS), strict=True):
    (regressor, published), record = CASES[name], study.record(name, m=m, q=q)
    title = f"{name}, ({m}, {q})"
    sps.plot.sweep(record, ax=ax).set_title(title)
    if ax is not grid[0, 0]:
        ax.get_legend().remove()
    inner, outer = (
        sps.bounds.unbounded(SIGMA, regressor, m=m, q=q, outer=x, sharp=True).radius(0.1, 400)
        for x in (False, True)
    )
    size, outer_size = record.sweep.deviation[-1], record.sweep.outer_width[-1] / 2
    ratio = published(m=m, q=q).radius(0.1, 400) / size
    print(f"{title:20}{ratio:10.2f}{inner / size:8.2f}{outer / outer_size:13.2f}")
figure.savefig("tightness.png", dpi=90)

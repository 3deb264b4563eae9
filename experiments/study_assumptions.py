"""Two of the paper's assumptions: pinned signs, and regressors that need not be independent."""

import os

import jax
import numpy as np
from matplotlib import pyplot

import sps_jax as sps
from sps_jax.distributions import Normal

RUNS = int(os.environ.get("RUNS", 200_000))
key = jax.random.key(0)
BLUE, RED, *_ = sps.plot.COLOURS
scenario = sps.Scenario(0.0, Normal(1.0))
figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.2), layout="constrained")

sizes = np.arange(2, 31)
for pinned, colour, marker in [(False, BLUE, "o"), (True, RED, "s")]:
    record = sps.record_sweep(key, scenario, sizes, RUNS, m=20, q=1, pinned=pinned)
    coverage, label = record.sweep.coverage, "pinned signs" if pinned else "free signs"
    errors = [coverage - record.lower.coverage, record.upper.coverage - coverage]
    left.errorbar(sizes, coverage, errors, color=colour, marker=marker, markersize=4, label=label)
    print(f"{label}: coverage", *(f"{coverage[n - 2]:.1%} at n = {n};" for n in (3, 8, 20)))
left.axhline(0.95, color="black", linestyle="--", linewidth=1, label="nominal")
left.set(xlabel="sample size n", ylabel="coverage", title="Pinned signs, m = 20, q = 1")
left.legend()


def one_shared_regressor(key: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    draws = jax.random.normal(key, (n + 1,))
    return draws[1:], jax.numpy.full(n, draws[0])


sizes, shared = np.arange(25, 401, 25), sps.Process(0.0, one_shared_regressor)
table = sps.study(key, shared, sizes, RUNS, levels=[(2, 1)], epsilon=0.5, pinned=True).columns()
strays = table["value"][table["statistic"] == "tail"]
claimed = sps.bounds.gaussian(1.0, 1.0, m=2, q=1).tail(0.5, sizes)
print(f"one shared regressor, n = 400: probability {strays[-1]:.3f}, claimed {claimed[-1]:.5f}")
right.semilogy(sizes, strays, color=BLUE, marker="o", markersize=4, label="simulated")
right.semilogy(sizes, claimed, color=RED, linestyle="--", label="Theorem 10, as stated")
right.set(xlabel="sample size n", ylabel="P(sup |θ − θ*| ≥ 0.5)")
right.set_title("Every regressor equal to one N(0, 1) draw")
right.legend()
figure.savefig("assumptions.png", dpi=100)

"""The region's size against n and d: its rate, the bound above it, and its price over t."""

import os

import jax
import numpy as np
from matplotlib import pyplot
from scipy import stats

import sps_jax as sps
from sps_jax.distributions import Design, Normal

RUNS, SIZES = int(os.environ.get("RUNS", 2000)), np.array([25, 50, 100, 200, 400, 800, 1600])
DIMENSIONS = (1, 2, 4, 8) if RUNS > 200 else (2,)


def t_width(phi: np.ndarray) -> float:
    """The 0.9 quantile of the width of the first coefficient's 95 % t interval."""
    freedom = len(phi) - phi.shape[1]
    variance = np.linalg.inv(phi.T @ phi)[0, 0] * stats.chi2.ppf(0.9, freedom) / freedom
    return 2 * stats.t.ppf(0.975, freedom) * variance**0.5


designs = {str(d): np.random.default_rng(d).normal(size=(SIZES[-1], d)) for d in DIMENSIONS}
scenarios = {d: sps.Scenario([0.0] * int(d), Normal(1.0), Design(x)) for d, x in designs.items()}
study = sps.study(jax.random.key(0), scenarios, SIZES, RUNS, levels=[(100, 5)])

figure, (size, price) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
print("The rate from n = 400 up; at n = 400, both bounds over the size, and the width over t's")
for (d, phi), colour in zip(designs.items(), sps.plot.COLOURS, strict=False):
    result = study.record(d).sweep
    deviation = result.deviation[:, 0]
    general, gaussian = (
        sps.bounds.design(1.0, phi, m=100, q=5, normal=x).radius(0.1, SIZES)[:, 0]
        for x in (False, True)
    )
    over_t = result.width[:, 0] / [t_width(phi[:n]) for n in SIZES]
    rate = np.polyfit(np.log(SIZES[4:]), np.log(deviation[4:]), 1)[0]
    ratios = (general[4] / deviation[4], gaussian[4] / deviation[4], over_t[4])
    print(f"d = {d}{rate:7.2f}", *(f"{x:6.2f}" for x in ratios))
    size.loglog(SIZES, deviation, "o-", color=colour, label=f"d = {d}")
    size.loglog(SIZES, gaussian, "--", color=colour)
    price.semilogx(SIZES, over_t, "o-", color=colour)

size.loglog(SIZES, 2.5 / SIZES**0.5, ":", color="black", label="slope −1/2")
size.set(ylabel="sup |θ − θ*|, 0.9 quantile", title="Simulated size, and the bound (dashed)")
price.set(ylabel="width over the t interval's", ylim=(0.9, 3), title="The price of a joint extent")
for ax in (size, price):
    ax.set_xlabel("sample size n")
    ax.set_xticks(SIZES, map(str, SIZES))
    ax.tick_params(axis="x", which="minor", bottom=False)
size.legend()
figure.savefig("several.png", dpi=90)

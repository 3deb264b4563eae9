"""The rate at which the tail falls with n, measured, against the q/(q + 1) of the new bound."""

import os

import jax
import numpy as np
from matplotlib import pyplot

import sps_jax as sps

EPSILON, M = 0.5, 20
RUNS = int(os.environ.get("RUNS", 20_000))
LEVELS = (1, 2, 3, 5) if RUNS >= 2000 else (2,)  # Each q is compiled apart.
SIZES = np.array([300, 700])
C = EPSILON**2 / 2
SCENARIO = sps.Scenario(0.0, sps.distributions.Normal(1.0))

jax.config.update("jax_enable_x64", True)  # The tails pass 1e-38.


def measured_rate(q: int) -> tuple[float, float]:
    """By how much a row lowers the tail's logarithm between the two sizes, and its error."""
    found = sps.tail(jax.random.key(0), SCENARIO, EPSILON, SIZES, max(RUNS, 4096), m=M, q=q)
    (first, last), rows = np.log(found.probability), SIZES[1] - SIZES[0]
    return (first - last) / rows, np.hypot(*(found.standard_error / found.probability)) / rows


def rate_of(bound: sps.bounds.Bound) -> float:
    """From sizes at which the best r has reached q."""
    tails = bound.tail(EPSILON, np.array([5000, 5100]))
    return float(np.log(tails[0] / tails[1])) / 100


print(f"Rates in units of ε²/2σ², for Gaussian noise, φ = 1, ε = {EPSILON} σ and m = {M}")
print(f"{'q':>3}{'published':>11}{'new bound':>11}{'q/(q + 1)':>11}{'measured':>18}")
rows = []
for q in LEVELS:
    published = rate_of(sps.bounds.constant(1.0, m=M, q=q)) / C
    new = rate_of(sps.bounds.large_deviation(1.0, m=M, q=q)) / C
    rate, error = (x / C for x in measured_rate(q))
    rows.append((published, new, rate, error))
    print(f"{q:3}{published:11.3f}{new:11.3f}{q / (q + 1):11.3f}{rate:10.3f} ± {error:.3f}")

published, new, rate, error = np.transpose(rows)
levels = np.linspace(1, max(LEVELS), 100)
figure, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
blue, red, _, pink, *_ = sps.plot.COLOURS
ax.plot(levels, levels / (levels + 1), color="grey", label="q/(q + 1)")
ax.plot(LEVELS, new, "s:", color=pink, markersize=9, label="large-deviation bound")
ax.errorbar(LEVELS, rate, 1.96 * error, fmt="o", color=blue, label="measured")
ax.plot(LEVELS, published, "--", color=red, label="published and sharp bounds")
ax.set(xlabel="q", ylabel="rate of decay, in units of ε²/2σ²")
ax.legend()
figure.savefig("exponent.png", dpi=90)

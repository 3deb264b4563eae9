"""Coverage and width of four 95 % intervals for one coefficient among four."""

import os

import jax
import numpy as np
from matplotlib import pyplot
from scipy import stats

import sps_jax as sps

jax.config.update("jax_enable_x64", True)
RUNS, ROWS, DRAWS = int(os.environ.get("RUNS", 4000)), 64, 399
rng = np.random.default_rng(0)
MILD, SKEWED = (np.c_[np.ones(ROWS), draw(size=(ROWS, 3))] for draw in (rng.normal, rng.lognormal))
ALONE, SHAPE = np.arange(ROWS), (RUNS, ROWS)


def clustered(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Clusters that share a level and a slope of their own, drawn afresh in each run."""
    labels = ALONE % count
    level, slope = rng.normal(size=(2, RUNS, count))[..., labels]
    return MILD, level + slope * MILD[:, 1] + rng.normal(size=SHAPE), labels


CASES = {
    "Gaussian": (MILD, rng.normal(size=SHAPE), ALONE),
    "Cauchy": (MILD, rng.standard_cauchy(SHAPE), ALONE),
    "heteroscedastic": (SKEWED, SKEWED[:, 1] * rng.normal(size=SHAPE), ALONE),
    "8 clusters": clustered(8),
    "skewed noise": (SKEWED, SKEWED[:, 1] * (rng.lognormal(size=SHAPE) - np.exp(0.5)), ALONE),
}


@jax.jit
def sps_ends(y: jax.Array, a: jax.Array, tiles: jax.Array) -> tuple[jax.Array, ...]:
    def one(key: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
        return sps.interval(sps.initialize(key, ROWS, m=1000, q=50, blocks=tiles), y, a)[:2]

    return jax.vmap(one)(jax.random.split(jax.random.key(0), len(y)), y)


def wild_bootstrap(
    weights: np.ndarray, maker: np.ndarray, groups: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """How far the restricted wild bootstrap's t test reaches below and above the estimate.

    The null that lies `shift` below the estimate has the residuals e + shift · x̃. So a draw's
    estimate and its groups' scores are linear in the shift, and the test is inverted by bisection.
    """
    signs = rng.choice([-1.0, 1.0], (DRAWS, groups.shape[1])) @ groups.T
    scores = np.einsum("gt,bt->bgt", (groups.T * weights) @ maker, signs)
    residuals, column = y @ maker, weights / (weights @ weights)
    tops = residuals @ (signs * weights).T
    fixed = np.tensordot(residuals, scores, (1, 2))
    moving = scores @ column
    squares = (fixed**2).sum(-1), (fixed * moving).sum(-1), (moving**2).sum(-1)
    error = np.linalg.norm((residuals * weights) @ groups, axis=1)
    inner, outer = np.zeros((2, len(y))), 30 * error * np.array([[1], [-1]])
    for _ in range(16):
        shift = ((inner + outer) / 2)[..., None]
        variance = squares[0] + 2 * shift * squares[1] + shift**2 * squares[2]
        drawn = (tops + shift * (signs @ (weights * column))) ** 2 / variance
        kept = (drawn >= (1 - 1e-9) * (shift / error[:, None]) ** 2).sum(-1) >= 0.05 * (DRAWS + 1)
        inner, outer = np.where(kept, shift[..., 0], inner), np.where(kept, outer, shift[..., 0])
    return -inner


def intervals(phi: np.ndarray, y: np.ndarray, labels: np.ndarray) -> dict[str, np.ndarray]:
    """Each method's (lower, upper) for the second coefficient, for each row of y."""
    weights, maker = np.linalg.pinv(phi)[1], np.eye(ROWS) - phi @ np.linalg.pinv(phi)
    groups, estimate, residuals = np.eye(labels.max() + 1)[labels], y @ weights, y @ maker
    usual = np.sqrt((residuals**2).sum(1) / (ROWS - 4) * (weights @ weights))
    left_out = np.linalg.solve(
        maker * (groups @ groups.T), residuals.T
    ).T  # HC3, or CR3 for clusters.
    robust = np.linalg.norm((left_out * weights) @ groups, axis=1)
    sides = [[0.025], [0.975]]
    wild = np.hstack([wild_bootstrap(weights, maker, groups, x) for x in np.array_split(y, 20)])
    return {
        "SPS": np.array(sps_ends(y, *sps.isolate(phi, [0, 1, 0, 0], blocks=labels))),
        "t": estimate + stats.t.ppf(sides, ROWS - 4) * usual,
        "HC3": estimate + stats.t.ppf(sides, min(ROWS - 4, groups.shape[1] - 1)) * robust,
        "wild bootstrap": estimate + wild,
    }


figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 3.8), sharey=True, layout="constrained")
print(f"Coverage in % (median width over SPS's), {RUNS:,} runs")
for row, (case, data) in enumerate(CASES.items()):
    found = intervals(*data)  # The true coefficient is 0.
    unit, cells = np.median(found["SPS"][1] - found["SPS"][0]), []
    for i, (method, (lower, upper)) in enumerate(found.items()):
        coverage, width = np.mean((lower <= 0) & (upper >= 0)), np.median(upper - lower) / unit
        style = {"color": sps.plot.COLOURS[i], "marker": "os^v"[i], "linestyle": ""}
        error = 2 * np.sqrt(coverage * (1 - coverage) / RUNS)
        left.errorbar(
            coverage, row + 0.15 * (i - 1.5), xerr=error, label=None if row else method, **style
        )
        right.plot(width, row + 0.15 * (i - 1.5), **style)
        cells.append(f"{method} {100 * coverage:.1f} ({width:.2f})")
    print(f"{case:18}", *cells, sep="  ")
left.axvline(0.95, color="black", linestyle="--", linewidth=1)
right.axvline(1, color="black", linestyle="--", linewidth=1)
left.set_yticks(range(len(CASES)), CASES)
left.invert_yaxis()
left.set_xlabel("coverage, ± 2 standard errors")
right.set_xlabel("median width over SPS's")
left.legend(loc="upper left")
figure.savefig("one_coefficient.png", dpi=90)

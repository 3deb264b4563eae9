"""Identify y[t] = a y[t-1] + b u[t-1] + noise: the SPS region against the classical ellipse."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from scipy import stats

import sps_jax as sps

jax.config.update("jax_enable_x64", True)
TRUTH, ROWS, RUNS, LEVEL = jnp.array([0.7, 1.0]), 40, 10_000, 0.9
M, Q = sps.choose_m_q(LEVEL)
QUANTILE = stats.chi2.ppf(LEVEL, 2)


def identify(key: jax.Array) -> tuple[sps.Region, sps.Ellipsoid]:
    """One experiment in open loop, whose noise is larger where the input is."""
    input_key, noise_key, sign_key = jax.random.split(key, 3)
    u = jax.random.normal(input_key, (ROWS + 1,))
    before = jnp.roll(u, 1).at[0].set(0)
    noise = 0.25 * jnp.abs(before) * jax.random.laplace(noise_key, (ROWS + 1,))
    _, y = jax.lax.scan(lambda y, x: (TRUTH[0] * y + x,) * 2, 0.0, TRUTH[1] * before + noise)
    outputs, phi = sps.arx_regressors(y, u, na=1, nb=1)
    p = sps.initialize(sign_key, ROWS, m=M, q=Q)
    region = sps.region(p, outputs, phi, instruments=sps.lagged_instruments(u, phi))
    estimate, squares, *_ = jnp.linalg.lstsq(phi, outputs)
    return region, sps.Ellipsoid(estimate, phi.T @ phi, QUANTILE * squares[0] / (ROWS - 2))


def covers(key: jax.Array) -> jax.Array:
    region, classical = identify(key)
    return jnp.stack([x.contains(TRUTH) for x in (region, region.ellipsoid(), classical)])


keys = jax.random.split(jax.random.key(0), RUNS)
exact, outer, asymptotic = np.mean(jax.jit(jax.vmap(covers))(keys).astype(float), 0)
labels = {
    "SPS region": f"SPS region: covers {exact:.1%}",
    "outer ellipse": f"outer ellipse: {outer:.1%}",
    "classical": f"classical ellipse: {asymptotic:.1%}",
}
print(*labels.values(), f"standard error {(LEVEL * (1 - LEVEL) / RUNS) ** 0.5:.1%}", sep="\n")

region, classical = jax.jit(identify)(keys[0])
ax = sps.plot.region(region, names=("a", "b"), ax=pyplot.subplots(layout="constrained")[1])
angle = np.linspace(0, 2 * np.pi, 200)
circle = classical.radius**0.5 * np.stack([np.cos(angle), np.sin(angle)])
outline = classical.center[:, None] + np.linalg.solve(np.linalg.cholesky(classical.shape).T, circle)
ax.plot(*outline, color=sps.plot.COLOURS[2], linestyle="-.", label="classical")
ax.plot(*TRUTH, "k*", label="true parameters")
handles, names = ax.get_legend_handles_labels()
ax.legend(
    handles, [labels.get(name, name) for name in names], loc="upper left", bbox_to_anchor=(1, 1)
)
ax.set_title(f"ARX system, n = {ROWS}, nominal {LEVEL:.0%}")
ax.figure.set_size_inches(8, 4.2)
ax.figure.savefig("arx.png", dpi=120)

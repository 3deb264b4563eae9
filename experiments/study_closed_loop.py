"""Identify an unstable plant under feedback: the anytime ellipsoid beside OFUL's.

OFUL's is that of Abbasi-Yadkori, Pál and Szepesvári (2011). It must be told the noise's scale and a
bound on the length of θ.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from matplotlib import pyplot

import sps_jax as sps

jax.config.update("jax_enable_x64", True)
RUNS, STEPS, SHOWN = int(os.environ.get("RUNS", 1000)), 2000, 300
THETA = np.array([1.2, 1.0])  # The next output is 1.2 y + u + noise.
RIDGE = 0.1  # OFUL's λ, near its best here.
TOLD = {"OFUL, told σ": 1.0, "OFUL, told σ/3": 1 / 3, "OFUL, told 3σ": 3.0}
NAMES = ["anytime, told nothing", *TOLD]


def oful(gram: Array, moment: Array, scale: float) -> sps.Ellipsoid:
    """At 95 %, and told the true length of θ."""
    shape = gram + RIDGE * jnp.eye(2)
    reach = scale * jnp.sqrt(jnp.log(jnp.linalg.det(shape / RIDGE)) - 2 * np.log(0.05))
    reach += RIDGE**0.5 * np.linalg.norm(THETA)
    return sps.Ellipsoid(jnp.linalg.solve(shape, moment), shape, reach**2)


@jax.jit
@jax.vmap
def run(noise: Array, dither: Array) -> tuple[Array, Array, sps.Ellipsoid]:
    """After every tenth row, each method's ellipsoid: whether it holds θ, and its half-width."""

    def plant(y: Array, draws: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        phi = jnp.array([y, -0.8 * y + draws[1]])
        y = phi @ THETA + draws[0]
        return y, (y, phi)

    def look(carry: tuple, rows: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (state, gram, moment), (y, phi) = carry, rows
        state = sps.anytime.update(state, y, phi)
        gram, moment = gram + phi.T @ phi, moment + y @ phi
        found = [sps.anytime.ellipsoid(state), *(oful(gram, moment, x) for x in TOLD.values())]
        found = jax.tree.map(lambda *x: jnp.stack(x), *found)
        holds, box = jax.vmap(lambda x: (x.contains(THETA), x.box()))(found)
        return (state, gram, moment), (holds, (box.upper - box.estimate)[:, 0], found)

    y, phi = lax.scan(plant, jnp.zeros(()), (noise, dither))[1]
    start = (sps.anytime.init(parameters=2), jnp.zeros((2, 2)), jnp.zeros(2))
    holds, half_widths, found = lax.scan(look, start, (y.reshape(-1, 10), phi.reshape(-1, 10, 2)))[
        1
    ]
    return holds, half_widths, jax.tree.map(lambda x: x[SHOWN // 10 - 1], found)


rng, sizes = np.random.default_rng(0), np.arange(10, STEPS + 1, 10)
dither, gaussian = rng.choice([-1.0, 1.0], (RUNS, STEPS)), rng.normal(size=(RUNS, STEPS))
noises = {
    "Gaussian noise": gaussian,
    "Noise that triples at row 500": gaussian * np.where(np.arange(STEPS) < 500, 1, 3),
    "Cauchy noise": rng.standard_cauchy((RUNS, STEPS)),
}
results = {title: jax.device_get(run(noise, dither)) for title, noise in noises.items()}
for title, (holds, half_widths, _) in results.items():
    print(f"{title}: the % that ever missed, and the pole's half-width at n = 50, 100 and 1,000")
    widths = np.median(half_widths[:, [4, 9, 99]], 0).T.round(3)
    for name, missed, width in zip(NAMES, 1 - holds.all(1).mean(0), widths, strict=True):
        print(f"  {name:23}{100 * missed:5.1f}  {width}")

figure, (shapes, narrowing, missing) = pyplot.subplots(1, 3, figsize=(12, 4), layout="constrained")
_, half_widths, found = results["Gaussian noise"]
circle = np.array([f(np.linspace(0, 2 * np.pi, 200)) for f in (np.cos, np.sin)])
for i, (name, colour) in enumerate(zip(NAMES, sps.plot.COLOURS, strict=False)):
    center, shape, radius = (x[0, i] for x in found)
    outline = center[:, None] + np.linalg.solve(np.linalg.cholesky(shape / radius).T, circle)
    shapes.plot(*outline, color=colour)
    narrowing.loglog(sizes, np.median(half_widths[..., i], 0), color=colour)
    holds = results["Noise that triples at row 500"][0][..., i]
    missing.plot(sizes, 100 * (1 - holds.cumprod(1).mean(0)), color=colour, label=name)
shapes.plot(*THETA, "k*")
shapes.set(title=f"One run at n = {SHOWN}; the star is θ", xlabel="pole", ylabel="gain")
narrowing.set(title="Gaussian noise", xlabel="n", ylabel="median half-width of the pole")
missing.legend(loc=(0.36, 0.55))
missing.axhline(5, color="black", linestyle=":")
missing.set(title="Noise that triples at row 500", xlabel="n", ylabel="% that have missed θ")
figure.savefig("closed_loop.png", dpi=90)

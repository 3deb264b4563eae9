"""The paper's first figure: two parabolas, the interval and the outer interval."""

import jax

import sps_jax as sps
from sps_jax.distributions import Uniform

scenario = sps.Scenario(theta=5.0, noise=Uniform(1.0))
p, y, phi = sps.draw(jax.random.key(0), scenario, 20, m=2, q=1, pinned=True)
print("interval      ", *sps.interval(p, y, phi)[:2])
print("outer interval", *sps.outer_interval(p, y, phi)[:2])
sps.plot.parabolas(p, y, phi).figure.savefig("parabolas.png", dpi=150)

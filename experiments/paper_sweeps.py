"""The paper's sweeps, and one for bounded regressors: the interval's size against its bounds."""

import jax

import sps_jax as sps
from sps_jax.distributions import BoundedAway, Constant, Normal, Uniform

regressors = {"constant": Constant(1.0), "gaussian": Normal(1.0), "bounded": BoundedAway(0.5, 1.5)}
scenarios = {name: sps.Scenario(5.0, Uniform(1.0), x) for name, x in regressors.items()}
study = sps.study(jax.random.key(0), scenarios, range(3, 401), 1000, levels=[(2, 1)], pinned=True)
study.to_csv("sweeps.csv")
for name in scenarios:
    record = study.record(name)
    print(f"{name}: deviation {record.sweep.deviation[-1]:.4f} at n = 400")
    sps.plot.sweep(record).figure.savefig(f"{name}.png", dpi=150)
    sps.plot.sweep(record, outer=True).figure.savefig(f"{name}_outer.png", dpi=150)

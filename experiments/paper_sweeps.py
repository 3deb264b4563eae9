"""The paper's sweeps, and one for bounded regressors: the interval's size against its bounds."""

import jax

import sps_jax as sps
from sps_jax.distributions import BoundedAway, Constant, Normal, Uniform

regressors = {"constant": Constant(1.0), "gaussian": Normal(1.0), "bounded": BoundedAway(0.5, 1.5)}
for name, regressor in regressors.items():
    scenario = sps.Scenario(theta=5.0, noise=Uniform(1.0), regressor=regressor)
    record = sps.record_sweep(
        jax.random.key(0), scenario, range(3, 401), 1000, m=2, q=1, pinned=True
    )
    print(f"{name}: deviation {record.sweep.deviation[-1]:.4f} at n = 400")
    sps.plot.sweep(record).figure.savefig(f"{name}.png", dpi=150)
    sps.plot.sweep(record, outer=True).figure.savefig(f"{name}_outer.png", dpi=150)
    record.to_csv(f"{name}.csv")

"""A sweep on every device of a host or, with --distributed, of a cluster."""

import sys

import jax

import sps_jax as sps

if "--distributed" in sys.argv:
    jax.distributed.initialize()

mesh = jax.make_mesh((jax.device_count(),), ("runs",), axis_types=(jax.sharding.AxisType.Auto,))
scenario = sps.Scenario(theta=5.0, noise=sps.distributions.Uniform(1.0))
record = sps.record_sweep(jax.random.key(0), scenario, range(10, 401), 10_000, m=20, q=1, mesh=mesh)
if jax.process_index() == 0:
    sps.save("cluster.npz", record)
    print(f"{mesh.size} device(s): deviation {record.sweep.deviation[-1]:.4f} at n = 400")

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import sps_jax as sps
from sps_jax import distributions as laws

from processes import last_lines, two_processes

KEY = jax.random.key(0)
SCENARIO = sps.Scenario(5.0, laws.Uniform(1.0), laws.Normal(1.0))


def run(count=1001, key=KEY, **kw):
    return sps.sweep(key, SCENARIO, [2, 9, 40], count, m=4, q=1, **kw)


def mesh_of(shape=(4,), kind=AxisType.Auto):
    return jax.make_mesh(shape, tuple("ab"[: len(shape)]), axis_types=(kind,) * len(shape))


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (1001, {"mesh": mesh_of()}),
        (1001, {"mesh": mesh_of((2, 2), AxisType.Explicit), "progress": True}),
        (1001, {"mesh": mesh_of(), "memory_budget": 2**13}),
        (3, {"mesh": mesh_of()}),
    ],
)
@pytest.mark.slow
def test_a_mesh_gives_the_one_device_result(count, options):
    np.testing.assert_array_equal(run(count, **options), run(count))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_under_set_mesh_jit_and_vmap(kind):
    expected, mesh = run(), mesh_of(kind=kind)
    with jax.set_mesh(mesh):
        batch = jax.jit(jax.vmap(lambda key: run(key=key, mesh=mesh)))(jnp.stack([KEY, KEY]))
    np.testing.assert_array_equal(np.array(batch)[:, 1], expected)


@pytest.mark.slow
def test_nothing_is_gathered():
    text = jax.jit(lambda key: run(key=key, mesh=mesh_of())).lower(KEY).compile().as_text()
    assert "all-reduce" in text
    assert "all-gather" not in text


WORKER = """
from sps_jax.distributions import Normal, Uniform
scenario = sps.Scenario(5.0, Uniform(1.0), Normal(1.0))
result = sps.sweep(jax.random.key(0), scenario, [2, 9, 40], 1001, m=4, q=1, mesh=mesh)
print("\\n" + json.dumps([x.tolist() for x in result]))
"""


@pytest.mark.slow
def test_two_processes():
    with two_processes(WORKER) as workers:
        for line in last_lines(workers):
            np.testing.assert_array_equal(json.loads(line), run())


def everything(key, y, phi):
    p = sps.initialize(key, 99, m=20, q=2, blocks=3)
    r = sps.region(p, y, phi, instruments=phi + 1)
    bound = sps.bounds.unbounded(y[0], laws.Uniform(1.0), m=20, q=2)
    return (
        run(key=key),
        run(key=key, count=10**8),
        sps.simulate(key, SCENARIO, [5], 9, m=4, q=1),
        [f(p, y, phi[:, 0]) for f in (sps.interval, sps.outer_interval, sps.interval_path)],
        sps.indicator(p, 0.0, y),
        (r.contains(phi), r.ellipsoid(), r.box()),
        (bound.tail(0.1, 99), bound.radius(0.1, 99), bound.sample_size(0.1, 0.1)),
    )


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_everything_lowers_for_accelerators(platform):
    export = jax.export.export(jax.jit(everything), platforms=[platform])
    text = export(KEY, jnp.ones(99), jnp.ones((99, 3))).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    assert "_by_network" not in text  # The CPU's schedule is not in the program.
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)

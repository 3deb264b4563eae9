"""What is too large, or of the wrong kind, is refused at once and with a remedy."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sps_jax as sps
from sps_jax.distributions import Normal

KEY, NORMAL, HALF = jax.random.key(0), sps.Scenario(0.0, Normal(1.0)), {"m": 2, "q": 1}
PROCESS = sps.Process(0.0, lambda key, n: (jax.random.normal(key, (n,)), jnp.ones(n)))


def float64_state():
    with jax.enable_x64(True):
        return sps.online.init(KEY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sps.tail(KEY, NORMAL, 1.0, [9], 10**12, **HALF), "fewer trajectories"),
        (lambda: sps.tail(KEY, NORMAL, 1.0, [9], 99, candidates=10**8, **HALF), "1,048,576"),
        (lambda: sps.tail(KEY, NORMAL, 1.0, [9], 99, m=10**9, q=1), "m must be at most"),
        (lambda: sps.simulate(KEY, NORMAL, [9], 1, m=10**8, q=1), "4 GiB.*smaller m"),
        (lambda: sps.simulate(KEY, PROCESS, [2 * 10**9], 1, **HALF), "4 GiB.*fewer rows"),
        (lambda: sps.sweep(KEY, PROCESS, [2 * 10**9], 1, **HALF), "smaller sizes"),
        (lambda: sps.online.init(KEY, m=10**9), "4 GiB.*smaller m"),
        (lambda: sps.sweep(KEY, NORMAL, range(1, 10**10), 1, **HALF), "at most 2,130,706,432"),
        (lambda: sps.sweep(KEY, NORMAL, range(1, 10**9), 1, **HALF), "at most 134,217,728 sizes"),
        (lambda: sps.sweep(KEY, NORMAL, [9], 1, memory_budget="1GB", **HALF), "number of bytes"),
        (lambda: sps.simulate(KEY, NORMAL, [9], 1, max_bytes="1GB", **HALF), "number of bytes"),
        (lambda: sps.plan(NORMAL, 1.0, delta=1e-310), "delta must be at least 1e-300"),
        (lambda: sps.online.update(float64_state(), 1.0), "x64"),
        (lambda: sps.online.interval(float64_state()), "x64"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_blocks_of_one_length_need_no_table():
    program = jax.make_jaxpr(lambda: sps.simulate(KEY, NORMAL, [10**8], 1, blocks=5, **HALF))()
    shapes = re.findall(r"[fiu]32\[([\d,]+)\]", str(program))
    assert max(math.prod(map(int, x.split(","))) for x in shapes) < 10**8 / 32


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 3, 40, 10**12])
def test_a_length_gives_the_signs_of_its_labels(length):
    def run(blocks):
        return sps.simulate(KEY, NORMAL, [33, 1500], 9, m=4, q=1, blocks=blocks)

    np.testing.assert_array_equal(run(length), run(np.arange(1500) // length))

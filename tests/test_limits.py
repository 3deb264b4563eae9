"""What is too large, or of the wrong kind, is refused at once and with a remedy."""

import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sps_jax as sps
from sps_jax.distributions import Normal
from sps_jax.simulation.job import prepare
from sps_jax.simulation.tails import estimate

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
    job = prepare(KEY, NORMAL, [10**8], 1, m=2, qs=[1], blocks=5)
    assert sum(x.size for x in jax.tree.leaves(job.inputs.blocks)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 3, 40, 10**12])
def test_a_length_gives_the_signs_of_its_labels(length):
    def run(blocks):
        return sps.simulate(KEY, NORMAL, [33, 1500], 9, m=4, q=1, blocks=blocks)

    np.testing.assert_array_equal(run(length), run(np.arange(1500) // length))


@pytest.mark.slow
def test_ctrl_c_stops_the_threads_of_tail_within_a_leg(monkeypatch, request):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    legs, compile_for_cpu = [], estimate.compile_for_cpu

    def counting(lowered):
        def run(*arguments, program=compile_for_cpu(lowered)):  # noqa: B008
            legs.append(int(arguments[-1].stop - arguments[-1].start))
            if len(legs) == 3:
                os.kill(os.getpid(), signal.SIGINT)
            return program(*arguments)

        return run

    monkeypatch.setattr(estimate, "compile_for_cpu", counting)
    with pytest.raises(KeyboardInterrupt):
        sps.tail(KEY, NORMAL, 0.01, [10**6], 4096, threads=2, **HALF)
    for thread in threading.enumerate():
        if thread.name.startswith("sps-jax"):
            thread.join()
    assert sum(legs) < 10**6 / 32 / 4  # One group alone has four times as many words.


@pytest.mark.slow
def test_short_legs_change_no_bit_of_a_tail(monkeypatch):
    expected = sps.tail(KEY, NORMAL, 0.5, [200], 4096, **HALF)
    monkeypatch.setattr(estimate, "_STEPS_IN_A_LEG", 1)
    assert sps.tail(KEY, NORMAL, 0.5, [200], 4096, **HALF)[1:3] == expected[1:3]

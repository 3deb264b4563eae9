import os
import threading

import jax
import numpy as np
import pytest

import sps_jax as sps
from sps_jax.kernels.selection import window
from sps_jax.montecarlo import memory as batches
from sps_jax.montecarlo.drivers import threaded as eager
from sps_jax.support import threads

KEY = jax.random.key(0)
SCENARIO = sps.Scenario(0.0, sps.distributions.Uniform(1.0), sps.distributions.Normal(1.0))


def run(key=KEY, **options):
    return sps.sweep(key, SCENARIO, [40, 1, 2, 3, 5, 9, 40], 30_001, m=2, q=1, **options)


@pytest.mark.portability
@pytest.mark.slow
def test_any_number_of_threads_gives_the_pure_programs_result(monkeypatch):
    expected, used = jax.jit(run)(KEY), []
    monkeypatch.setattr(batches, "usable_cores", lambda: 5)
    monkeypatch.setattr(eager, "thread_map", lambda n, _: used.append(n) or threads.thread_map(n))
    for options in [{"threads": 1}, {"threads": 3}, {"threads": 99}, {"memory_budget": 2**25}]:
        np.testing.assert_array_equal(run(**options), expected)
    assert used == [1, 3, 5, 2]

    monkeypatch.setattr(window.Window, "result", lambda _: None)  # As if the window had missed.
    np.testing.assert_array_equal(run(), expected)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity on this system")
def test_affinity_is_respected():
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(before)})
    try:
        assert threads.usable_cores() == 1
    finally:
        os.sched_setaffinity(0, before)


@pytest.mark.parametrize("budget", [2**20, 2**24, 2**29])
@pytest.mark.parametrize(("m", "count"), [(2, 10**6), (100, 2000), (1000, 10**5)])
def test_threads_share_the_budget(budget, m, count, monkeypatch):
    monkeypatch.setattr(batches, "usable_cores", lambda: 64)
    work, cpu = batches.Work(m, 1, 398, 4, None), batches.Schedule.CPU
    shares = work.shares(count, 400, np.array([count * 9 // 10]), None, budget, cpu)
    if shares is None:
        assert budget < 2**29
    else:
        held = (shares.kept + shares.block) * 3 * 398 * 4
        assert held + shares.threads * shares.chunk * work.bytes_in_a_leg <= budget


def test_an_interrupt_drops_the_waiting_tasks():
    begun, release = [], threading.Event()
    with pytest.raises(KeyboardInterrupt), threads.thread_map(2) as each:
        results = each(lambda i: (begun.append(i), release.wait(60)), range(100))
        raise KeyboardInterrupt
    release.set()
    assert results is not None
    assert len(begun) <= 2

"""The route that Python drives: its threads, its budget, and what it compiles."""

import threading
import tracemalloc

import jax
import numpy as np
import pytest

import sps_jax as sps
from sps_jax.distributions import Laplace, Normal, Uniform
from sps_jax.simulation.job import prepare
from sps_jax.simulation.runner import host, route
from sps_jax.simulation.runner.memory import Footprint, Tiling
from sps_jax.simulation.runner.programs import InLegs
from sps_jax.support import threads

KEY = jax.random.key(0)
SCENARIO = sps.Scenario(0.0, Uniform(1.0), Normal(1.0))


def run(key=KEY, **options):
    return sps.sweep(key, SCENARIO, [40, 1, 2, 3, 5, 9, 40], 30_001, m=2, q=1, **options)


@pytest.mark.slow
def test_any_number_of_threads_gives_the_pure_programs_result(monkeypatch):
    expected, used = jax.jit(run)(KEY), []
    monkeypatch.setattr(route, "usable_cores", lambda: 12)
    monkeypatch.setattr(host, "mapping", lambda n: used.append(n) or threads.mapping(n))
    for options in [{"threads": 1}, {"threads": 3}, {"threads": 99}, {"memory_budget": 2**21}]:
        np.testing.assert_allclose(run(**options), expected, rtol=1e-6)
        np.testing.assert_array_equal(run(**options), run())
    assert used[:9:3] == [1, 3, 12] and used[9] < 12


@pytest.mark.slow
def test_a_new_distribution_compiles_only_its_draw_and_a_new_q_only_its_walk(caplog):
    def compiled_for(noise, q):
        caplog.clear()
        with jax.log_compiles():
            sps.sweep(KEY, sps.Scenario(0.0, noise), [9], 20, m=3, q=q)
        lines = (x for x in caplog.messages if x.startswith("Finished jaxpr to MLIR"))
        return [name for x in lines for name in ("draw", "walk") if f"(_{name})" in x]

    assert sorted(compiled_for(Uniform(1.0), 1)) == ["draw", "walk"]
    assert compiled_for(Laplace(1.0), 1) == ["draw"]
    assert compiled_for(Laplace(2.0), 2) == ["walk"]


@pytest.mark.slow
@pytest.mark.parametrize("budget", [2**21, 2**24])
def test_many_threads_stay_within_the_budget(budget, monkeypatch):
    def sweep():
        return sps.sweep(KEY, SCENARIO, range(3, 101), 20_000, m=2, q=1, memory_budget=budget)

    monkeypatch.setattr(route, "usable_cores", lambda: 16)
    sweep()  # Compiling takes memory of its own.
    tracemalloc.start()
    try:
        sweep()
        assert budget / 50 < tracemalloc.get_traced_memory()[1] <= budget
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_a_chunk_outlives_the_memory_that_is_used_again():
    with threads.thread_pool(1) as pool:
        job = prepare(KEY, SCENARIO, [40, 1, 2, 3, 5, 9], 30_001, m=2, qs=[1])
        tiling = Tiling.of(job, Footprint.of(job), np.inf, 2**27)._replace(tiles=1)
        chunks = InLegs(job, tiling, pool, stop=np.inf)
        chunks.compile()
        (first,) = chunks(0)
        expected = first.upper.copy()
        assert (chunks(chunks.width)[0].upper != expected).any()
    np.testing.assert_array_equal(first.upper, expected)


def test_an_interrupt_drops_the_waiting_tasks_and_tells_those_that_run():
    begun, stopped, release = [], threading.Semaphore(0), threading.Event()
    both_run = threading.Barrier(3)

    def task(number):
        begun.append(number)
        both_run.wait(60)
        release.wait(60)
        try:
            threads.stop_if_abandoned()
        except threads.CancelledError:
            stopped.release()

    with pytest.raises(KeyboardInterrupt), threads.mapping(2) as on_threads:
        on_threads(task, range(100))
        both_run.wait(60)
        raise KeyboardInterrupt
    release.set()
    assert stopped.acquire(timeout=60) and stopped.acquire(timeout=60)
    assert sorted(begun) == [0, 1]

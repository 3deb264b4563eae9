"""How work is cut into threads, chunks and legs, which no argument chooses."""

import collections
import os
import signal
import threading
import tracemalloc

import jax
import numpy as np
import pytest

import sps_jax as sps
from sps_jax.distributions import Laplace, Normal, Uniform
from sps_jax.simulation.job import prepare
from sps_jax.simulation.methods import Walk
from sps_jax.simulation.runner import host, route
from sps_jax.simulation.runner.memory import Footprint, Tiling
from sps_jax.simulation.runner.programs import InLegs
from sps_jax.simulation.tails import estimate
from sps_jax.support import threads

KEY, HALF = jax.random.key(0), {"m": 2, "q": 1}
NORMAL = sps.Scenario(0.0, Normal(1.0))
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


@pytest.mark.slow
def test_long_work_goes_in_legs_that_change_nothing(monkeypatch):
    arguments = (KEY, sps.Scenario(1.0, Normal(), Normal()), [300, 5, *range(64, 200)], 150)
    expected = jax.jit(lambda: [f(*arguments, m=6, q=1) for f in (sps.sweep, sps.simulate)])()
    monkeypatch.setattr(Tiling, "of", lambda *_: Tiling(1, 32, words=2, sizes=40))
    for f, whole in zip((sps.sweep, sps.simulate), expected, strict=True):
        np.testing.assert_array_equal(f(*arguments, m=6, q=1), whole)


@pytest.mark.slow
def test_the_width_of_a_chunk_changes_no_digit(monkeypatch):
    scenario = sps.Scenario([0.0] * 5, Normal(1.0), Normal(1.0))

    def in_chunks_of(width):
        monkeypatch.setattr(Footprint, "cached_width", width)
        return np.array(sps.simulate(KEY, scenario, [40, 90], 20, m=20, q=2)[:3])

    np.testing.assert_array_equal(in_chunks_of(1), in_chunks_of(20))


@pytest.mark.slow
def test_each_device_takes_a_quarter(monkeypatch):
    taken, original = collections.defaultdict(list), Walk.chunks

    def spy(method, inputs, indices, *rest):
        def note(device, indices):
            taken[int(device)] += indices.tolist()

        jax.debug.callback(note, jax.lax.axis_index("a"), indices)
        return original(method, inputs, indices, *rest)

    monkeypatch.setattr(Walk, "chunks", spy)
    mesh = jax.make_mesh((4,), ("a",), axis_types=(jax.sharding.AxisType.Auto,))
    jax.block_until_ready(sps.sweep(KEY, SCENARIO, [2, 9, 40], 1024, m=4, q=1, mesh=mesh))
    jax.effects_barrier()
    assert [len(taken[device]) for device in range(4)] == [256] * 4
    assert sorted(j for indices in taken.values() for j in indices) == list(range(1024))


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

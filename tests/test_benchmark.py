"""The benchmark's table is complete, and its races tell a wrong answer from a right one."""

import inspect
import re

import numpy as np
import pytest

import sps_jax as sps

import benchmark
import peers
import workloads


def test_every_public_function_that_computes_has_a_workload():
    timed = set(re.findall(r"sps\.(\w+)", inspect.getsource(workloads)))
    functions = {x for x in sps.__all__ if inspect.isfunction(getattr(sps, x))}
    assert functions - timed == {"choose_m_q"}


def test_the_numpy_peers_of_one_series_give_our_ranks_and_widths():
    workloads.use_checkout(None)
    data, thetas = workloads.Inputs({"n": 2000, "m": 1000, "q": 50}), np.linspace(0.9, 1.1, 9)
    ranks = peers.numpy_ranks(data.signs, thetas, data.y, data.phi)
    np.testing.assert_array_equal(ranks, sps.rank(data.p, thetas, data.y, data.phi))
    lower, upper = peers.numpy_interval_paths(data.y, data.phi, data.m, data.q)
    ours = sps.interval(data.p, data.y, data.phi)
    # From 999 other sign vectors, a width has a relative error of about 3 %.
    assert (upper - lower)[0, -1] == pytest.approx(float(ours.upper - ours.lower), rel=0.15)


@pytest.mark.slow
def test_a_race_holds_a_peer_to_our_answer(capsys):
    workload, size = workloads.TABLE["interval"], {"n": 256}
    contestants = [benchmark.Contestant("interval", size, x) for x in ("eager", "NumPy")]
    found = benchmark.race(contestants, repeats=1, firsts=1)
    assert benchmark.report(workload, size | {"tolerance": 0.5}, found)
    assert not benchmark.report(workload, size | {"tolerance": 1e-6}, found)
    assert capsys.readouterr().out.count("DISAGREES") == 1

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import sps_jax as sps
from sps_jax import distributions as laws

from command_line import main

KEY, NORMAL = jax.random.key(0), laws.Normal(1.0)
PHI = np.random.default_rng(0).normal(size=(400, 4))


@pytest.mark.slow
def test_saving_replaying_and_plotting(tmp_path):
    scenarios = [
        sps.Scenario([1.0, 2.0], laws.Empirical([0.5, 2.0]), laws.Design(PHI[:, :2])),
        sps.Scenario([1.0, 2.0], NORMAL, (laws.Constant(1.0), NORMAL)),
        sps.Scenario(1.0, NORMAL),
    ]
    for scenario, outer in zip(scenarios, (False, True, False), strict=True):
        record = sps.record_sweep(KEY, scenario, [9, 200], 60, m=4, q=1, outer=outer)
        sps.save(tmp_path / "f", record)
        loaded = sps.load(tmp_path / "f")
        np.testing.assert_equal(loaded.columns(), record.columns())
        assert loaded.scenario == scenario and sps.replay(loaded).matches
        loaded.to_csv(tmp_path / "f.csv")
        column = pd.read_csv(tmp_path / "f.csv")["width[1]" if np.ndim(scenario.theta) else "width"]
        np.testing.assert_allclose(column, record.sweep.width.reshape(2, -1)[:, -1], rtol=1e-6)
        last = np.ravel(sps.plot.sweep(loaded))[-1].lines[-1].get_ydata()
        np.testing.assert_array_equal(last, record.sweep.deviation.reshape(2, -1)[:, -1])
    pyplot.close("all")


@pytest.mark.exhaustive
@pytest.mark.parametrize("d", [1, 4])
def test_the_design_bound_is_valid_and_tight(d):
    sizes, scenario = [8, 100, 400, 1000], sps.Scenario([0.0] * d, NORMAL, laws.Design(PHI[:, :d]))
    record = sps.record_sweep(KEY, scenario, sizes, 2000, m=100, q=5, band=0.9999)
    for normal, most in [(False, 2), (True, 1.6)]:
        radius = sps.bounds.design(1.0, PHI[:, :d], m=100, q=5, normal=normal).radius(0.1, sizes)
        assert (radius >= record.lower.deviation).all()
        assert (radius[2] <= most * record.sweep.deviation[2]).all()


@pytest.mark.slow
@pytest.mark.parametrize("normal", [False, True])
def test_the_design_bound_is_its_formula(normal, x64):
    """Against a Monte Carlo version of the proof's last step."""
    rng, bound = (
        np.random.default_rng(1),
        sps.bounds.design(2.0, PHI[:150], m=20, q=2, normal=normal),
    )
    q, factor = np.linalg.qr(np.vstack([PHI[:150], PHI[:150], PHI[:100]]))
    variance = np.linalg.norm(q.T * (q**2).sum(1) @ q, 2)
    b = np.sqrt(2 * variance * (np.log(8) + rng.exponential(size=10**6)))
    error = 2 * np.linalg.norm(np.linalg.inv(factor)[0])
    t = 7 * np.sqrt(1 - b)
    if normal:
        one_row = 2 * stats.norm.sf(np.maximum(t - np.sqrt(rng.chisquare(4, 10**6)), 0))
    else:
        one_row = np.minimum(1, stats.chi2.pdf(t**2 / 2, 7) / stats.chi2.pdf(5, 7))
    tail, expected = bound.tail(7 * error, 400)[0], min(1, 9.5 * one_row.mean())
    assert 0.98 * expected <= tail <= 1.1 * expected
    np.testing.assert_allclose(np.diag(bound.tail(bound.radius(0.1, 400), 400)), 0.1)
    n = bound.sample_size(0.5, 0.1)
    assert (np.diag(bound.tail(0.5, n)) <= 0.1).all() and (
        np.diag(bound.tail(0.5, n - 1)) > 0.1
    ).all()
    assert np.isinf(bound.radius(0.1, [2, 20])).all()


@pytest.mark.slow
def test_planning_from_a_pilot_and_from_a_file(tmp_path, capsys):
    x, y = PHI[:40, 0], PHI[:40, 0] + PHI[:40, 1]
    pilot = sps.fit(y, {"x": x}, intercept=True)
    found = sps.plan(pilot, {"x": 0.3}, m=20, trajectories=400)
    assert found.epsilon == (np.inf, 0.3) and found.published is None
    assert found.simulated < found.sharp
    sizes = [int(0.7 * found.simulated), int(1.4 * found.simulated)]
    few, many = sps.sweep(jax.random.key(1), pilot.scenario(), sizes, 400, m=20, q=1).deviation[
        :, 1
    ]
    assert many < 0.3 < few
    pd.DataFrame({"x": x, "y": y}).to_csv(tmp_path / "f", index=False)
    line = f"plan --design {tmp_path / 'f'} --x x --y y --intercept --epsilon inf 0.3 --m 20"
    assert main([*line.split(), "--trajectories", "400"]) == 0
    assert capsys.readouterr().out.strip() == repr(found)
    for epsilon, message in [
        ([1, 2, 3], "2 parameter"),
        ({"z": 1}, "'z'"),
        ([np.inf] * 2, "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            sps.plan(pilot, epsilon)

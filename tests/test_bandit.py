import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import bandit
import peers
from schedules import both_schedules

pytestmark = pytest.mark.slow
RUNS, PULLS = 12, 2000


def test_the_script_draws_its_figure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RUNS", str(RUNS))
    bandit.main()
    sps, told, _, cautious = (x.get_ydata()[-1] for x in pyplot.gcf().axes[0].lines)
    pyplot.close("all")
    assert (tmp_path / "bandit.png").exists()
    assert max(sps, told) < cautious / 3


def test_the_benchmarks_numpy_peer_plays_the_same_bandit():
    noise = np.random.default_rng(0).standard_normal((RUNS, PULLS), np.float32)
    ours = bandit.regrets(bandit.SPS, jax.random.split(jax.random.key(0), RUNS), noise)[:, -1]
    assert stats.ttest_rel(ours, peers.numpy_bandit(bandit.MEANS, noise, bandit.M)).pvalue > 1e-4


def plain_pulls(key, noise):
    """One run in a Python loop, with a list of states."""
    states = [bandit.SPS.init(x) for x in jax.random.split(key, len(bandit.MEANS))]
    indices, pulls = [bandit.SPS.index(x) for x in states], []
    for error in noise:
        arm = int(np.argmax(indices))
        states[arm] = bandit.SPS.update(states[arm], bandit.MEANS[arm] + error)
        indices[arm] = bandit.SPS.index(states[arm])
        pulls.append(arm)
    return pulls


@pytest.mark.parametrize("schedule", both_schedules())
def test_to_keep_a_state_in_hand_changes_no_pull(schedule):
    noise = np.random.default_rng(1).standard_normal((5, 301), np.float32)
    noise[1], noise[2], noise[3, 70] = 0, np.sort(noise[2])[::-1], 1e4
    keys = jax.random.split(jax.random.key(1), len(noise))
    with schedule():
        pulls = np.array([plain_pulls(*run) for run in zip(keys, noise, strict=True)])
        found = bandit.regrets_in_groups(bandit.SPS, keys, noise)
    expected = (bandit.MEANS.max() - bandit.MEANS[pulls]).cumsum(1)
    np.testing.assert_allclose(found, expected, rtol=1e-4)

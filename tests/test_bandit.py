import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import bandit
import peers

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

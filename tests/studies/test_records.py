import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import sps_jax as sps
from sps_jax import distributions as laws

VERSION_1 = Path(__file__).parent / "sweep_v1.npz"
SCENARIO = sps.Scenario(5.0, laws.TimeVarying(laws.Normal(1.0), 0.0), laws.Constant(1.0))


def record_of(seed=0, **options):
    return sps.record_sweep(
        jax.random.key(seed), SCENARIO, [2, 30], 200, m=2, q=1, pinned=True, **options
    )


def rewritten(folder, change):
    with np.load(VERSION_1) as arrays:
        contents = dict(arrays)
    header = json.loads(contents["header"].item())
    change(header, contents)
    np.savez(folder / "changed.npz", **contents | {"header": json.dumps(header)})
    return folder / "changed.npz"


@pytest.mark.exhaustive
def test_bands_hold_the_truth_as_often_as_stated():
    # At n = 2 the ends are the two observations.
    truth = optimize.brentq(lambda x: (2 * stats.norm.cdf(x) - 1) ** 2 - 0.9, 0, 9)
    records = [record_of(seed, band=0.8) for seed in range(500)]
    quantile = np.mean([r.lower.deviation[0] <= truth <= r.upper.deviation[0] for r in records])
    coverage = np.mean([r.lower.coverage[1] <= 0.5 <= r.upper.coverage[1] for r in records])
    error = 4 * (0.8 * 0.2 / 500) ** 0.5
    assert 0.8 - error < min(quantile, coverage) <= max(quantile, coverage) < 0.86 + error


@pytest.mark.slow
def test_bands_are_the_textbook_ones():
    record = record_of()
    paths = sps.simulate(record.key, SCENARIO, [2, 30], 200, m=2, q=1, pinned=True)
    widths = np.array(paths.upper - paths.lower)[:, 1]
    expected = stats.quantile_test(widths, p=0.9).confidence_interval()
    np.testing.assert_allclose([record.lower.width[1], record.upper.width[1]], expected, rtol=1e-5)
    expected = stats.binomtest(int(paths.covered[:, 1].sum()), 200).proportion_ci()
    np.testing.assert_allclose([record.lower.coverage[1], record.upper.coverage[1]], expected, 1e-6)
    assert np.isinf(record_of(delta=0.001).upper.width).all()


def test_round_trip_and_replay(tmp_path):
    record = record_of()
    sps.save(tmp_path / "run", record)
    loaded = sps.load(tmp_path / "run")
    np.testing.assert_equal(loaded.columns(), record.columns())
    assert (loaded.scenario, loaded.environment) == (SCENARIO, record.environment)
    assert sps.replay(loaded)[:2] == (True, "The rerun matches the record exactly.")


def test_a_mismatch_names_the_jax_version_only_when_it_differs():
    changed = dataclasses.replace(record_of(), key=jax.random.key(1))
    assert "JAX" not in sps.replay(changed).message
    older = dataclasses.replace(changed, environment=changed.environment | {"jax": "0.4.0"})
    matches, message, _ = sps.replay(older)
    assert not matches
    assert "JAX does not promise" in message


def test_a_custom_law_opens_without_its_code(tmp_path):
    class Mine(laws.Normal):
        pass

    sps.save(
        tmp_path / "run", dataclasses.replace(record_of(), scenario=sps.Scenario(0.0, Mine(2.0)))
    )
    assert sps.load(tmp_path / "run", laws=[Mine]).scenario.noise == Mine(2.0)
    assert sps.load(tmp_path / "run").scenario.noise.scale == 2.0
    with pytest.raises(ValueError, match=r"laws=\[Mine\]"):
        sps.replay(sps.load(tmp_path / "run"))


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, fault):
    def fail(stream, **_):
        stream.write(b"half")
        assert (tmp_path / "run").read_bytes() == b"old"  # What a kill would leave.
        raise fault

    (tmp_path / "run").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(fault):
        sps.save(tmp_path / "run", sps.load(VERSION_1))
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [b"old"]


def test_damaged_foreign_and_newer_files(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "file.npz"
    for content in (b"", b"a,b\n1,2\n", whole[:99], whole[:-9], whole[:400] + b"x" + whole[401:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            sps.load(path)
    for arrays in ({"a": [1]}, {"header": np.array([{}])}):
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match="not a sweep"):
            sps.load(path)
    with pytest.raises(ValueError, match="do not fit"):
        sps.load(rewritten(tmp_path, lambda _, arrays: arrays.update(width=np.ones(99))))
    with pytest.raises(ValueError, match=r"version 5.*Upgrade"):
        sps.load(rewritten(tmp_path, lambda header, _: header.update(version=5)))

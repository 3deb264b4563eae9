"""A damaged .npz file is refused, or gives what was saved."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import sps_jax as sps


@pytest.fixture
def record():
    """NumPy reads a member of up to 4 KiB to its end in any case, so one array is longer."""
    scenario = sps.Scenario(0.0, sps.distributions.Empirical(np.linspace(-1, 1, 3000)))
    saved = sps.load(Path(__file__).with_name("sweep_v1.npz"))
    return dataclasses.replace(saved, scenario=scenario)


def test_no_flipped_bit_changes_or_hides_an_array(record, tmp_path):
    sps.save(path := tmp_path / "f", record)
    whole, refused = path.read_bytes(), 0
    start = whole.rindex(b"\x93NUMPY")
    # The long array's headers, and the end of the list of members.
    for place in [*range(start - 60, start + 80), *range(-160, 0)]:
        damaged = bytearray(whole)
        damaged[place] ^= 16
        path.write_bytes(damaged)
        try:
            found = sps.load(path)
        except ValueError as error:
            refused += "truncated or damaged" in str(error)
        else:
            assert found.scenario == record.scenario
            np.testing.assert_equal(found.columns(), record.columns())
    assert refused > 150


def test_the_limit_on_size_spares_what_was_saved(record, tmp_path, monkeypatch):
    sps.save(tmp_path / "f", record)
    monkeypatch.setattr("sps_jax.studies.formats.MAX_BYTES", 9999)
    assert sps.load(tmp_path / "f").scenario == record.scenario
    np.savez_compressed(tmp_path / "packed.npz", zeros=np.zeros(9999))
    with pytest.raises(ValueError, match="unpacks to more than"):
        sps.load(tmp_path / "packed.npz")

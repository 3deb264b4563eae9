"""A damaged .npz file is refused, or gives what was saved."""

import dataclasses
import io

import numpy as np
import pytest

import sps_jax as sps
from sps_jax.records.archives import read_arrays

# NumPy reads a member of up to 4 KiB to its end in any case, and so compares its checksum.
ARRAYS = {"long": np.arange(1999.0), "short": np.arange(3)}


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed])
def test_no_flipped_bit_changes_or_hides_an_array(write):
    write(stream := io.BytesIO(), **ARRAYS)
    whole, refused = stream.getvalue(), 0
    for place in [*range(130), *range(-140, 0)]:  # The first headers, and the list of members.
        for bit in range(8):
            damaged = bytearray(whole)
            damaged[place] ^= 1 << bit
            try:
                found = read_arrays(io.BytesIO(damaged))
            except ValueError:
                refused += 1
            else:
                np.testing.assert_equal(found, ARRAYS)
    assert 1000 < refused < 2000


def test_a_sweep_with_a_shifted_array_is_refused(tmp_path):
    scenario = sps.Scenario(0.0, sps.distributions.Empirical(np.linspace(-1, 1, 3000)))
    record = sps.load(__file__.replace("test_archives.py", "sweep_v1.npz"))
    sps.save(path := tmp_path / "f", dataclasses.replace(record, scenario=scenario))
    damaged = bytearray(path.read_bytes())
    damaged[damaged.rindex(b"\x93NUMPY") + 8] ^= 16  # The header's length: the data start earlier.
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match=r"truncated or damaged \(Bad CRC"):
        sps.load(path)

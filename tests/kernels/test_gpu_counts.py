"""Limits on what the compiler makes of each kind of work for a GPU."""

import jax
import pytest

import sps_jax as sps
from sps_jax.kernels.selection import kth_smallest

import gpu_counts

LIMITS = {
    "paper": {"launches": 30, "written": 25, "held": 14},
    "m100": {"launches": 200, "written": 1300, "sorted": 180},
    **{f"m{m}": {"launches": 400, "written": 6600, "sorted": 180} for m in (300, 1000, 2000)},
    "record": {"launches": 200, "written": 1300},
    "vector": {"launches": 150, "written": 1090},
    "tail": {"launches": 6500, "written": 3500},
    "armax": {"launches": 500},
    "sparse": {"launches": 5000},
    "million": {"launches": 5000, "written": 54_000},
    "interval": {"launches": 15},
    "batch": {"launches": 40, "written": 400},
    "long": {"launches": 200, "written": 1000},
    "path": {"launches": 300},
    "bandit": {"launches": 31 * 2000},
    "anytime": {"launches": 199, "held": 1024},
    "curve": {"launches": 1000},
    "system": {"launches": 5000},
    "region": {"launches": 100},
}
REASON = gpu_counts.why_unavailable()


@pytest.mark.slow
@pytest.mark.skipif(REASON is not None, reason=str(REASON))
@pytest.mark.parametrize("row", LIMITS)
def test_counts_are_within_their_limits(row):
    found, limits = gpu_counts.measure(row), {"waits": 0, "held": 512} | LIMITS[row]
    assert found["launches"] > 0
    assert {name: found[name] for name in limits if found[name] > limits[name]} == {}


@pytest.mark.slow
@pytest.mark.skipif(REASON is not None, reason=str(REASON))
@pytest.mark.parametrize("card", gpu_counts.CARDS)
@pytest.mark.parametrize(
    ("q", "dtype"), [(5, "float64"), (10, "float32"), (12, "float64"), (20, "float32")]
)
def test_a_selection_compiles_whichever_axis_is_innermost(card, q, dtype):
    def start(key):
        return sps.online.init(key, m=100, q=q, dtype=dtype)

    def select(states, values):
        by_column = jax.vmap(lambda x: kth_smallest(x.astype(dtype), q), in_axes=-1)
        return jax.vmap(sps.online.interval, in_axes=-1)(states), by_column(values)

    with jax.enable_x64(dtype == "float64"):
        keys = jax.random.split(jax.random.key(0), 1024)
        states = jax.eval_shape(jax.vmap(start, out_axes=-1), keys)
        narrow = jax.ShapeDtypeStruct((2048, 64, 1024), "int8")  # XLA reads these in wide vectors.
        compiled = gpu_counts.compile_for(card, select, states, narrow)
    assert gpu_counts.count(compiled.as_text())["launches"] > 0


def test_the_counter_follows_loops():
    module = """
%fused (x: f32[2]) -> f32[2] {
  ROOT %y = f32[512,512]{1,0} negate(%x)
}

%body (x: f32[2]) -> f32[2] {
  %a = (f32[512,512]{1,0}, pred[1048576]{0}) fusion(%x), kind=kLoop, calls=%fused
  ROOT %b = f32[262144]{0} sort(%a), to_apply=%less
}

ENTRY %main (x: f32[2]) -> f32[2] {
  %c = (f32[2]) while(%x), condition=%no, body=%body, backend_config={"known_trip_count":{"n":"7"}}
  ROOT %d = (f32[2]) while(%c), condition=%no, body=%body
}
"""
    assert gpu_counts.count(module) == {"launches": 16, "waits": 1, "written": 24, "sorted": 8}

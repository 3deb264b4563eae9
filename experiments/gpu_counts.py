"""Count what XLA's compiler makes of each kind of work for an NVIDIA A100. No GPU is used.

    JAX_PLATFORMS=cpu python experiments/gpu_counts.py [ROW ...]

It needs the CUDA toolkit's ptxas, and jax-cuda13-plugin and jax-cuda13-pjrt in JAX's version.
"""

import collections
import dataclasses
import functools
import importlib.util
import re
import shutil
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

import sps_jax as sps
from sps_jax.regions.armax.model import Orders, System
from sps_jax.regions.armax.region import PolynomialRegion
from sps_jax.simulation.job import Task, prepare
from sps_jax.simulation.runner import route
from sps_jax.simulation.statistics import Wanted, basic_events

import bandit
import peers

MIB = 2**20
COLUMNS = ("launches", "waits", "written", "sorted", "held")  # The last three are in MiB.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 85 * 10**9,
    "l2_cache_size": 40 * MIB,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    **dict(zip((f"thread_dim_limit_{x}" for x in "xyz"), (1024, 1024, 64), strict=True)),
    **dict(zip((f"block_dim_limit_{x}" for x in "xyz"), (2**31 - 1, 65535, 65535), strict=True)),
}
_T4 = _A100 | {
    "core_count": 40,
    "memory_bandwidth": 320 * 10**9,
    "device_memory_size": 158 * 10**8,
    "l2_cache_size": 4 * MIB,
    "threads_per_core_limit": 1024,
    "shared_memory_per_block_optin": 64 * 1024,
    "shared_memory_per_core": 64 * 1024,
}
CARDS = {"A100": ("major: 8", _A100), "T4": ("major: 7 minor: 5", _T4)}
_INSTRUCTION = re.compile(
    r"^ +(?:ROOT )?\S+ = (?P<type>.*?) (?P<op>[a-z][\w-]*)\((?P<rest>.*)", re.M
)
_CALLED = re.compile(r"(?:calls|body|to_apply)=%?([\w.-]+)|branch_computations=\{(.*?)\}")


def why_unavailable() -> str | None:
    if not any(importlib.util.find_spec(f"jax_cuda{x}_plugin") for x in (12, 13)):
        return "JAX's CUDA plugin is not installed"
    return None if shutil.which("ptxas") else "the CUDA toolkit's ptxas is not on the PATH"


def _mebibytes(types: str) -> float:
    arrays = re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", types)  # A pred has no width, and is a byte.
    sizes = (int(bits or 8) * np.prod([*map(int, re.findall(r"\d+", x))]) for bits, x in arrays)
    return float(sum(sizes)) / 8 / MIB


def count(module: str) -> collections.Counter[str]:
    """Add up an optimised HLO module, with each loop's body as many times as it runs.

    A wait is a loop of unknown length or a branch: the host must read a value to go on.
    """
    found = re.findall(r"^(ENTRY )?%?([\w.-]+) \(.*?\{\n(.*?)^\}", module, re.M | re.S)
    bodies = {"ENTRY" if entry else name: text for entry, name, text in found}

    def total(name: str) -> collections.Counter[str]:
        sums: collections.Counter[str] = collections.Counter()
        for line in _INSTRUCTION.finditer(bodies[name]):
            op, rest = line["op"], line["rest"]
            called = [
                x.strip(" %") for pair in _CALLED.findall(rest) for x in "".join(pair).split(",")
            ]
            if op in ("fusion", "sort", "custom-call", "copy"):
                inner = bodies[called[0]] if op == "fusion" else f" {op}("
                in_place = " dynamic-update-slice(" in inner or " scatter(" in inner
                size = 0 if in_place else _mebibytes(line["type"])
                sorts = " sort(" in inner or "Sort" in rest
                sums.update(launches=1, written=size, sorted=size * sorts)
            elif op in ("while", "call", "conditional"):
                trips = re.search(r"known_trip_count\D*(\d+)", rest)
                sums.update(waits=op != "call" and not trips)
                for body in called:
                    sums.update(
                        {k: v * int(trips[1] if trips else 1) for k, v in total(body).items()}
                    )
        return sums

    return total("ENTRY")


def _sweep(trajectories: int, m: int, q: int, sizes: range = range(3, 401)) -> tuple[Any, ...]:
    scenario = sps.Scenario(5.0, sps.distributions.Uniform(1.0))
    return (lambda key: sps.sweep(key, scenario, sizes, trajectories, m=m, q=q),)


def _on_data(
    method: Callable[..., Any], n: int, m: int = 100, q: int = 5, *, d: tuple[int, ...] = ()
) -> tuple[Any, ...]:
    return lambda key, *data: method(sps.initialize(key, n, m=m, q=q), *data), (n,), (n, *d)


def _curve_members(p: sps.Perturbations, y: jax.Array, x: jax.Array) -> jax.Array:
    points = jax.numpy.resize(y, (10_000, 3))
    return sps.curve_region(p, y, lambda t: t[0] * jax.numpy.exp(-t[1] * x) + t[2]).contains(points)


def _system_members(p: sps.Perturbations, y: jax.Array, u: jax.Array) -> jax.Array:
    def simulate(t: jax.Array, noise: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda last, now: (t[0] * last + now,) * 2, 0.0, t[1] * u + noise)[1]

    def residuals(t: jax.Array, y: jax.Array) -> jax.Array:
        return y - t[0] * jax.numpy.pad(y[:-1], (1, 0)) - t[1] * u

    return sps.system_region(p, y, residuals, simulate).contains(jax.numpy.resize(y, (1000, 2)))


def _vector_sweep(key: jax.Array) -> sps.Sweep:
    normal = sps.distributions.Normal(1.0)
    return sps.sweep(
        key, sps.Scenario([0.0] * 3, normal, normal), range(24, 481, 24), 2000, m=100, q=5
    )


def _marginal_sweep(key: jax.Array) -> Any:
    normal = sps.distributions.Normal(1.0)
    scenario = sps.Scenario([0.0] * 4, normal, normal)
    return sps.sweep(key, scenario, [120], 1000, m=100, q=5, marginal=True)


def _tail(key: jax.Array) -> Any:
    scenario = sps.Scenario(0.0, sps.distributions.Normal(1.0))
    return sps.tail(key, scenario, 0.5, [345], 20_000, m=100, q=5)


def _recorded(key: jax.Array) -> Any:
    """What `record_sweep` runs on an accelerator: the quantile, and the two ranks of its band."""
    scenario = sps.Scenario(5.0, sps.distributions.Uniform(1.0))
    job = prepare(key, scenario, range(3, 401), 2000, m=100, qs=[5])
    wanted = Wanted(np.array([[1800, 1773, 1827]]), basic_events(rounds_y=False))
    return route.summarise([Task(job, wanted)], route.checked_resources())


def _polynomial_members(p: sps.Perturbations, y: jax.Array, u: jax.Array) -> jax.Array:
    """`fit_system`'s region for ARMAX, at a batch of points as its search tests them."""
    orders, zeros = Orders(False, 2, (2,), 1, 0, (0,), (1,)), np.zeros(len(y), y.dtype)
    system = System.of(zeros, zeros[:, None], [len(y)], orders)
    y, u = (jax.numpy.pad(x, (0, len(system.y) - len(x))) for x in (y, u))
    system = dataclasses.replace(system, y=y, inputs=u[None])
    return PolynomialRegion(p, y, system).contains(jax.numpy.resize(y, (96, 5)))


def _bandit(key: jax.Array, noise: jax.Array) -> jax.Array:
    return bandit.regrets(bandit.SPS, jax.random.split(key, len(noise)), noise)


def _batch(series: int, n: int) -> tuple[Any, ...]:
    one = jax.vmap(_on_data(sps.interval, n)[0])
    return lambda key, *data: one(jax.random.split(key, series), *data), (series, n), (series, n)


# A function of a key and of float32 arrays, and the arrays' shapes.
ROWS = {
    "paper": _sweep(1000, 2, 1),
    "m100": _sweep(2000, 100, 5),
    "m1000": _sweep(400, 1000, 50),
    "m300": _sweep(1333, 300, 15),
    "m2000": _sweep(200, 2000, 100),
    "sparse": _sweep(2000, 20, 1, range(5000, 100_001, 5000)),
    "million": _sweep(10**6, 2, 1),
    "record": (_recorded,),
    "vector": (_vector_sweep,),
    "marginal": (_marginal_sweep,),
    "tail": (_tail,),
    "obvious": (functools.partial(peers.obvious_jax_sweep, trajectories=2000, n=400, m=100, q=5),),
    "interval": _on_data(sps.interval, 400),
    "batch": _batch(10_000, 400),
    "long": _on_data(sps.interval, 2**20, 1000, 50),
    "path": _on_data(sps.interval_path, 10**5),
    "bandit": (_bandit, (100, 2000)),
    "anytime": (lambda _, *data: jax.vmap(sps.anytime.path)(*data), (2000, 3000), (2000, 3000)),
    "boxes": (lambda _, *data: jax.vmap(sps.anytime.path)(*data), (200, 1000), (200, 1000, 3)),
    "region": _on_data(lambda *data: sps.region(*data).box(), 400, d=(3,)),
    "curve": _on_data(_curve_members, 100, 1000, 50),
    "system": _on_data(_system_members, 300),
    "armax": _on_data(_polynomial_members, 300),
}


def compile_for(card: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function`, compiled for one of the `CARDS` and for arguments of these shapes and types."""
    capability, properties = CARDS[card]
    fields = " ".join(f"{name}: {value}" for name, value in properties.items())
    target = f'platform_name: "CUDA" device_description_str: "{card}" '
    target += f"gpu_device_info {{ cuda_compute_capability {{ {capability} }} {fields} }}"
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    where = jax.NamedSharding(jax.sharding.Mesh(np.array(topology.devices), "gpu"), jax.P())
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=where), arguments
    )
    return jax.jit(function).lower(*placed).compile()


def measure(row: str) -> dict[str, float]:
    function, *shapes = ROWS[row]
    arrays = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    compiled = compile_for("A100", function, jax.random.key(0), *arrays)
    sums = count(compiled.as_text())
    sums["held"] = compiled.memory_analysis().temp_size_in_bytes / MIB
    return {name: sums[name] for name in COLUMNS}


if __name__ == "__main__":
    if reason := why_unavailable():
        sys.exit(f"Cannot compile for a GPU: {reason}.")
    print(f"{'':10}", *(f"{name:>10}" for name in COLUMNS))
    for row in sys.argv[1:] or ROWS:
        print(f"{row:10}", *(f"{x:10,.0f}" for x in measure(row).values()), flush=True)

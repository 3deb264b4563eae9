"""Time every workload of `workloads.py` through each interface, beside its peers.

    python experiments/benchmark.py [--only WORD ...] [--repeats N] [--firsts N] [--against DIR]
    python experiments/benchmark.py --quick

Each contestant lives in a process of its own, so that its first call and its peak memory are its
own. They take turns, and the best time of each is kept: a busy machine then slows them all alike.
"""

import argparse
import contextlib
import inspect
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata, util
from typing import Any, NamedTuple

import jax
import numpy as np

import workloads
from workloads import TABLE, Size, Workload

OURS = ("eager", "jit", "vmap")
PATIENCE = 4.0  # Seconds of warm calls, after which a contestant takes no more turns.
QUICK = ("sweep, m = 2", "sweep, m = 100", "interval")

_call: Callable[[], Any]  # What this process times.
_inputs: workloads.Inputs  # They own any temporary folder.


class Contestant(NamedTuple):
    """A workload at one size. `how` is one of `OURS`, or a peer's name."""

    workload: str
    size: Size
    how: str
    checkout: str | None = None
    platform: str | None = None

    @property
    def label(self) -> str:
        return " ".join(filter(None, ["earlier" * bool(self.checkout), self.how, self.platform]))


class Timing(NamedTuple):
    """In seconds and MiB. The `answer` is the workload's typical value, which others must match."""

    first: float
    warm: float
    memory: int
    answer: float


def _timed() -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(_call())
    return time.perf_counter() - start, result


def _first_call(contestant: Contestant) -> Timing:
    global _call, _inputs
    if contestant.platform:
        jax.config.update("jax_platforms", contestant.platform)
    workloads.use_checkout(contestant.checkout)
    workload, how = TABLE[contestant.workload], contestant.how
    jax.config.update("jax_enable_x64", workload.x64)
    function = workload.peers.get(how, workload.ours)
    _inputs = workloads.Inputs(contestant.size)
    given = {name: getattr(_inputs, name) for name in inspect.signature(function).parameters}
    if how in ("jit", "vmap") or "JAX" in how:
        static = {name: x for name, x in given.items() if isinstance(x, int | range)}
        given = jax.device_put({name: x for name, x in given.items() if name not in static})

        def traced(function: Callable[..., Any] = function, **arrays: Any) -> Any:
            return function(**arrays, **static)

        function = jax.jit(jax.vmap(traced) if _inputs.batch else traced)
    jax.block_until_ready(given)
    _call = lambda: function(**given)  # noqa: E731
    seconds, result = _timed()
    with np.errstate(invalid="ignore"):
        values = np.asarray(workload.answer(result), float)
    return Timing(seconds, np.inf, 0, float(np.median(values[np.isfinite(values)])))


def _warm_call() -> tuple[float, int]:
    """Its seconds, and the process's peak memory."""
    seconds, peak = _timed()[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak >> (20 if sys.platform == "darwin" else 10)


def race(contestants: list[Contestant], repeats: int, firsts: int) -> dict[str, Timing]:
    """The best of so many `firsts`, each in a new process, and of so many warm `repeats`."""
    context, found = multiprocessing.get_context("forkserver"), {}
    context.set_forkserver_preload(["workloads"])
    for remaining in reversed(range(firsts)):
        with contextlib.ExitStack() as stack:
            pools = {
                x.label: stack.enter_context(ProcessPoolExecutor(1, context)) for x in contestants
            }
            for contestant, (label, pool) in zip(contestants, pools.items(), strict=True):
                timing = pool.submit(_first_call, contestant).result()
                found[label] = min(timing, found.get(label, timing))
            spent = dict.fromkeys(pools, 0.0)
            for label in [] if remaining else repeats * list(pools):
                if spent[label] < PATIENCE:
                    seconds, memory = pools[label].submit(_warm_call).result()
                    best = min(seconds, found[label].warm)
                    found[label] = found[label]._replace(warm=best, memory=memory)
                    spent[label] += seconds
    return found


def contestants_of(name: str, size: Size, against: str | None) -> list[Contestant]:
    workload = TABLE[name]
    interfaces = ["vmap"] if "batch" in size else workload.interfaces
    ours = [Contestant(name, size, how) for how in interfaces]
    earlier = [x._replace(checkout=against) for x in ours if against]
    optional = {"Numba": "numba", "cvxpy": "cvxpy", "statsmodels": "statsmodels"}
    installed = [x for x in workload.peers if util.find_spec(optional.get(x, "numpy"))]
    peers = [x for x in installed if x != size.get("without")]
    return ours + earlier + [Contestant(name, size, how) for how in peers]


def report(workload: Workload, size: Size, found: dict[str, Timing]) -> bool:
    """Print a race. It is true if each answer is ours, within the size's `tolerance`."""
    ours, agree = next(iter(found.values())), True
    print(
        "  "
        + ", ".join(
            f"{name} {x}" for name, x in size.items() if name not in ("tolerance", "without")
        )
    )
    for label, timing in found.items():
        tolerance = size.get("tolerance", np.inf) if label in workload.peers else workload.rounding
        is_same = abs(timing.answer - ours.answer) <= tolerance * abs(ours.answer)
        print(
            f"    {label:18}{timing.first:8.2f} s first{1e3 * timing.warm:12,.2f} ms warm"
            f"{timing.warm / ours.warm:9.2f} x{timing.memory:7,} MiB"
            + ("" if is_same else f"  DISAGREES: {timing.answer:.4g}, not {ours.answer:.4g}"),
            flush=True,
        )
        agree &= is_same
    return agree


def speed_beside_peers(workload: Workload, found: dict[str, Timing]) -> tuple[float, str] | None:
    """That of our fastest interface, as a multiple of the fastest peer's; and that peer."""
    peers = [(timing.warm, label) for label, timing in found.items() if label in workload.peers]
    if not peers:
        return None
    seconds, peer = min(peers)
    return seconds / min(timing.warm for label, timing in found.items() if label in OURS), peer


def quick() -> bool:
    """Run a few workloads on the default device and on the CPU, with the same keys."""
    agree = True
    for name in QUICK:
        print(name)
        workload, size = TABLE[name], TABLE[name].sizes[0]
        hows = ["eager", *(x for x in workload.peers if "JAX" in x)]
        on_cpu = Contestant(name, size, "eager", platform="cpu")
        found = race([*(Contestant(name, size, x) for x in hows), on_cpu], repeats=3, firsts=1)
        agree &= report(workload, size, found)
    return agree


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--only", nargs="+", default=[""], help="groups, or starts of names; a point ends one"
    )
    parser.add_argument("--sizes", nargs="+", type=int, help="places among each one's sizes")
    parser.add_argument("--repeats", type=int, default=7, help="warm calls of each")
    parser.add_argument("--firsts", type=int, default=1, help="first calls of each")
    parser.add_argument("--against", type=os.path.abspath, help="also time this other checkout")
    parser.add_argument("--quick", action="store_true", help="check this device, in under a minute")
    arguments = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The processes share a GPU.
    versions = ", ".join(f"{x} {metadata.version(x)}" for x in ("jax", "numpy", "scipy"))
    print(f"{versions}; {os.cpu_count()} cores; JAX runs on {jax.devices()[0].device_kind}")
    if arguments.quick:
        return int(not quick())

    agree, speeds, words = True, [], tuple(arguments.only)
    chosen = {
        name: x for name, x in TABLE.items() if f"{name}.".startswith(words) or x.group in words
    }
    if not chosen:
        parser.error(f"--only matches none of: {'; '.join(TABLE)}")
    for name, workload in chosen.items():
        print(name)
        for place, size in enumerate(workload.sizes):
            if arguments.sizes is None or place in arguments.sizes:
                contestants = contestants_of(name, size, arguments.against)
                found = race(contestants, arguments.repeats, arguments.firsts)
                agree &= report(workload, size, found)
                if speed := speed_beside_peers(workload, found):
                    speeds.append((*speed, name, place))
    print("\nBelow twice the fastest peer's speed, worst first")
    for speed, peer, name, place in sorted(x for x in speeds if x[0] < 2):
        print(f"  {speed:6.2f} x {peer}: {name}, at size {place}")
    return int(not agree)


if __name__ == "__main__":
    sys.exit(main())

"""Time sps-jax and its peers on the same work, on whatever device JAX finds.

    python experiments/benchmark.py [--only SECTION ...] [--repeats N] [--quick] [--against DIR]
        [--peer FILE]

Each contestant lives in a process of its own, so that its peak memory is its own. They take
turns, and the best time of each is kept: a busy machine then slows them all alike.
"""

import argparse
import contextlib
import importlib.util
import multiprocessing
import os
import platform
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import workloads as work

Job = tuple[Any, ...]  # A function of `workloads`, and its arguments.
_state: dict[str, Any] = {}


class Timing(NamedTuple):
    run: float
    compile: float
    memory: str
    answer: Any


def _prepare(job: Job) -> float:
    _state["call"], seconds = job[0](*job[1:])
    return seconds


def _run() -> float:
    start = time.perf_counter()
    _state["answer"] = _state["call"]()
    return time.perf_counter() - start


def _finish() -> tuple[str, Any]:
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> (
        20 if sys.platform == "darwin" else 10
    )
    with contextlib.suppress(OSError), open("/proc/self/status") as status:
        peak = next(int(x.split()[1]) >> 10 for x in status if x.startswith("VmHWM"))
    device = "jax" in sys.modules and sys.modules["jax"].devices()[0].memory_stats()
    memory = f"{peak:,}" + (f" + {device['peak_bytes_in_use'] >> 20:,} on device" if device else "")
    return memory, [np.asarray(x) for x in _state["answer"]]


def race(
    title: str, jobs: dict[str, Job], repeats: int, against: str | None = None
) -> dict[str, Timing]:
    """Time the jobs in turns and print a table. With `against`, as speed relative to that job."""
    with contextlib.ExitStack() as stack:
        context = multiprocessing.get_context("spawn")
        pools = {name: stack.enter_context(ProcessPoolExecutor(1, context)) for name in jobs}
        compiles = {name: pools[name].submit(_prepare, job).result() for name, job in jobs.items()}
        times: dict[str, list[float]] = {name: [] for name in jobs}
        for _ in range(repeats):
            for name, pool in pools.items():
                if sum(times[name]) < 15:
                    times[name].append(pool.submit(_run).result())
        found = {
            x: Timing(min(times[x]), compiles[x], *pools[x].submit(_finish).result()) for x in jobs
        }
    print(f"\n{title}")
    print(f"{'':38}{'run, ms':>11}{'first, s':>12}{'ratio':>9}  peak MiB")
    for name, timing in found.items():
        ratio = (
            found[against].run / timing.run
            if against
            else timing.run / next(iter(found.values())).run
        )
        figures = f"{1e3 * timing.run:11,.1f}{timing.compile:12.1f}{ratio:9.2f}"
        print(f"  {name:36}{figures}  {timing.memory}", flush=True)
    return found


def check(what: str, holds: Any) -> None:
    print(f"  {'agree' if holds else 'DISAGREE'}: {what}")
    _state["failed"] = _state.get("failed") or not holds


def sweeps(repeats: int) -> None:
    for count, m, q in [(50_000, 2, 1), (8000, 20, 1), (2000, 100, 5), (400, 1000, 50)]:
        jobs = {
            **and_earlier((work.sweep, count, m, q)),
            **and_earlier((work.sweep, count, m, q, range(3, 401), True), ", under jit"),
            "NumPy": (work.peer_sweep, "numpy", count, m, q),
        }
        if importlib.util.find_spec("numba"):
            jobs["Numba"] = (work.peer_sweep, "numba", count, m, q)
        found = race(
            f"Sweep: m = {m}, q = {q}, {count:,} trajectories, sizes 3..400", jobs, repeats, "NumPy"
        )
        ours = np.array(found.pop("sps-jax").answer)[:, [22, 97, 397]]
        # The 0.9 quantile of |N(0, 1)|, wider than any of these, has a relative error of 0.9/√k.
        errors = np.vstack([0.9 * ours[:3], np.sqrt(ours[3] * (1 - ours[3]))]) * (2 / count) ** 0.5
        worst = max(
            np.max(abs(np.array(x.answer)[:, [22, 97, 397]] - ours) / errors)
            for x in found.values()
        )
        check(f"quantiles and coverage, within {worst:.1f} standard errors", worst < 4)

    long = (work.sweep, 1000, 20, 1, range(1000, 20_001, 1000))
    jobs = and_earlier(long) | and_earlier((*long, True), ", under jit")
    title = "Sweep: m = 20, 1,000 trajectories, 20 sizes to 20,000; time relative to the first row"
    eager, *others = (x.answer for x in race(title, jobs, repeats).values())
    check("every number", all(np.allclose(eager, x, rtol=1e-4, atol=1e-7) for x in others))


def grids(repeats: int) -> None:
    jobs = {
        **and_earlier((work.grid, "loop")),
        "sps-jax, study": (work.grid, "study"),
        "sps-jax, study in a directory": (work.grid, "saved"),
        "sps-jax, study with all statistics": (work.grid, "full"),
        "NumPy": (work.peer_grid,),
    }
    title = "4 noises x 3 levels: m = 100, 2,000 trajectories, sizes 3..400, by a loop or a study"
    found = race(title, jobs, repeats, "NumPy")
    peer, ours = found.pop("NumPy"), np.array(found["sps-jax"].answer)
    for name, timing in found.items():
        print(
            f"  The first time, {name} is {peer.run / timing.compile:.1f} times as fast as NumPy."
        )
    error = 0.9 * (2 / 2000) ** 0.5
    check("deviations", np.allclose(ours[:, -1], np.array(peer.answer)[:, -1], rtol=4 * error))
    check("a study and a loop, exactly", np.array_equal(found["sps-jax, study"].answer, ours))

    for count, m, q in [(2000, 100, 5), (50_000, 2, 1)]:
        jobs = {"Scenario": (work.sweep, count, m, q), "Process": (work.process, count, m, q)}
        title = f"Sweep: m = {m}, {count:,} trajectories; time relative to the first row"
        scenario, process = (x.answer[0][-1] for x in race(title, jobs, repeats).values())
        check("deviations", np.isclose(scenario, process, rtol=4 * 0.9 * (2 / count) ** 0.5))


def and_earlier(job: Job, how: str = "") -> dict[str, Job]:
    """The job, and the same by any checkout that `--against` names."""
    folder = _state.get("against")
    earlier = {f"earlier{how}": (work.from_checkout, folder, *job)} if folder else {}
    return {f"sps-jax{how}": job} | earlier


def vectors(repeats: int) -> None:
    for d, count in [(2, 500), (3, 500), (5, 500), (10, 200), (20, 100)]:
        jobs = and_earlier((work.vector_sweep, True, count, d))
        jobs["NumPy"] = (work.vector_sweep, False, count, d)
        title = f"Sweep: d = {d}, m = 100, {count} trajectories, 20 sizes up to 480"
        found = race(title, jobs, repeats, "NumPy")
        ours, theirs = (np.array(found[x].answer)[:, -1] for x in ("sps-jax", "NumPy"))
        check("sizes at n = 480", np.allclose(ours, theirs, rtol=4 * 0.9 * (2 / count) ** 0.5))


def tails(repeats: int) -> None:
    jobs = and_earlier((work.one_size, False, 20_000, 345), ", simulate")
    jobs |= and_earlier((work.one_size, True, 20_000, 345), ", tail")
    title = "A tail of 1e-12: m = 100, n = 345, 20,000 trajectories; time relative to the first row"
    probability, error = (x.item() for x in race(title, jobs, repeats)["sps-jax, tail"].answer)
    check(
        f"{probability:.2e}, with an error of {error / probability:.0%}", error < 0.15 * probability
    )


def systems(_: int) -> None:
    for model, n in [("ARX", 1000), ("ARMAX", 1000), ("AR(9)", 300), ("Box-Jenkins", 296)]:
        jobs = and_earlier((work.system_fit, model, n))
        if model == "ARX":
            jobs["10 x rows"] = (work.system_fit, model, 10 * n)
        found = race(f"fit_system: {model}, {n:,} rows; time relative to the first row", jobs, 2)
        if "earlier" in found:
            ours, theirs = (np.diff(found[x].answer, axis=0) for x in ("sps-jax", "earlier"))
            least = (ours / theirs).min()
            check(f"widths are at least {least:.3f} of the earlier ones", least > 0.98)


def intervals(repeats: int) -> None:
    shape = (20_000, 256, 100, 5)
    jobs = and_earlier((work.intervals, *shape)) | {"NumPy": (work.numpy_intervals, *shape)}
    found = race("20,000 series of 256 rows, m = 100, q = 5", jobs, repeats, "NumPy")
    ours, theirs = (found[x].answer[1] - found[x].answer[0] for x in ("sps-jax", "NumPy"))
    check("mean width", stats.ttest_rel(ours, theirs).pvalue > 1e-4)

    shape = (1, 2**20, 1000, 50)
    jobs = and_earlier((work.intervals, *shape)) | {"NumPy": (work.numpy_intervals, *shape)}
    found = race("One series of 2^20 rows, m = 1,000, q = 50", jobs, repeats, "NumPy")
    ours, theirs = (np.ravel(found[x].answer) for x in ("sps-jax", "NumPy"))
    # An endpoint is a 0.95 quantile of 999 values, with an error of 1.6 % of the width.
    check("ends", abs(ours - theirs).max() < 4 * 2**0.5 * 0.016 * (ours[1] - ours[0]))

    jobs = {
        "sps-jax": (work.intervals, 1, 10_000, 1000, 50),
        "scipy bootstrap": (work.bootstrap, 10_000, 1000),
    }
    race("For context: 10,000 rows, 1,000 resamples", jobs, repeats, "scipy bootstrap")


def bandit(repeats: int) -> None:
    jobs: dict[str, Job] = {
        "sps-jax": (work.bandit, "groups", 2000),
        "NumPy": (work.bandit, "numpy", 2000),
        "sps-jax, 10 x pulls": (work.bandit, "groups", 20_000),
        "sps-jax, all runs in one vmap": (work.bandit, "vmap", 2000),
    }
    if hasattr(os, "sched_setaffinity"):
        jobs["sps-jax, on one core"] = (work.on_cores, 1, work.bandit, "groups", 2000)
    jobs |= and_earlier(jobs["sps-jax"])
    found = race("Bandit: 100 runs, 5 arms, 2,000 pulls, m = 1,000", jobs, repeats, "NumPy")
    ours, theirs, longer, at_once, *_ = found.values()
    print(f"  Ten times the pulls take {longer.run / ours.run:.1f} times as long.")
    check("mean regret", stats.ttest_rel(ours.answer[0], theirs.answer[0]).pvalue > 1e-4)
    check("regret in groups and at once", np.allclose(ours.answer[0], at_once.answer[0]))


def anytime(repeats: int) -> None:
    jobs = {x: (work.anytime_paths, x != "NumPy", 2000, 3000) for x in ("sps-jax", "NumPy")}
    found = race("anytime.path: 2,000 streams of 3,000 rows", jobs, repeats, "NumPy")
    ours, theirs = (np.array(x.answer)[:, :, 299:] for x in found.values())
    width = ours[1] - ours[0]
    check("endpoints from n = 300, to 0.1 % of the width", (abs(ours - theirs) < width / 1e3).all())


def regions(repeats: int) -> None:
    if importlib.util.find_spec("cvxpy"):
        jobs = {
            "sps-jax, region + ellipsoid": (work.ellipsoid, 200, 4),
            "cvxpy": (work.solver_ellipsoid, 200, 4),
        }
        found = race("Ellipsoid in float64: n = 200, d = 4, m = 100", jobs, 4 * repeats, "cvxpy")
        check(
            "radius, to 1e-6", np.isclose(*(x.answer[0] for x in found.values()), rtol=1e-6, atol=0)
        )
    race(
        "Ellipsoid in float64: n = 1,000,000, d = 10, m = 100",
        {"sps-jax": (work.ellipsoid, 10**6, 10)},
        1,
    )


def cores(repeats: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        jobs = {f"{x} core(s)": (work.on_cores, x, work.sweep, 2000, 100, 5) for x in (1, 2)}
        race("Sweep: m = 100, q = 5, 2,000 trajectories", jobs, repeats, "1 core(s)")


def cold_race(title: str, jobs: dict[str, Job]) -> None:
    """Time each job's first call in three new processes, in turns, and print the best."""
    best = dict.fromkeys(jobs, np.inf)
    for name in 3 * list(jobs):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            best[name] = min(best[name], pool.submit(_prepare, jobs[name]).result())
    print(f"\n{title}\n{'':38}{'first, s':>11}{'ours over it':>14}")
    for name, seconds in best.items():
        print(f"  {name:36}{seconds:11.2f}{best['sps-jax'] / seconds:14.2f}", flush=True)


def cold(_: int) -> None:
    for shape in [(1000, 2, 1), (2000, 100, 5)]:
        jobs = and_earlier((work.sweep, *shape)) | {"obvious JAX": (work.obvious_sweep, *shape)}
        if _state["peer"]:
            jobs["peer"] = (work.sweep_from_file, _state["peer"], *shape)
        cold_race("A first sweep: {:,} trajectories, m = {}, q = {}".format(*shape), jobs)
    jobs = and_earlier((work.grid, "study")) | {"with all statistics": (work.grid, "full")}
    cold_race("A first study of 4 noises x 3 levels", jobs)


def first_calls(_: int) -> None:
    jobs = and_earlier((work.sweep, 1000, 2, 1)) | {"obvious JAX": (work.obvious_sweep, 1000, 2, 1)}
    race("The paper's sweep", jobs, 3)
    race(
        "fit, on groups of 23 to 185 rows", {f"{x} group(s)": (work.groups, x) for x in (1, 28)}, 3
    )
    lines = ("plan --noise normal:2 --epsilon 0.5", "reproduce")
    for line in lines:
        race(f"sps-jax {line}, without and with its cache", and_earlier((work.command, line)), 3)
    race("Four edited sweeps, after a first at m = 60", and_earlier((work.edited_cell,)), 1)


def fits(repeats: int) -> None:
    jobs = {
        "marginal: n = 1,000, d = 10": (work.marginal, 1000, 10),
        "isolate: n = 100,000, d = 10": (work.tiles, 10**5, 10),
        "isolate: n = 1,000,000, d = 10": (work.tiles, 10**6, 10),
    }
    race("Fits", jobs, 2)
    jobs = {"in jax.numpy": (work.curve_fit,), "in NumPy": (work.curve_fit, True)}
    traced, host = (np.array(x.answer) for x in race("fit_curve: n = 100, d = 3", jobs, 3).values())
    check(
        "endpoints, to 3 % of the width",
        (abs(traced - host) < 0.03 * np.diff(traced, axis=0)).all(),
    )
    for m in (100, 1000):
        jobs = {"sps-jax": (work.members, True, m), "NumPy": (work.members, False, m)}
        found = race(
            f"Membership of 10,000 points: a curve of 100 rows, m = {m:,}", jobs, repeats, "NumPy"
        )
        check("every verdict", np.array_equal(*(x.answer[0] for x in found.values())))


def scaling(repeats: int) -> None:
    def sweep(*arguments: Any) -> Job:
        return (work.sweep, *arguments)

    jobs = {
        "500 trajectories, m = 100, n = 400": sweep(500, 100, 5),
        "10 x trajectories": sweep(5000, 100, 5),
        "10 x n": sweep(500, 100, 5, range(3, 4001)),
        "m = 10, q = 5": sweep(500, 10, 5),
        "m = 1,000, q = 5": sweep(500, 1000, 5),
        "m = 1,000, q = 50": sweep(500, 1000, 50),
        "m = 1,000, q = 500": sweep(500, 1000, 500),
        "m = 10,000, q = 500": sweep(500, 10_000, 500),
        "20 sizes up to n = 100,000": sweep(500, 100, 5, range(5000, 100_001, 5000)),
        "the paper's sweep": sweep(1000, 2, 1),
    }
    race("Scaling of the sweep: time relative to the first row", jobs, repeats)
    jobs = {
        "n = 100,000, m = 100": (work.intervals, 1, 10**5, 100, 5),
        "10 x n": (work.intervals, 1, 10**6, 100, 5),
        "10 x m and q": (work.intervals, 1, 10**5, 1000, 50),
    }
    race("Scaling of one interval: time relative to the first row", jobs, repeats)


def memory(_: int) -> None:
    jobs = {f"{count:,} trajectories": (work.sweep, count, 2, 1) for count in (50_000, 10**6)}
    race("Large sweeps: m = 2, sizes 3..400", jobs, 1)
    race("A study of a million trajectories: m = 20, 20 sizes", {"sps-jax": (work.large_study,)}, 1)
    race(
        "One interval: n = 10,000,000, m = 100", {"sps-jax": (work.intervals, 1, 10**7, 100, 5)}, 1
    )


def quick() -> None:
    """Run small jobs on the default device and on the CPU, with the same keys, and compare."""
    import jax

    devices = dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]])
    jobs = {
        "sweep: m = 2, 20,000 trajectories": (work.sweep, 20_000, 2, 1),
        "sweep: m = 100, 2,000 trajectories": (work.sweep, 2000, 100, 5),
        "2,000 series of 256 rows": (work.intervals, 2000, 256, 100, 5),
    }
    if len(devices) == 1:
        print("The default device is the CPU, so its answers are checked against a second run.")
    for title, job in jobs.items():
        answers = []
        for device in devices:
            with jax.default_device(device):
                seconds = _prepare(job)
                answers.append(np.array(_state["call"]()))
                best = min(_run() for _ in range(3))
            print(
                f"{title:36}{device.device_kind:>14}{1e3 * best:9.1f} ms; compile {seconds:.1f} s"
            )
        # Rounding can move a trajectory across an endpoint, and so change a coverage by its share.
        slack = np.where(np.arange(len(answers[0])) == 3, 2 / job[1], 1e-6)[:, None]
        same = np.isclose(answers[0], np.array(_state["answer"]), rtol=1e-4, atol=slack)
        check("every number, to rounding", same.all())


def main() -> int:
    sections = {
        f.__name__: f
        for f in (
            sweeps,
            grids,
            vectors,
            tails,
            cores,
            cold,
            first_calls,
            intervals,
            bandit,
            anytime,
            regions,
            fits,
            systems,
            scaling,
            memory,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--quick", action="store_true", help="check this device, in under a minute")
    parser.add_argument("--against", type=os.path.abspath, help="also time this other checkout")
    parser.add_argument("--peer", help="a file with another sweep, for the section cold")
    arguments = parser.parse_args()
    _state.update(against=arguments.against, peer=arguments.peer)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The processes share a GPU.
    import jax

    packages = [
        x for x in ("jax", "numpy", "scipy", "numba", "cvxpy") if importlib.util.find_spec(x)
    ]
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(x.split(":")[1].strip() for x in lines if x.startswith("model name"))
    print(
        f"Python {platform.python_version()}",
        *(f"{x} {metadata.version(x)}" for x in packages),
        sep=", ",
    )
    print(f"{processor}, {os.cpu_count()} cores; JAX runs on {jax.devices()[0].device_kind}")
    if arguments.quick:
        quick()
    for name in [] if arguments.quick else arguments.only:
        sections[name](arguments.repeats)
    return int(bool(_state.get("failed")))


if __name__ == "__main__":
    sys.exit(main())

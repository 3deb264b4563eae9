"""The table that `benchmark.py` times: every public name that computes, and what else does its job.

A workload's functions name their arguments, which come from the size or from `Inputs`.
"""

import functools
import importlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import peers

Size = dict[str, Any]
ARMS = np.arange(5, dtype=np.float32) / 5  # The means in `bandit.py`.
sps: Any = None  # The package of the checkout that is being timed.


def use_checkout(folder: str | None) -> None:
    """Import the package from this folder, or else as usual. A first call leaves that out."""
    global sps
    if folder:
        sys.path.insert(0, folder)
        os.environ["PYTHONPATH"] = folder
    sps = importlib.import_module("sps_jax")
    for name in sps.__all__:
        getattr(sps, name)


class Workload(NamedTuple):
    """One row of the table.

    Attributes:
        sizes: A small one, a large one, and any others. One with a `batch` runs under `vmap`. One
            with a `tolerance` holds the peers' answers to ours, as a share of ours, and one
            may do `without` a peer.
        answer: The values, from a result, whose median is compared. By default they are widths.
        rounding: How far our own interfaces and checkouts may differ in that.
    """

    group: str
    ours: Callable[..., Any]
    sizes: list[Size]
    peers: dict[str, Callable[..., Any]] = {}  # noqa: RUF012
    answer: Callable[[Any], Any] = lambda ends: np.subtract(ends[1], ends[0])
    interfaces: tuple[str, ...] = ("eager", "jit")
    rounding: float = 1e-3
    x64: bool = False


class Inputs:
    """Seeded data for a size, which is made only if a function asks for it."""

    batch, n, d, m, q, step = 0, 400, 3, 100, 5, 1

    def __init__(self, size: Size) -> None:
        vars(self).update(size)
        self.shape = (self.batch, self.n) if self.batch else (self.n,)

    def normal(self, seed: int, *columns: int) -> np.ndarray:
        dtype = np.float64 if jax.config.jax_enable_x64 else np.float32
        return np.random.default_rng(seed).standard_normal((*self.shape, *columns), dtype)

    sizes = property(lambda x: range(3 if x.step == 1 else x.step, x.n + 1, x.step))
    key = property(lambda x: jax.random.split(jax.random.key(0), x.shape[:-1]))
    signs = property(lambda x: np.array(x.p.signs, float))
    noise = property(lambda x: x.normal(0))
    phi = property(lambda x: x.normal(1))
    y = property(lambda x: x.phi + x.noise)
    columns = property(lambda x: x.normal(2, x.d))
    response = property(lambda x: x.columns.sum(-1) + x.noise)
    frame = property(lambda x: dict(zip("yabc", [x.response, *x.columns.T], strict=True)))
    t = property(lambda x: np.linspace(0, 5, x.n))
    curve = property(lambda x: decay(x.t, 3, 1, 1) + x.noise / 5)
    thetas = property(lambda x: np.random.default_rng(3).normal([3, 1, 1], 0.05, (x.points, 3)))
    output = property(lambda x: peers.simulate_arx(x.phi, x.noise))
    uniform = property(lambda x: sps.Scenario(5.0, sps.distributions.Uniform(1.0)))
    gaussian = property(lambda x: sps.Scenario([0.0] * x.d, *[sps.distributions.Normal(1.0)] * 2))
    folder = functools.cached_property(lambda x: tempfile.TemporaryDirectory())

    @property
    def p(self) -> Any:
        initialize = functools.partial(sps.initialize, n=self.n, m=self.m, q=self.q)
        return (jax.vmap(initialize) if self.batch else initialize)(self.key)

    @property
    def record(self) -> Any:
        return sps.record_sweep(self.key, self.uniform, self.sizes, 1000, m=20, q=1)

    @property
    def finished(self) -> str:
        """The folder of a study."""
        folder = self.folder.name
        sps.study(self.key, self.uniform, self.sizes, 100, levels=[(20, 1)], directory=folder)
        return folder

    @property
    def noises(self) -> dict[str, Any]:
        laws = sps.distributions
        noises = [laws.Uniform(1.0), laws.Normal(1.0), laws.Laplace(1.0), laws.StudentT(3.0)]
        return {type(x).__name__: sps.Scenario(5.0, x) for x in noises}

    @property
    def shell(self) -> Callable[[str], bytes]:
        """Runs a command beside `data.csv` and `run.npz`. The first has an empty cache."""
        folder = Path(self.folder.name)
        table = np.column_stack([self.y, self.phi])
        np.savetxt(folder / "data.csv", table, "%.6g", ",", header="y,x", comments="")
        sps.save(folder / "run.npz", self.record)
        environment = os.environ | {"XDG_CACHE_HOME": str(folder)}

        def run(line: str) -> bytes:
            words = [sys.executable, "-m", "sps_jax", *line.split()]
            options = {"cwd": self.folder.name, "env": environment, "stderr": subprocess.DEVNULL}
            return subprocess.check_output(words, **options)

        return run


# What a user would write around the library.


def decay(t: Any, size: Any, rate: Any, level: Any) -> Any:
    return size * t.__array_namespace__().exp(-rate * t) + level


def numpy_decay(t: Any, size: Any, rate: Any, level: Any) -> Any:
    return size * np.exp(-rate * t) + level


def uniform_rows(key: Any, n: int) -> tuple[Any, ...]:
    return 5 + jax.random.uniform(key, (n,), minval=-1, maxval=1), jnp.ones(n)


def instrumented_rows(key: Any, n: int) -> tuple[Any, ...]:
    instrument, noise = jax.random.normal(key, (2, n))
    return noise, instrument + noise / 2, instrument


def z_interval(key: Any, y: Any, phi: Any, n: Any) -> tuple[Any, Any]:
    mean = y.sum() / n
    reach = 1.96 * jnp.linalg.norm(y - mean * phi) / n
    return mean - reach, mean + reach


def arx_residuals(theta: Any, y: Any) -> Any:
    return y - theta[0] / 6 * jnp.pad(y[:-1], (1, 0))


def arx_outputs(theta: Any, noise: Any) -> Any:
    return jax.lax.scan(lambda last, w: (theta[0] / 6 * last + w,) * 2, 0.0, noise)[1]


def ends(fit: Any) -> tuple[Any, Any]:
    return fit.lower, fit.upper


def row_by_row(stream: Any, state: Any, y: Any) -> Any:
    """The manual's loop; under `jit`, its `scan`."""
    if isinstance(y, jax.core.Tracer):
        state, _ = jax.lax.scan(lambda state, row: (stream.update(state, row), None), state, y)
        return stream.interval(state)
    return stream.interval(functools.reduce(stream.update, y, state))


def grid(key: Any, noises: Any, count: int, **options: Any) -> Any:
    levels = [(100, q) for q in (1, 5, 10)]
    found = sps.study(key, noises, range(3, 401), count, levels=levels, pinned=True, **options)
    return [found.record("Uniform", q=10).sweep.deviation]


def saved(folder: Any, record: Any) -> Any:
    sps.save(path := Path(folder.name, "run.npz"), record)
    return sps.load(path).sweep[1:]


def bandit(key: Any, pulls: Any) -> Any:
    experiment = importlib.import_module("bandit")
    return [experiment.regrets(experiment.SPS, key, pulls)[:, -1]]


# The kinds of row.


def first(result: Any) -> Any:
    return result[0]


def only_eager(*fields: Any, **options: Any) -> Workload:
    return Workload(*fields, interfaces=("eager",), **options)


def counts(small: int, large: int, **rest: Any) -> list[Size]:
    """Of trajectories. A quantile's relative error is about 1/√count."""
    return [{"count": small, **rest}, {"count": large, "tolerance": 5 / large**0.5, **rest}]


def rows(small: int, large: int, tolerance: float = 0.25, **rest: Any) -> list[Size]:
    """Widths from other signs, or by another method, agree only roughly."""
    return [{"n": small, **rest}, {"n": large, "tolerance": tolerance, **rest}]


def scalar_sweep(m: int, q: int, small: int, large: int) -> Workload:
    few, many = counts(small, large, m=m, q=q)
    return Workload(
        "sweeps",
        lambda key, uniform, sizes, count, m, q: sps.sweep(
            key, uniform, sizes, count, m=m, q=q, pinned=True
        )[1:],
        [few | {"without": "Numba"}, many | {"without": "obvious JAX"}],
        {
            "NumPy": lambda count, n, m, q: peers.numpy_sweep(count, n, m, q),
            "Numba": lambda count, n, m, q: peers.numba_sweep(count, n, m, q),
            "obvious JAX": lambda key, count, n, m, q: peers.obvious_jax_sweep(key, count, n, m, q),
        },
        first,
    )


def other_sweep(call: Callable[..., Any], sizes: list[Size], **peer: Any) -> Workload:
    return Workload("kinds", call, sizes, peer, lambda found: getattr(found, "deviation", found[0]))


def vector_sweep(d: int, large: int) -> Workload:
    return other_sweep(
        lambda key, gaussian, sizes, count: sps.sweep(key, gaussian, sizes, count, m=100, q=5),
        counts(large // 100, large, d=d, n=480, step=24),
        NumPy=lambda count, sizes, d: peers.numpy_vector_sweep(count, sizes, d, 100, 5),
    )


def a_fit(call: Callable[..., Any], sizes: list[Size], **peer: Any) -> Workload:
    return only_eager("fits", call, sizes, peer, rounding=0.15, x64=True)


def command(line: str, sizes: list[Size]) -> Workload:
    return only_eager(
        "commands", lambda shell: shell(line), sizes, answer=lambda out: [len(out) > 0]
    )


ONE: list[Size] = [{}]
INTERVAL_PEER = {"NumPy": lambda y, phi, m, q: peers.numpy_intervals(y, phi, m, q)}
SERIES = [*rows(128, 2**20), {"n": 256, "batch": 20_000, "tolerance": 0.01}]

TABLE = {
    "sweep, m = 2": scalar_sweep(2, 1, 1000, 50_000),
    "sweep, m = 20": scalar_sweep(20, 1, 80, 8000),
    "sweep, m = 100": scalar_sweep(100, 5, 20, 2000),
    "sweep, m = 1,000": scalar_sweep(1000, 50, 4, 400),
    "sweep, long series": other_sweep(
        lambda key, uniform, sizes, count: sps.sweep(key, uniform, sizes, count, m=20, q=1),
        counts(10, 1000, n=20_000, step=1000),
    )._replace(group="sweeps"),
    "sweep, a Process": other_sweep(
        lambda key, sizes, count: sps.sweep(
            key, sps.Process(5.0, uniform_rows), sizes, count, m=20, q=1, pinned=True
        ),
        counts(80, 8000),
        NumPy=lambda count, n: peers.numpy_sweep(count, n, 20, 1),
    ),
    "sweep, blocks": other_sweep(
        lambda key, uniform, sizes, count: sps.sweep(
            key, uniform, sizes, count, m=20, q=1, blocks=3
        ),
        counts(80, 8000),
    ),
    "sweep, instruments": other_sweep(
        lambda key, sizes, count: sps.sweep(
            key, sps.Process(0.0, instrumented_rows), sizes, count, m=20, q=1
        ),
        counts(30, 3000, n=300, step=60),
    ),
    "sweep, d = 3": vector_sweep(3, 500),
    "sweep, d = 10": vector_sweep(10, 200),
    "sweep, marginal": other_sweep(
        lambda key, gaussian, n, count: sps.sweep(
            key, gaussian, [n], count, m=100, q=5, marginal=True
        ),
        counts(10, 1000, d=4, n=120),
    ),
    "simulate": Workload(
        "kinds",
        lambda key, uniform, sizes, count: sps.simulate(key, uniform, sizes, count, m=20, q=1),
        counts(80, 8000),
    ),
    "simulate, a rival": Workload(
        "kinds",
        lambda key, uniform, sizes, count: sps.simulate(
            key, uniform, sizes, count, rival=z_interval
        ),
        counts(100, 10_000, step=40),
    ),
    "draw": Workload(
        "kinds",
        lambda key, uniform, n: sps.draw(key, uniform, n, m=100, q=5),
        rows(300, 3_000_000),
        answer=lambda drawn: drawn[1],
    ),
    "tail": Workload(
        "kinds",
        lambda key, uniform, count: sps.tail(key, uniform, 0.3, [300], count, m=100, q=5),
        counts(2000, 200_000),
        answer=lambda found: found.probability,
        rounding=0.3,
    ),
    "study, 12 cells": only_eager(
        "studies",
        lambda key, noises, count: grid(key, noises, count),
        counts(20, 2000),
        {"NumPy": lambda count: [peers.numpy_sweep(count, 400, 100, q) for q in 4 * (1, 5, 10)][2]},
        first,
    ),
    "study, in a directory": only_eager(
        "studies",
        lambda key, noises, count, folder: grid(
            key, noises, count, directory=tempfile.mkdtemp(dir=folder.name)
        ),
        counts(20, 2000),
        answer=first,
    ),
    "record_sweep": only_eager(
        "studies",
        lambda key, uniform, sizes, count: sps.record_sweep(
            key, uniform, sizes, count, m=20, q=1
        ).sweep[1:],
        counts(10_000, 1_000_000, step=20),
        answer=first,
    ),
    "save and load": only_eager("studies", saved, rows(100, 10_000), answer=first),
    "load_study": only_eager(
        "studies",
        lambda finished: [sps.load_study(finished).columns()["value"]],
        rows(100, 10_000),
        answer=first,
    ),
    "replay": only_eager(
        "studies", lambda record: [sps.replay(record).matches], rows(100, 10_000), answer=first
    ),
    "plan": only_eager(
        "studies",
        lambda uniform, accuracy: [sps.plan(uniform, epsilon=accuracy).simulated],
        [{"accuracy": 0.3}, {"accuracy": 0.03}],
        answer=first,
        rounding=0.05,
    ),
    "bounds": Workload(
        "bounds",
        lambda phi: [sps.bounds.constant(1 + phi**2, m=100, q=5, sharp=True).radius(0.1, 1000)],
        rows(10, 100_000),
        answer=first,
    ),
    "bounds.design": Workload(
        "bounds",
        lambda columns: [sps.bounds.design(1.0, columns, m=100, q=5).radius(delta=0.1)],
        rows(1000, 100_000),
        answer=first,
    ),
    "interval": Workload(
        "intervals",
        lambda key, y, phi, n: sps.interval(sps.initialize(key, n, m=100, q=5), y, phi),
        SERIES,
        INTERVAL_PEER,
    ),
    "outer_interval": Workload(
        "intervals",
        lambda key, y, phi, n: sps.outer_interval(sps.initialize(key, n, m=100, q=5), y, phi),
        [{"n": 128}, {"n": 2**20, "tolerance": 0.25}],
        INTERVAL_PEER,
    ),
    "rank and indicator": Workload(
        "intervals",
        lambda p, thetas, y, phi: [sps.rank(p, thetas[:, 1], y, phi), sps.indicator(p, 1, y, phi)],
        [{"n": 100, "points": 10}, {"n": 1000, "points": 1000, "tolerance": 0.01}],
        {"NumPy": lambda signs, thetas, y, phi: [peers.numpy_ranks(signs, thetas[:, 1], y, phi)]},
        first,
        rounding=0.01,
    ),
    "interval_path": Workload(
        "intervals",
        lambda p, y, phi: sps.interval_path(p, y, phi),
        [*rows(500, 80_000), {"n": 300, "batch": 300, "tolerance": 0.05}],
        {"NumPy": lambda y, phi, m, q: peers.numpy_interval_paths(y, phi, m, q)},
    ),
    "online.update, by rows": Workload(
        "streams",
        lambda key, y: row_by_row(sps.online, sps.online.init(key, m=100, q=5), y),
        rows(30, 3000),
    ),
    "anytime.update, by rows": Workload(
        "streams",
        lambda y: row_by_row(sps.anytime, sps.anytime.init(), y),
        rows(30, 3000),
        rounding=0.03,
    ),
    "anytime.path": Workload(
        "streams",
        lambda y, phi: sps.anytime.path(y, phi),
        [*rows(500, 700_000, 0.01), {"n": 3000, "batch": 2000, "tolerance": 0.01}],
        {"NumPy": lambda y, phi: peers.numpy_anytime_paths(*np.atleast_2d(y, phi))},
        rounding=0.03,
    ),
    "anytime.path, d = 3": Workload(
        "streams",
        lambda response, columns: sps.anytime.path(response, columns),
        [*rows(500, 50_000, 0.01), {"n": 1000, "batch": 200, "tolerance": 0.01}],
        {"NumPy": lambda response, columns: peers.numpy_anytime_boxes(response, columns)},
    ),
    "anytime.ellipsoid": Workload(
        "streams",
        lambda response, columns, d: sps.anytime.ellipsoid(
            sps.anytime.update(sps.anytime.init(parameters=d), response, columns)
        ).box(),
        rows(1000, 100_000),
    ),
    "bandit": only_eager(
        "streams",
        lambda key, runs, noise: bandit(jax.random.split(key, runs), noise.reshape(runs, -1)),
        [{"runs": 4, "n": 2000}, {"runs": 100, "n": 200_000, "tolerance": 0.1}],
        {"NumPy": lambda runs, noise: [peers.numpy_bandit(ARMS, noise.reshape(runs, -1), 1000)]},
        first,
        rounding=0.05,
    ),
    "region and box": Workload(
        "regions",
        lambda p, response, columns: sps.region(p, response, columns).box(),
        [*rows(200, 200_000), {"n": 200, "batch": 500}],
    ),
    "region and ellipsoid": Workload(
        "regions",
        lambda p, response, columns: [sps.region(p, response, columns).ellipsoid().radius],
        [{"n": 200, "d": 4, "tolerance": 1e-6}, {"n": 10**6, "d": 10, "without": "cvxpy"}],
        {
            "cvxpy": lambda signs, response, columns: peers.solver_radius(
                signs, 5, response, columns
            )
        },
        first,
        x64=True,
    ),
    "curve_region": Workload(
        "regions",
        lambda p, t, curve, thetas: sps.curve_region(
            p, curve, lambda theta: decay(jnp.asarray(t), *theta)
        ).contains(thetas),
        [{"n": 100, "points": x, "tolerance": 0} for x in (100, 10_000)],
        {"NumPy": lambda signs, t, curve, thetas: peers.numpy_members(signs, 5, t, curve, thetas)},
        lambda inside: [np.sum(inside)],
        x64=True,
    ),
    "system_region": Workload(
        "regions",
        lambda p, y, thetas: sps.system_region(p, y, arx_residuals, arx_outputs).contains(
            thetas[:, :1] - 3
        ),
        [{"n": 300, "points": 10}, {"n": 300, "points": 1000}],
        answer=lambda inside: [np.sum(inside)],
    ),
    "regressors": Workload(
        "regions",
        lambda output, phi, columns: [
            sps.arx_regressors(output, phi, na=2, nb=2),
            sps.fir_regressors(output, phi, nb=4),
            sps.lagged_instruments(phi, columns),
        ],
        rows(1000, 1_000_000),
        answer=lambda found: np.abs(jax.tree.leaves(found)[0]),
    ),
    "fit": a_fit(
        lambda response, columns: ends(sps.fit(response, columns)),
        rows(100, 100_000, 0.5),
        statsmodels=lambda response, columns: peers.t_intervals(response, columns),
    ),
    "fit, a formula": a_fit(
        lambda frame: ends(sps.fit("y ~ a + b + c", frame)),
        rows(100, 100_000, 0.5),
        statsmodels=lambda frame: peers.t_intervals_of_formula("y ~ a + b + c", frame),
    ),
    "fit, marginal": a_fit(
        lambda response, columns: ends(sps.fit(response, columns, marginal=True)),
        rows(100, 10_000, d=5),
        statsmodels=lambda response, columns: peers.t_intervals(response, columns),
    ),
    "fit, medians": a_fit(
        lambda response, columns: ends(sps.fit(response, columns, loss="absolute")),
        [{"n": 50, "d": 2}, {"n": 1000, "d": 5}],
        statsmodels=lambda response, columns: peers.median_intervals(response, columns),
    ),
    "isolate": a_fit(
        lambda columns: sps.isolate(columns, np.eye(10)[0]), rows(1000, 100_000, d=10)
    )._replace(answer=lambda found: np.abs(found[0]), rounding=np.inf),
    "fit_curve": a_fit(
        lambda t, curve: ends(sps.fit_curve(decay, t, curve, [1, 1, 1])),
        rows(100, 10_000, 0.5),
        SciPy=lambda t, curve: peers.linearised_intervals(numpy_decay, t, curve),
    ),
    "fit_curve, in NumPy": a_fit(
        lambda t, curve: ends(sps.fit_curve(numpy_decay, t, curve, [1, 1, 1])), [{"n": 100}]
    ),
    "fit_system, ARX": a_fit(
        lambda output, phi: ends(sps.fit_system(output, phi, na=2, nb=2)), rows(1000, 10_000)
    ),
    "fit_system, ARMAX": a_fit(
        lambda output, phi: ends(sps.fit_system(output, phi, na=2, nb=2, nc=1)), [{"n": 1000}]
    ),
    "sps-jax fit": command("fit data.csv --y y --x x", rows(100, 100_000)),
    "sps-jax sweep": command("sweep --noise uniform:1 --m 20 --q 1 --sizes 10:400", ONE),
    "sps-jax replay": command("replay run.npz", ONE),
    "sps-jax plan": command("plan --noise normal:2 --epsilon 0.5", ONE),
    "sps-jax reproduce": command("reproduce", ONE),
}

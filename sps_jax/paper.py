"""The paper's experiments: its figures, the numbers behind them, and a report."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array
from matplotlib.figure import Figure

from . import datasets, files, plot
from .distributions import BoundedAway, Constant, Distribution, Normal, Uniform
from .kernels.packed_signs import WORD
from .method.perturbations import initialize, key_from
from .method.scalar import interval, outer_interval
from .planning.applicable import interval_bounds
from .simulation.draws import draw
from .simulation.scenario import Scenario
from .simulation.tails.estimate import Tail, tail
from .studies.records import record_sweep

_SIZES = np.arange(3, 401)
# A title, the regressor, and the result that bounds each of the first _FIELDS.
_CASES: dict[str, tuple[str, Distribution, *tuple[str, ...]]] = {
    "constant": ("A constant in noise", Constant(1.0), "Theorem 3", "2 x Corollary 4"),
    "gaussian": ("Gaussian regressors", Normal(1.0), "Corollary 11"),
    "bounded": ("Bounded regressors", BoundedAway(0.5, 1.5), "Theorem 6", "2 x Corollary 7"),
}
_DELTA, _FIELDS = 0.1, ("deviation", "outer_width")
_ENDINGS = (".png", ".pdf", ".csv")
_EPSILON, _TAIL_SIZES, _FEWEST_TILTED = 0.3, np.arange(40, 321, 40), 8192


def _scenario(regressor: Distribution) -> Scenario:
    return Scenario(5.0, Uniform(1.0), regressor)


def _write(stem: Path, axes: Any, table: dict[str, Any]) -> None:
    files.write_csv(stem.with_suffix(".csv"), table)
    for ending in (".png", ".pdf"):
        files.write_figure(stem.with_suffix(ending), axes)


def _panels(count: int) -> Any:
    """A row of axes with fixed margins: laying a figure out takes as long as drawing it."""
    width = 1.4 + 5 * count
    margins = {"left": 0.75 / width, "right": 1 - 0.2 / width, "top": 0.92, "wspace": 0.17}
    return Figure(figsize=(width, 4.2)).subplots(1, count, squeeze=False, gridspec_kw=margins)[0]


def _parabolas(stem: Path, key: Array) -> None:
    p, y, phi = draw(key, _scenario(Constant(1.0)), 20, m=2, q=1, pinned=True)
    axes = plot.parabolas(p, y, phi, ax=_panels(1)[0])
    axes.set_title("A constant in noise, m = 2, n = 20")
    perturbed, reference = axes.lines[:2]
    theta = np.asarray(reference.get_xdata())
    table = {"theta": theta, "reference": reference.get_ydata(), "perturbed": perturbed.get_ydata()}
    for prefix, found in [("", interval(p, y, phi)), ("outer_", outer_interval(p, y, phi))]:
        table |= {prefix + x: np.full(len(theta), getattr(found, x)) for x in ("lower", "upper")}
    _write(stem, axes, table)


def _real_data(label: str, data: list[np.ndarray], key: Array) -> str:
    p = initialize(key, WORD, m=1000, q=50)  # Padded with zeros, both share a program.
    lower, upper, estimate = map(float, interval(p, *(np.pad(x, (0, WORD - len(x))) for x in data)))
    return f"  {label:<36}{estimate:7.2f}  [{lower:.2f}, {upper:.2f}]"


def _case(stem: Path, key: Array, trajectories: int, threads: int | None) -> Iterator[str]:
    title, regressor, *theorems = _CASES[stem.name]
    options: dict[str, Any] = {"m": 2, "q": 1, "delta": _DELTA, "pinned": True, "threads": threads}
    record = record_sweep(key, _scenario(regressor), _SIZES, trajectories, **options)
    table, panels = record.columns(), _panels(len(theorems))
    yield f"\n{title}"
    for outer, (theorem, axes) in enumerate(zip(theorems, panels, strict=True)):
        field = _FIELDS[outer]
        plot.sweep(record, outer=bool(outer), ax=axes).set_title(f"{title}: {theorem}")
        for ending, line in zip(("_bound", "_sharp"), axes.lines, strict=False):
            table[field + ending] = line.get_ydata()
        heads = ("n", field.replace("_", " "), theorem, "ratio", "sharp", "ratio")
        yield "{:>6}{:>14}{:>18}{:>8}{:>10}{:>8}".format(*heads)
        for at in np.searchsorted(_SIZES, [25, 100, 400]):
            size, published, tight = (table[field + x][at] for x in ("", "_bound", "_sharp"))
            yield (
                f"{_SIZES[at]:>6}{size:>14.4f}{published:>18.4f}{published / size:>8.2f}"
                f"{tight:>10.4f}{tight / size:>8.2f}"
            )
    _write(stem, axes, table)


def _tails(stem: Path, found: Tail) -> Iterator[str]:
    """The theorems' own quantity, at the usual 95 % level."""
    scenario, m, q = _scenario(Constant(1.0)), int(found.m), int(found.q)
    axes = plot.tail(found, scenario, ax=_panels(1)[0])
    axes.set_title(f"A constant in noise, m = {m}, q = {q}: Theorem 3")
    fields = ("sample_sizes", "probability", "standard_error", "effective_size")
    table = {name: np.asarray(getattr(found, name)) for name in fields}
    bounds = interval_bounds(scenario, m, q)
    table |= {name: np.asarray(x.tail(_EPSILON, _TAIL_SIZES)) for name, x in bounds.items()}
    _write(stem, axes, table)
    yield f"\nP(deviation >= {_EPSILON}) for a constant in noise: m = {m}, q = {q}, free signs"
    yield f"{'n':>6}{'simulated':>14}{'Theorem 3':>18}{'sharp':>10}{'large deviation':>18}"
    for at in np.searchsorted(_TAIL_SIZES, [80, 160, 320]):
        row = (table[name][at] for name in ("sample_sizes", "probability", *bounds))
        yield "{:>6}{:>14.1e}{:>18.1e}{:>10.1e}{:>18.1e}".format(*row)


def reproduce(folder: Path, seed: int, trajectories: int, threads: int | None) -> Iterator[str]:
    """Write the figures and tables to `folder`, yielding the lines of the report."""
    key = key_from(seed)
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("parabolas", "tails", *_CASES):
        for ending in _ENDINGS:
            files.check_writable(folder / (name + ending))
    yield f"m = 2, q = 1, pinned, U(-1, 1) noise; 0.9 quantiles of {trajectories:,} trajectories"
    distance, velocity = datasets.hubble()
    real = {
        "Darwin's maize, eighths of an inch": [datasets.darwin(), np.ones(15)],
        "Hubble's constant, km/s/Mpc": [velocity, distance],
    }
    problem = (key, _scenario(Constant(1.0)), _EPSILON, _TAIL_SIZES)
    # Most of the time goes to compiling, which a second thread can do while this one plots.
    with ThreadPoolExecutor(1) as helper:
        tilted = max(trajectories, _FEWEST_TILTED)
        tails = helper.submit(tail, *problem, tilted, m=100, q=5, threads=threads)
        lines = helper.map(_real_data, real, real.values(), [key] * len(real))
        for name in _CASES:
            yield from _case(folder / name, key, trajectories, threads)
        _parabolas(folder / "parabolas", key)
        yield from _tails(folder / "tails", tails.result())
    yield f"\nFigures and tables are in {folder}\n\n95 % intervals"
    yield from lines

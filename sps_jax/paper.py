"""The paper's experiments: its figures, the numbers behind them, and a report."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from matplotlib.figure import Figure

from . import datasets, files, plot
from .core.perturbations import initialize, key_from
from .core.scalar import interval, outer_interval
from .distributions import BoundedAway, Constant, Distribution, Normal, Uniform
from .kernels.packed_signs import WORD
from .montecarlo.scenario import Scenario, draw
from .printing import Images, printer
from .records.applicable import bound_for
from .records.bands import record_sweep

_SIZES = np.arange(3, 401)
# A title, the regressor, and the result that bounds each of the first _FIELDS.
_CASES: dict[str, tuple[str, Distribution, *tuple[str, ...]]] = {
    "constant": ("A constant in noise", Constant(1.0), "Theorem 3", "2 x Corollary 4"),
    "gaussian": ("Gaussian regressors", Normal(1.0), "Corollary 11"),
    "bounded": ("Bounded regressors", BoundedAway(0.5, 1.5), "Theorem 6", "2 x Corollary 7"),
}
_DELTA, _FIELDS = 0.1, ("deviation", "outer_width")
_ENDINGS = (".png", ".pdf", ".csv")


class _Regressor(Distribution):
    """The regressor of case number `case`, so that one compiled sweep serves all three."""

    case: float

    def sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
        samples = [law.sample(key, shape, dtype) for _, law, *_ in _CASES.values()]
        return jnp.select([self.case == i for i in range(len(samples))], samples)


def _scenario(regressor: Distribution) -> Scenario:
    return Scenario(5.0, Uniform(1.0), regressor)


Write = Callable[[Path, Any, dict[str, np.ndarray]], None]  # A stem, some axes and a table.


@contextlib.contextmanager
def _writer() -> Iterator[Write]:
    """Writes each table at once, and the figures once they are rendered."""
    rendering: dict[Path, Future[Images]] = {}
    with printer() as render:

        def write(stem: Path, axes: Any, table: dict[str, np.ndarray]) -> None:
            rendering[stem] = render(axes.figure)
            files.write_csv(stem.with_suffix(".csv"), dict(table))

        yield write
        for stem, images in rendering.items():
            for kind, content in images.result().items():
                with files.replacing(stem.with_suffix(f".{kind}")) as stream:
                    stream.write(content)


def _panels(count: int) -> Any:
    """A row of axes with fixed margins: laying a figure out takes as long as drawing it."""
    width = 1.4 + 5 * count
    margins = {"left": 0.75 / width, "right": 1 - 0.2 / width, "top": 0.92, "wspace": 0.17}
    return Figure(figsize=(width, 4.2)).subplots(1, count, squeeze=False, gridspec_kw=margins)[0]


def _parabolas(write: Write, stem: Path, seed: int) -> None:
    p, y, phi = draw(key_from(seed), _scenario(Constant(1.0)), 20, m=2, q=1, pinned=True)
    axes = plot.parabolas(p, y, phi, ax=_panels(1)[0])
    axes.set_title("A constant in noise, m = 2, n = 20")
    perturbed, reference = axes.lines[:2]
    theta = np.asarray(reference.get_xdata())
    table = {"theta": theta, "reference": reference.get_ydata(), "perturbed": perturbed.get_ydata()}
    for prefix, found in [("", interval(p, y, phi)), ("outer_", outer_interval(p, y, phi))]:
        table |= {
            prefix + end: np.full(len(theta), getattr(found, end)) for end in ("lower", "upper")
        }
    write(stem, axes, {name: np.asarray(column) for name, column in table.items()})


def _bounds(name: str) -> dict[str, np.ndarray]:
    """The published and the sharp bound on each quantity that the case plots."""
    _, regressor, *theorems = _CASES[name]
    table = {}
    for outer, field in enumerate(_FIELDS[: len(theorems)]):
        for kind, sharp in [("bound", False), ("sharp", True)]:
            bound = bound_for(_scenario(regressor), 2, 1, outer=bool(outer), sharp=sharp)
            assert bound is not None
            table[f"{field}_{kind}"] = (1 + outer) * np.array(bound.radius(_DELTA, _SIZES))
    return table


def _real_data(label: str, data: list[np.ndarray], seed: int) -> str:
    p = initialize(key_from(seed), WORD, m=1000, q=50)  # Padded with zeros, both share a program.
    lower, upper, estimate = map(float, interval(p, *(np.pad(x, (0, WORD - len(x))) for x in data)))
    return f"  {label:<36}{estimate:7.2f}  [{lower:.2f}, {upper:.2f}]"


def _case(
    write: Write,
    stem: Path,
    seed: int,
    trajectories: int,
    threads: int | None,
    bounds: Future[dict[str, np.ndarray]],
) -> Iterator[str]:
    title, regressor, *theorems = _CASES[stem.name]
    scenario = _scenario(regressor)
    shared = dataclasses.replace(scenario, regressor=_Regressor(list(_CASES).index(stem.name)))
    record = record_sweep(
        key_from(seed),
        shared,
        _SIZES,
        trajectories,
        m=2,
        q=1,
        delta=_DELTA,
        pinned=True,
        threads=threads,
    )
    record = dataclasses.replace(record, scenario=scenario)
    table, panels = record.columns() | bounds.result(), _panels(len(theorems))
    yield f"\n{title}"
    for outer, (theorem, axes) in enumerate(zip(theorems, panels, strict=True)):
        field = _FIELDS[outer]
        plot.sweep(record, outer=bool(outer), ax=axes).set_title(f"{title}: {theorem}")
        heads = ("n", field.replace("_", " "), theorem, "ratio", "sharp", "ratio")
        yield "{:>6}{:>14}{:>18}{:>8}{:>10}{:>8}".format(*heads)
        for at in np.searchsorted(_SIZES, [25, 100, 400]):
            size, published, tight = (table[field + x][at] for x in ("", "_bound", "_sharp"))
            yield (
                f"{_SIZES[at]:>6}{size:>14.4f}{published:>18.4f}{published / size:>8.2f}"
                f"{tight:>10.4f}{tight / size:>8.2f}"
            )
    write(stem, axes, table)


def reproduce(
    folder: Path, seed: int, trajectories: int, threads: int | None = None
) -> Iterator[str]:
    """Write the figures and tables to `folder`, yielding the lines of the report."""
    key_from(seed)
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("parabolas", *_CASES):
        for ending in _ENDINGS:
            files.check_writable(folder / (name + ending))
    yield f"m = 2, q = 1, pinned, U(-1, 1) noise; 0.9 quantiles of {trajectories:,} trajectories"
    distance, velocity = datasets.hubble()
    real = {
        "Darwin's maize, eighths of an inch": [datasets.darwin(), np.ones(15)],
        "Hubble's constant, km/s/Mpc": [velocity, distance],
    }
    # Most of the time goes to compiling, which a second thread can do while this one plots.
    with ThreadPoolExecutor(1) as helper, _writer() as write:
        bounds = {name: helper.submit(_bounds, name) for name in _CASES}
        for name in _CASES:
            yield from _case(write, folder / name, seed, trajectories, threads, bounds[name])
        _parabolas(write, folder / "parabolas", seed)
        lines = [_real_data(label, data, seed) for label, data in real.items()]
    yield f"\nFigures and tables are in {folder}\n\n95 % intervals"
    yield from lines

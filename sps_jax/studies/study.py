"""What a study gives: a long table, a Dataset, or the record of one cell's sweep."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from .. import files
from ..callables import PickledByValue
from ..simulation.process import Process
from ..simulation.scenario import Scenario, parameter_count
from ..simulation.sweep import Sweep

SPS = "sps"
QUANTILES = ("deviation", "width", "outer_width")
# Each statistic, in the table's order, and the field of a study that holds the points it is at.
STATISTICS = {
    **dict.fromkeys(QUANTILES, "delta"),
    "tail": "epsilon",
    "coverage": None,
    "joint_coverage": None,
    "power": "effects",
    **dict.fromkeys(["mean_width", "unbounded", "empty", "failed", "ever_missed"]),
    "outer_coverage": None,
    **dict.fromkeys(["outer_diameter", "outer_volume"], "delta"),
    "coverage_difference": None,
    "joint_coverage_difference": None,
    "power_difference": "effects",
    "mean_width_difference": None,
}
_AXES = ("scenario", "method", "m", "q", "n", "parameter")
SIDES = {"value": "", "lower": "_lower", "upper": "_upper"}


class Cell(NamedTuple):
    """One scenario with one method. A rival has m = q = 0."""

    scenario: str
    method: str
    m: int
    q: int


# By statistic: its value and the two sides of its band, at each δ or ε, size and parameter.
Results = dict[str, Float[np.ndarray, "3 at sizes parameters"]]


def by_digits(value: Any) -> float:
    """A number as it was written, so that a float32 0.1 stays 0.1."""
    return float(str(value))


@dataclasses.dataclass(frozen=True, eq=False)
class SweepRecord(PickledByValue):
    """A sweep as NumPy arrays, with its settings. Make one with `record_sweep` or `load`.

    Attributes:
        sweep: The quantiles and the coverage.
        lower: With `upper`, the Monte Carlo band: at each sample size the two hold the true value
            with probability at least `band`.
        upper: The other side of the band.
        key: The key that it was run with.
        scenario: The `Scenario` or `Process`.
        trajectories: How many were drawn.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        delta: The quantiles are at 1 - δ.
        pinned: Whether the first two signs were fixed.
        band: The band's probability.
        dtype: The floating type of the draws.
        environment: The versions and the platform.
        blocks: The block length or labels, if any.
        marginal: Whether each coefficient of a vector θ has its own interval.
    """

    sweep: Sweep
    lower: Sweep
    upper: Sweep
    key: Array
    scenario: Scenario | Process
    trajectories: int
    m: int
    q: int
    delta: float
    pinned: bool
    band: float
    dtype: str
    environment: dict[str, str]
    blocks: int | np.ndarray | None = None
    marginal: bool = False

    _callers_part = "one of its distributions"

    def columns(self, *, long: bool = False) -> dict[str, np.ndarray]:
        """The results by name, as `width`, `width_lower`, `width_upper` and so on.

        Args:
            long: Give a row for each sample size and parameter, with a column `parameter`, so that
                a vector θ makes a data frame too. The region's coverage is repeated in its rows.

        Returns:
            An array for each name. Without `long`, a vector θ's have an axis for the parameters.
        """
        parts = {"": self.sweep, "_lower": self.lower, "_upper": self.upper}
        table = {"sample_sizes": np.asarray(self.sweep.sample_sizes)} | {
            field + ending: getattr(part, field)
            for field in Sweep._fields[1:]
            for ending, part in parts.items()
            if getattr(part, field) is not None
        }
        if not long:
            return table
        sizes = len(table["sample_sizes"])
        d = table["width"].size // sizes
        rows = {name: x.ravel() if x.ndim == 2 else x.repeat(d) for name, x in table.items()}
        parameters = np.tile(np.arange(d), sizes)
        return {"sample_sizes": rows["sample_sizes"], "parameter": parameters} | rows

    def to_csv(self, path: files.PathLike) -> None:
        """Write `columns`, one row for each sample size. A parameter's are named as `width[0]`.

        Args:
            path: The file, which is replaced only once the new one is whole.
        """
        table = {
            f"{name}[{j}]" if values.ndim == 2 else name: column
            for name, values in self.columns().items()
            for j, column in enumerate(np.atleast_2d(values.T))
        }
        files.write_csv(path, table)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study(PickledByValue):
    """The results of `study`, with its settings. `load_study` gives one too.

    Attributes:
        key: The key that all cells share.
        scenarios: Each `Scenario` or `Process`, by name.
        sample_sizes: The sizes n, as they were asked for.
        trajectories: How many were drawn for each cell.
        levels: The pairs (m, q).
        rivals: The names of the rival intervals.
        delta: The quantiles are at 1 - δ for each of these.
        epsilon: The deviations at which the tail is counted.
        pinned: Whether the first two signs were fixed.
        blocks: The block length or labels, if any.
        band: The probability of each Monte Carlo band.
        environment: The versions and the platform.
        effects: The effects at which the power is counted.
        statistics: The further statistics that were asked for.
        baseline: The rival that differences are taken from, if any.
        side: Which ends SPS's intervals have.
        ties: How SPS breaks ties.
        on_failure: `"nan"`, or `"drop"` if trajectories that failed are left out.
        marginal: Whether each coefficient of a vector θ has its own interval.
    """

    key: Array
    scenarios: dict[str, Scenario | Process]
    sample_sizes: np.ndarray
    trajectories: int
    levels: tuple[tuple[int, int], ...]
    rivals: tuple[str, ...]
    delta: tuple[float, ...]
    epsilon: tuple[float, ...]
    pinned: bool
    blocks: int | np.ndarray | None
    band: float
    environment: dict[str, str]
    _results: dict[Cell, Results]
    effects: tuple[float, ...] = ()
    statistics: tuple[str, ...] = ()
    baseline: str | None = None
    side: str = "both"
    ties: str = "random"
    on_failure: str = "nan"
    marginal: bool = False

    _callers_part = "one of its scenarios"

    def __repr__(self) -> str:
        sizes = np.unique(self.sample_sizes)
        return (
            f"Study(scenarios={list(self.scenarios)}, levels={list(self.levels)}, "
            f"rivals={list(self.rivals)}, {len(sizes)} sizes from {sizes[0]} to {sizes[-1]}, "
            f"trajectories={self.trajectories})"
        )

    def points(self, statistic: str) -> tuple[float, ...]:
        """The δ, ε or effects at which a statistic is given. It is not part of the public API."""
        field = STATISTICS[statistic]
        return (np.nan,) if field is None else getattr(self, field)

    def parts(self) -> Iterator[tuple[Cell, str, np.ndarray]]:
        """Each cell's statistics, at the distinct sizes. It is not part of the public API."""
        for cell, results in self._results.items():
            for statistic, values in results.items():
                yield cell, statistic, values

    def columns(self) -> dict[str, np.ndarray]:
        """The long table, which `pandas.DataFrame` and `polars.DataFrame` take as it is.

        Returns:
            One array for each of `scenario`, `method`, `m`, `q`, `n`, `parameter`, `statistic`,
            `at`, `value`, `lower` and `upper`. `method` is "sps" or a rival's name, whose m and q
            are 0. `at` is δ for a quantile, ε for `tail`, the effect for a power, and else NaN.
            `lower` and `upper` are the Monte Carlo band. What is about a whole region, such as
            the coverage of SPS or of an ellipsoid, is repeated for each parameter.
        """
        sizes, blocks = np.unique(self.sample_sizes).astype(np.int64), []
        for cell, statistic, values in self.parts():
            at, size, parameter = np.indices(values.shape[1:]).reshape(3, -1)
            names = (*cell, sizes[size], parameter, statistic, np.take(self.points(statistic), at))
            blocks.append(np.broadcast_arrays(*names, *values.reshape(3, -1)))
        columns = map(np.concatenate, zip(*blocks, strict=True))
        return dict(zip([*_AXES, "statistic", "at", *SIDES], columns, strict=True))

    def to_csv(self, path: files.PathLike) -> None:
        """Write the long table.

        Args:
            path: The file, which is replaced only once the new one is whole.
        """
        files.write_csv(path, self.columns())

    def to_xarray(self) -> Any:
        """The results as an `xarray.Dataset`. It needs xarray.

        Returns:
            A variable for each statistic, and two for its band, such as `width_lower`. Their
            dimensions are `scenario`, `method`, `m`, `q`, `n` and `parameter`, and `delta`,
            `epsilon` or `effect`. What was not run is NaN; rivals are at m = q = 0.
        """
        try:
            import pandas  # It comes with xarray.
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray. Run: pip install xarray") from error

        table, parts = pandas.DataFrame(self.columns()), []
        for statistic, rows in table.groupby("statistic", sort=False):
            last = {"at": field.removesuffix("s")} if (field := STATISTICS[statistic]) else {}
            sides = {side: statistic + ending for side, ending in SIDES.items()}
            rows = rows.rename(columns=sides | last).set_index([*_AXES, *last.values()])
            parts.append(rows[list(sides.values())].astype(float).to_xarray())
        order = {name: list(table[name].unique()) for name in _AXES}
        points = {"delta": self.delta, "epsilon": self.epsilon, "effect": self.effects}
        order |= {name: list(values) for name, values in points.items() if values}
        settings = {"trajectories": self.trajectories, "band": self.band} | self.environment
        return xarray.merge(parts, join="outer").reindex(order).assign_attrs(settings)

    def record(
        self,
        name: str | None = None,
        *,
        m: int | None = None,
        q: int | None = None,
        delta: float | None = None,
    ) -> SweepRecord:
        """One cell, to plot beside its bounds, to save or to replay.

        An argument may be left out if the others leave only one choice.

        Args:
            name: The scenario's name.
            m: The number of sums.
            q: The confidence level is 1 - q/m.
            delta: The quantiles are at 1 - δ.

        Returns:
            What `record_sweep` gives for that cell.
        """
        name = _only("scenario", list(self.scenarios), lambda x: name in (None, x))
        m, q = _only("(m, q)", list(self.levels), lambda x: m in (None, x[0]) and q in (None, x[1]))
        delta = _only("delta", list(self.delta), lambda x: delta is None or by_digits(delta) == x)
        scenario, results = self.scenarios[name], self._results[Cell(name, SPS, m, q)]
        has_dropped = self.on_failure == "drop" and (results["failed"][0] > 0).any()
        if has_dropped or (self.side, self.ties) != ("both", "random"):
            raise ValueError(
                "A record cannot say that side or ties was set, or that trajectories were dropped, "
                "so it would not replay. Use columns() or plot.study."
            )
        places = np.searchsorted(np.unique(self.sample_sizes), self.sample_sizes)
        is_vector = parameter_count(scenario) is not None

        def field(statistic: str, side: int) -> Any:
            if statistic not in results:
                return None
            at = self.delta.index(delta) if statistic in QUANTILES else 0
            values = results[statistic][side, at][places]
            is_by_parameter = is_vector and (statistic in QUANTILES or self.marginal)
            return values if is_by_parameter else values[:, 0]

        sweep, lower, upper = (
            Sweep._make([self.sample_sizes.copy(), *(field(x, side) for x in Sweep._fields[1:])])
            for side in range(3)
        )
        shared = {x: getattr(self, x) for x in ("trajectories", "pinned", "band", "blocks")}
        shared |= {"environment": dict(self.environment), "marginal": self.marginal and is_vector}
        own: Any = {"m": m, "q": q, "delta": delta, "dtype": str(results["coverage"].dtype)}
        return SweepRecord(sweep, lower, upper, self.key, scenario, **shared, **own)


def _only(what: str, choices: list[Any], is_asked_for: Any) -> Any:
    matching = [x for x in choices if is_asked_for(x)]
    if len(matching) != 1:
        problem = "several that fit" if matching else "none that fits"
        raise ValueError(f"For {what} this study has {problem}. Name one of {choices}.")
    return matching[0]

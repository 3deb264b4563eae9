"""The results of a study, as a long table, a Dataset, or one record for each cell."""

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
from .bands import SweepRecord, by_digits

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
_DIMENSIONS = {"delta": "delta", "epsilon": "epsilon", "effects": "effect"}
_SIDES = {"value": "", "lower": "_lower", "upper": "_upper"}


class Cell(NamedTuple):
    """One scenario with one method. A rival has m = q = 0."""

    scenario: str
    method: str
    m: int
    q: int


# By statistic: its value and the two sides of its band, at each δ or ε, size and parameter.
Results = dict[str, Float[np.ndarray, "3 at sizes parameters"]]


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
            block: dict[str, Any] = {
                name: np.full(len(at), x) for name, x in cell._asdict().items()
            }
            block |= {"n": sizes[size], "parameter": parameter}
            block |= {"statistic": np.full(len(at), statistic)}
            block |= {"at": np.array(self.points(statistic))[at]}
            blocks.append(block | dict(zip(_SIDES, values.reshape(3, -1), strict=True)))
        return {name: np.concatenate([x[name] for x in blocks]) for name in blocks[0]}

    def to_csv(self, path: files.PathLike) -> None:
        """Write the long table.

        Args:
            path: The file, which is replaced only once the new one is whole.
        """
        files.write_csv(path, dict(self.columns()))

    def to_xarray(self) -> Any:
        """The results as an `xarray.Dataset`. It needs xarray.

        Returns:
            A variable for each statistic, and two for its band, such as `width_lower`. Their
            dimensions are `scenario`, `method`, `m`, `q`, `n` and `parameter`, and `delta`,
            `epsilon` or `effect`. What was not run is NaN; rivals are at m = q = 0.
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray. Run: pip install xarray") from error

        of_cells = {name: [x[i] for x in self._results] for i, name in enumerate(Cell._fields)}
        axes: dict[str, Any] = {name: list(dict.fromkeys(x)) for name, x in of_cells.items()}
        axes["n"] = np.unique(self.sample_sizes)
        axes["parameter"] = np.arange(max(x.shape[-1] for *_, x in self.parts()))
        shape, arrays = tuple(map(len, axes.values())), {}
        for cell, statistic, values in self.parts():
            if statistic not in arrays:
                arrays[statistic] = np.full((3, *shape, values.shape[1]), np.nan)
            place = tuple(axes[name].index(x) for name, x in cell._asdict().items())
            arrays[statistic][:, *place, :, : values.shape[-1]] = np.moveaxis(values, 1, -1)

        variables = {}
        for statistic, sides in arrays.items():
            last = [] if (field := STATISTICS[statistic]) is None else [_DIMENSIONS[field]]
            for ending, values in zip(_SIDES.values(), sides, strict=True):
                variables[statistic + ending] = ([*axes, *last], values if last else values[..., 0])
        points = {
            name: list(x) for field, name in _DIMENSIONS.items() if (x := getattr(self, field))
        }
        settings = {"trajectories": self.trajectories, "band": self.band}
        return xarray.Dataset(variables, axes | points, settings | self.environment)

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

        marginal = self.marginal and parameter_count(scenario) is not None

        def quantile(statistic: str, side: int) -> Any:
            if statistic not in results:
                return None
            values = results[statistic][side, self.delta.index(delta)][places]
            return values if parameter_count(scenario) else values[:, 0]

        def sweep(side: int) -> Sweep:
            sizes: Any = self.sample_sizes.copy()
            deviation, width, outer_width = (quantile(x, side) for x in QUANTILES)
            coverage = results["coverage"][side, 0][places, slice(None) if marginal else 0]
            return Sweep(sizes, deviation, width, outer_width, coverage)

        return SweepRecord(
            sweep=sweep(0),
            lower=sweep(1),
            upper=sweep(2),
            key=self.key,
            scenario=scenario,
            trajectories=self.trajectories,
            m=m,
            q=q,
            delta=delta,
            pinned=self.pinned,
            band=self.band,
            dtype=str(results["coverage"].dtype),
            environment=dict(self.environment),
            blocks=self.blocks,
            marginal=marginal,
        )


def _only(what: str, choices: list[Any], is_asked_for: Any) -> Any:
    matching = [x for x in choices if is_asked_for(x)]
    if len(matching) != 1:
        problem = "several that fit" if matching else "none that fits"
        raise ValueError(f"For {what} this study has {problem}. Name one of {choices}.")
    return matching[0]

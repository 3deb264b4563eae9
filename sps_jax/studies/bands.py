"""Monte Carlo bands, and the record of a sweep: its bands, and all it needs to run again."""

import bisect
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .. import files
from ..callables import PickledByValue
from ..simulation.process import Process
from ..simulation.scenario import Scenario
from ..simulation.statistics import quantile_rank
from ..simulation.sweep import Sweep


class BandRanks(NamedTuple):
    """Which order statistics are a quantile and its band.

    With too few trajectories to close the band, `lower` is 0 or `upper` is past the last.
    """

    value: int
    lower: int
    upper: int


def band_ranks(delta: Any, count: int, band: float) -> BandRanks:
    """The number of trajectories below the true 1 - δ quantile is binomial, whatever their law."""
    from scipy import special

    def binomial_quantile(probability: float) -> int:
        def at_most(k: int) -> float:
            return float(special.betainc(count - k, k + 1, by_digits(delta)))

        return bisect.bisect_left(range(count), probability, key=at_most)

    rank, outside = int(quantile_rank(delta, count)), (1 - band) / 2
    return BandRanks(rank, binomial_quantile(outside), binomial_quantile(1 - outside) + 1)


def by_digits(value: Any) -> float:
    """A number as it was written, so that a float32 0.1 stays 0.1."""
    return float(str(value))


def ranks_among(counts: np.ndarray, deltas: Sequence[Any], band: float) -> np.ndarray:
    """`band_ranks` for each δ and each of `counts`, as (deltas, 3, *counts.shape)."""
    distinct, places = np.unique(np.maximum(counts, 1), return_inverse=True)
    ranks = np.array([[band_ranks(x, int(count), band) for count in distinct] for x in deltas])
    return ranks.swapaxes(1, 2)[..., places.reshape(np.shape(counts))]


def share_with_band(hits: np.ndarray, count: Any, band: float, dtype: Any) -> np.ndarray:
    """hits / count, and Clopper and Pearson's lower and upper limits, on a new first axis."""
    from scipy import special

    # Few pairs of counts are distinct, and each inverse takes microseconds.
    pairs = hits.astype(np.int64) << 32 | count
    distinct, places = np.unique(pairs, return_inverse=True)
    hits, count = np.divmod(distinct, 2**32)
    misses, outside = count - hits, (1 - band) / 2
    lower = np.where(hits, special.betaincinv(hits, misses + 1, outside), 0)
    upper = np.where(misses, special.betaincinv(hits + 1, misses, 1 - outside), 1)
    shares = hits.astype(dtype) / np.maximum(count, 1).astype(dtype)
    return np.array([shares, lower, upper], dtype)[:, places.reshape(pairs.shape)]


def paired_share_with_band(gains: Any, losses: Any, pairs: Any, band: float) -> np.ndarray:
    """(gains - losses) / pairs, and Bonett and Price's (2012) approximate limits.

    Those are the normal ones after a gain and a loss are added, which keeps them apart if all the
    pairs agree.
    """
    from scipy import special

    value = (gains - losses) / np.maximum(pairs, 1)
    gained, lost = (gains + 1) / (pairs + 2), (losses + 1) / (pairs + 2)
    error = np.sqrt((gained + lost - (gained - lost) ** 2) / (pairs + 2))
    reach = special.ndtri((1 + band) / 2) * error
    lower, upper = gained - lost - reach, gained - lost + reach
    return np.array([value, lower.clip(-1, value), upper.clip(value, 1)])


@np.errstate(invalid="ignore", divide="ignore")
def mean_with_band(total: Any, norm: Any, count: Any, band: float) -> np.ndarray:
    """The mean and Student's approximate limits, from Σx and √Σx². An infinite mean is certain."""
    from scipy import special

    mean, count = total / count, np.broadcast_to(count, total.shape)
    share_of_mean = np.where(norm > 0, (total / norm) ** 2 / count, 1)
    error = norm * np.sqrt(np.maximum(1 - share_of_mean, 0) / count / (count - 1))
    distinct, places = np.unique(count, return_inverse=True)
    quantile = special.stdtrit(distinct - 1, (1 + band) / 2)[places.reshape(count.shape)]
    reach = np.where(np.isinf(mean), 0, np.where(count > 1, quantile * error, np.inf))
    return np.array([mean, mean - reach, mean + reach])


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
        table: dict[str, Any] = {}
        for name, values in self.columns().items():
            if values.ndim == 1:
                table[name] = values
            else:
                table |= {f"{name}[{j}]": column for j, column in enumerate(values.T)}
        files.write_csv(path, table)

"""Whether the data determine the parameters at all, and if not, why."""

import math

import numpy as np

from ..inputs.columns import Columns
from ..inputs.sample import Sample

CENTRE = "Centre x before taking its powers or products, or use poly(x, k) in a formula"


def short_half_chance(n: int, d: int) -> float:
    """The chance that a sign vector leaves fewer than d of n rows in one of its halves."""
    return min(1.0, 2 * sum(math.comb(n, k) for k in range(d)) / 2**n)


def units_needed(d: int, miss: float) -> int:
    """The fewest rows at which a half with under d of them is safely rarer than q/m."""
    n = 2 * d
    while short_half_chance(n, d) > 0.8 * miss:
        n += 1
    return n


def check_rows(sample: Sample, d: int, miss: float) -> None:
    """Refuse a sample with no more rows than parameters."""
    n = sample.observations
    if n <= d:
        left_out = sample.dropped + sample.n - n
        dropped = f" after dropping {left_out}" if left_out else ""
        raise ValueError(
            f"Too few rows: {n}{dropped}, for {d} parameter(s). A bounded result at this "
            f"confidence needs at least {units_needed(d, miss)} rows."
        )


def _weakest(names: list[str], columns: np.ndarray) -> tuple[float, list[str]]:
    """How nearly the columns are dependent, from 0 to 1, and the quoted names of those involved."""
    peaks = np.abs(columns).max(0)
    scaled = columns / np.where(peaks, peaks, 1)
    scaled /= np.maximum(np.linalg.norm(scaled, axis=0), 1)
    _, singular, axes = np.linalg.svd(scaled, full_matrices=False)
    return singular[-1], [repr(x) for x, w in zip(names, axes[-1], strict=True) if abs(w) > 1e-6]


def dependence(table: Columns) -> tuple[float, str]:
    """How nearly the columns are dependent, from 0 to 1, and a sentence on those involved."""
    if not (is_used := table.values.any(0)).all():
        return 0, f"Column {table.names[is_used.argmin()]!r} is zero in every row. Leave it out."
    size, involved = _weakest(table.names, table.values)
    powers = f" If they are powers: {CENTRE.lower()}." if len(involved) > 2 else ""
    return size, (
        f"Columns {', '.join(involved)} are collinear: one is a combination of the others, to "
        f"rounding. Leave one of them out.{powers}"
    )


def check_identified(names: list[str], jacobian: np.ndarray, remedy: str) -> None:
    """Refuse an estimate at which the model does not respond to some change of its parameters."""
    size, involved = _weakest(names, jacobian)
    if not size > 1e-12:
        raise RuntimeError(
            "The fit did not converge to one answer: where it stopped, the data say nothing of "
            f"{', '.join(involved)}, or of a combination of them. {remedy}."
        )


def why_undefined(phi: Columns, psi: Columns | None) -> str:
    """Why the data give no linear estimate."""
    size, sentence = min(dependence(x) for x in (phi, psi) if x is not None)
    if size < 1e-9:
        return sentence
    if psi is None:
        return "The estimate is beyond the range of float64. Rescale y or the columns."
    return "The instruments are uncorrelated with a combination of the regressors. Choose others."

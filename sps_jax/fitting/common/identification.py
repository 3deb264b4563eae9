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


def dependence(table: Columns) -> tuple[float, str]:
    """How nearly the columns are dependent, from 0 to 1, and a sentence on those involved."""
    peaks = np.abs(table.values).max(0)
    if not peaks.all():
        return 0, f"Column {table.names[peaks.argmin()]!r} is zero in every row. Leave it out."
    scaled = table.values / peaks
    _, singular, axes = np.linalg.svd(scaled / np.linalg.norm(scaled, axis=0), full_matrices=False)
    involved = [repr(x) for x, w in zip(table.names, axes[-1], strict=True) if abs(w) > 1e-6]
    remedy = "Leave one of them out" + (
        f". If they are powers: {CENTRE.lower()}" if len(involved) > 2 else ""
    )
    return singular[-1], (
        f"Columns {', '.join(involved)} are collinear: one is a combination of the others, to "
        f"rounding. {remedy}."
    )


def check_identified(names: list[str], jacobian: np.ndarray, remedy: str) -> None:
    """Refuse an estimate at which the model does not respond to some change of its parameters."""
    peaks = np.abs(jacobian).max(0)
    _, singular, axes = np.linalg.svd(jacobian / np.where(peaks, peaks, 1), full_matrices=False)
    if not singular[-1] > 1e-12 * singular[0]:
        involved = ", ".join(repr(x) for x, w in zip(names, axes[-1], strict=True) if abs(w) > 1e-6)
        raise RuntimeError(
            "The fit did not converge to one answer: where it stopped, the data say nothing of "
            f"{involved}, or of a combination of them. {remedy}."
        )


def why_undefined(phi: Columns, psi: Columns | None) -> str:
    """Why the data give no linear estimate."""
    size, sentence = min(dependence(x) for x in (phi, psi) if x is not None)
    if size < 1e-9:
        return sentence
    if psi is None:
        return "The estimate is beyond the range of float64. Rescale y or the columns."
    return "The instruments are uncorrelated with a combination of the regressors. Choose others."

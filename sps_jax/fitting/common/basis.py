"""Orthonormal columns with the span of given ones."""

from typing import NamedTuple

import numpy as np

from ..inputs.columns import Columns
from .identification import dependence


class Basis(NamedTuple):
    """Φ = `columns` @ inv(`whiten`), with orthonormal columns that are good to `rounding`."""

    columns: np.ndarray
    whiten: np.ndarray
    rounding: float


def orthonormal(phi: Columns) -> Basis:
    """Formed row by row, so that rows which are equal, or zero, stay so."""
    peaks = np.abs(phi.values).max(0)
    factor = np.linalg.qr(phi.values / np.where(peaks, peaks, 1), mode="r")
    lengths = np.linalg.norm(factor, axis=0)
    singular = np.linalg.svd(factor / np.where(lengths, lengths, 1), compute_uv=False)
    if not singular[-1] > 1e-13:
        raise ValueError(dependence(phi)[1])
    whiten = np.linalg.inv(factor) / peaks[:, None]
    return Basis(phi.values @ whiten, whiten, 100 * np.finfo(float).eps / singular[-1])

"""The test of a linear median near a point, from only the residuals whose signs change."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels.devices import true_float64
from ...kernels.packed_signs import WORD
from ...method.perturbations import Perturbations
from ...regions.models.curves import Statistic
from ...regions.models.region import Focus

_NEAR = 12  # A residual that is more standard errors than this from zero keeps its sign.
_DOUBT = 0.6  # Over √q, the share by which the q-th largest squared length moves between points.
_TIE = 1e-5  # As a share of a sum's squared length. It is more than float32's rounding.


@jax.jit
def _basis_and_sums(
    p: Perturbations, phi: Array, residuals: Array, focus: Focus | None
) -> tuple[Array, Array]:
    """The (d, n) weights of the residuals' signs, and the (m, d) sums. Zeros count as negative."""
    statistic, signs = Statistic("absolute"), jnp.where(residuals > 0, 1, -1).astype(phi.dtype)
    (basis,) = statistic.bases(phi.T[None], focus)
    return basis, statistic.sums(p, signs[None], phi.T[None], focus)


class SignSketch:
    """For y = φθ + noise near `point`. The columns of `frame` are steps of one standard error."""

    def __init__(
        self,
        p: Perturbations,
        y: np.ndarray,
        phi: np.ndarray,
        frame: np.ndarray,
        point: np.ndarray,
        focus: Focus | None,
    ) -> None:
        residuals, normals = y - phi @ point, phi @ frame
        reaches = np.hypot.reduce(normals, axis=1)  # How far a step can move each residual.
        near = np.flatnonzero(np.abs(residuals) < _NEAR * reaches)
        with true_float64():
            basis, sums = jax.device_get(_basis_and_sums(p, phi, residuals, focus))
            words, wins = np.asarray(p.words), np.asarray(p.wins)
        is_plus = words[near // WORD] >> (near % WORD).astype(np.uint32)[:, None] & 1
        self._signs = np.pad(2 * is_plus.astype(np.int8) - 1, [(0, 0), (1, 0)], constant_values=1)
        self._weights, self._sums = 2 * basis.T[near].astype(np.float32), sums.T.astype(np.float32)
        self._gaps = (residuals[near] / reaches[near]).astype(np.float32)
        self._slopes = (normals[near].T / reaches[near]).astype(np.float32)
        self._favour = np.where(wins, 1 + _TIE, 1 - _TIE).astype(np.float32)
        self._point, self._in_steps, self._q = point, np.linalg.inv(frame).T, p.q

    def _sums_at(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (d, m) sums, and the near residuals in standard errors."""
        gaps = self._gaps - step @ self._slopes
        rows = np.flatnonzero((gaps > 0) != (self._gaps > 0))
        changes = self._weights[rows].T * np.where(gaps[rows] > 0, 1, -1).astype(np.float32)
        return self._sums + changes @ self._signs[rows], gaps

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Whether each is a member, from how its sums differ from those at the points' mean."""
        steps = ((points - self._point) @ self._in_steps).astype(np.float32)
        (sums, gaps), offsets = self._sums_at(steps.mean(0)), steps - steps.mean(0)
        rows = np.flatnonzero(gaps**2 <= (offsets**2).sum(1).max())
        flips = (offsets @ self._slopes[:, rows] < gaps[rows]) != (gaps[rows] > 0)
        changes = np.where(gaps[rows, None] > 0, -self._weights[rows], self._weights[rows])
        references = ((sums[:, 0] + flips @ changes) ** 2).sum(1)

        # Most points are settled by their reference sum, beside the q-th longest at the mean.
        lengths = (sums[:, 1:] ** 2).sum(0)
        longest = np.argsort(-lengths)[: 2 * self._q + 20]
        threshold = lengths[longest[self._q - 1]]
        is_member = references < threshold
        close = np.flatnonzero(np.abs(references - threshold) < _DOUBT * threshold / self._q**0.5)

        matters = flips[close].any(0)
        terms = changes[matters, :, None] * self._signs[rows[matters]][:, None, 1 + longest]
        moved = sums[:, 1 + longest] + np.tensordot(flips[close][:, matters], terms, 1)
        lengths = np.einsum("pdv,pdv->pv", moved, moved) * self._favour[longest]
        is_member[close] = np.count_nonzero(lengths > references[close, None], axis=1) >= self._q
        return np.asarray(is_member)

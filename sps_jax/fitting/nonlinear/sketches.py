"""A region's test with each sum made linear in θ, so that its cost does not grow with n."""

from collections.abc import Callable

import numpy as np

from ..search.problem import Metric, OfPoints
from .functions import Smooth, with_jacobian

# Past any of these, a region may have arms or islands that no sketch shows.
_MOST_LEVERAGE = 0.05  # Of one row or block.
_MOST_BEND = 0.5  # How far the residuals leave their tangent, as a share of a step's length.
_MOST_JOLT = 0.03  # The second difference of the whitened Jacobian, which a kink makes large.


@np.errstate(all="ignore")
def suits_sketches(
    misfit: Smooth, estimate: np.ndarray, metric: Metric, blocks: np.ndarray
) -> bool:
    """Whether many rows share each parameter, and the model is straight well beyond the region."""
    d, (residuals, jacobian) = len(estimate), with_jacobian(misfit, estimate)
    whitened = jacobian @ metric.frame / metric.scale
    leverages = (whitened**2).sum(1)
    if not np.bincount(np.resize(blocks, len(leverages)), leverages).max() < _MOST_LEVERAGE:
        return False
    slanted = np.random.default_rng(0).normal(size=(2 * d, d))
    directions = np.vstack([np.eye(d), slanted / np.linalg.norm(slanted, axis=1, keepdims=True)])
    reach = 2 * (2 + d**0.5)  # In standard errors: about twice the region's.
    steps = reach * np.vstack([directions, -directions]) @ metric.frame.T
    basis = np.linalg.qr(whitened)[0]

    def is_straight_to(probe: np.ndarray) -> bool:
        far_residuals, far_jacobian = with_jacobian(misfit, probe)
        bend = far_residuals - residuals - jacobian @ (probe - estimate)
        halfway = with_jacobian(misfit, (estimate + probe) / 2)[1]
        jolt = (far_jacobian - 2 * halfway + jacobian) @ metric.frame / metric.scale
        jolt -= basis @ (basis.T @ jolt)  # A change within the Jacobian's span moves no sum.
        is_smooth = np.linalg.norm(jolt) < _MOST_JOLT
        return bool(is_smooth and np.linalg.norm(bend / metric.scale) < _MOST_BEND * reach)

    return all(map(is_straight_to, np.clip(estimate + steps, *metric.bounds)))


def sketch(
    sums_at: Callable[[np.ndarray], np.ndarray], metric: Metric, q: int, point: np.ndarray
) -> OfPoints:
    """The test as it is near `point`. `sums_at` gives the (m, d) sums, the reference's first."""
    steps = metric.frame.T / 20
    sums = np.array([sums_at(x) for x in [point, *(point + steps)]]) / metric.scale
    sums[1:] -= sums[0]
    # For z = (1, how many of each step lead to θ), each sum's squared length is a form in z.
    forms = np.einsum("ird,jrd->ijr", sums, sums).reshape(len(sums) ** 2, -1)
    excesses, in_steps = forms[:, 1:] - forms[:, :1], np.linalg.inv(steps)

    def contains(points: np.ndarray) -> np.ndarray:
        z = np.column_stack([np.ones(len(points)), (points - point) @ in_steps])
        # A product for each point stays on one thread. BLAS's others would cost more than it does.
        products = (z[:, :, None] * z[:, None]).reshape(len(z), 1, len(excesses))
        return np.asarray(np.count_nonzero(products @ excesses > 0, axis=(1, 2)) >= q)

    return contains

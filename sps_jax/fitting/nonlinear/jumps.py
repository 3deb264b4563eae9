"""Parameters that move a model only in steps, as the place of a jump does."""

import numpy as np

from .functions import Smooth, value_at

_MOVES = 10.0 ** np.arange(-9, 4)  # As multiples of the parameter's size.
_BISECTIONS = 40
_ROUNDING = 1e-5  # As a share of the model's values: more than float32 can explain.
_UNDERFLOW = 1e-290  # Near the least float, every function moves in steps.


def _first_jump(function: Smooth, theta: np.ndarray, at: np.ndarray, step: np.ndarray) -> float:
    """How much the values `at` θ change where they first do along `step`; 0 if they do at once."""

    def change(length: float) -> float:
        changes = np.abs(value_at(function, theta + length * step) - at)
        return float(changes.max(where=np.isfinite(changes), initial=0))

    same, other = 0.0, next((length for length in _MOVES if change(length)), 0.0)
    if other <= _MOVES[0]:
        return 0.0
    for _ in range(_BISECTIONS):
        middle = (same + other) / 2
        same, other = (same, middle) if change(middle) else (middle, other)
    return change(other)


def jumps(predictor: Smooth, theta: np.ndarray) -> np.ndarray:
    """For each parameter, the size of the model's nearest jump, if it is flat until then; or 0."""
    at, steps = value_at(predictor, theta), np.diag(np.where(theta == 0, 1, theta))
    sizes = np.array([[_first_jump(predictor, theta, at, s * x) for s in (1, -1)] for x in steps])
    return np.where(sizes > _ROUNDING * np.abs(at).max() + _UNDERFLOW, sizes, 0).max(1)

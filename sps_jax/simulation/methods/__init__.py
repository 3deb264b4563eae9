"""The ways from a chunk's data to its endpoints at each sample size."""

from .afresh import Instruments, Rival
from .base import Levels, Load, Method
from .marginal import Marginal
from .vector import Vector
from .walk import Scalar, Walk

__all__ = [
    "Instruments",
    "Levels",
    "Load",
    "Marginal",
    "Method",
    "Rival",
    "Scalar",
    "Vector",
    "Walk",
]

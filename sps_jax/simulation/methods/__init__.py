"""The ways from a chunk's data to its endpoints at each sample size."""

from .base import Levels, Load, Method
from .instruments import Instruments
from .marginal import Marginal
from .rival import Rival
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

"""The ways from a chunk's data to its endpoints at each sample size."""

from .base import Levels, Load, Method, Report
from .instruments import Instruments
from .rival import Rival
from .scalar import Scalar
from .vector import Vector
from .walk import Walk

__all__ = ["Instruments", "Levels", "Load", "Method", "Report", "Rival", "Scalar", "Vector", "Walk"]

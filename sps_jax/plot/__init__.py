"""Plots. Each draws on the axes that it is given, or on new ones, and returns them.

The colours are Okabe and Ito's, which colour-blind readers can tell apart.
"""

from .fits import bode, fit, validation
from .regions import parabolas, path, region
from .studies import study
from .style import COLOURS
from .sweeps import coverage, sweep, tail

__all__ = [
    "COLOURS",
    "bode",
    "coverage",
    "fit",
    "parabolas",
    "path",
    "region",
    "study",
    "sweep",
    "tail",
    "validation",
]

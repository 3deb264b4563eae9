"""The flat public namespace."""

from .core.armax.regressors import arx_regressors, fir_regressors, lagged_instruments
from .core.levels import choose_m_q
from .core.linear.region import Ellipsoid, Region, region
from .core.models.curves import curve_region
from .core.models.region import ModelRegion
from .core.models.systems import system_region
from .core.perturbations import Perturbations, initialize
from .core.scalar import Interval, indicator, interval, interval_path, outer_interval, rank
from .fitting.curves.fit import fit_curve
from .fitting.linear.fit import fit
from .fitting.linear.tiles import isolate
from .fitting.result.fit import Fit
from .fitting.systems.fit import fit_system
from .montecarlo.paths import Paths, simulate
from .montecarlo.scenario import Scenario, draw
from .montecarlo.sweep import Sweep, sweep
from .records.bands import SweepRecord, record_sweep
from .records.planning import Plan, plan
from .records.replaying import Replay, replay
from .records.storage import load, save
from .tails.estimate import Tail, tail

__all__ = [
    "Ellipsoid",
    "Fit",
    "Interval",
    "ModelRegion",
    "Paths",
    "Perturbations",
    "Plan",
    "Region",
    "Replay",
    "Scenario",
    "Sweep",
    "SweepRecord",
    "Tail",
    "arx_regressors",
    "choose_m_q",
    "curve_region",
    "draw",
    "fir_regressors",
    "fit",
    "fit_curve",
    "fit_system",
    "indicator",
    "initialize",
    "interval",
    "interval_path",
    "isolate",
    "lagged_instruments",
    "load",
    "outer_interval",
    "plan",
    "rank",
    "record_sweep",
    "region",
    "replay",
    "save",
    "simulate",
    "sweep",
    "system_region",
    "tail",
]

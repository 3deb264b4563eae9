"""The flat public namespace."""

from .analysis.fits import Fit
from .analysis.fitting import fit
from .analysis.planning import Plan, plan
from .analysis.recording import Replay, SweepRecord, record_sweep, replay
from .analysis.storage import load, save
from .analysis.sweeps import sweep
from .core.dynamics import arx_regressors, fir_regressors, lagged_instruments
from .core.perturbations import Perturbations, choose_m_q, initialize
from .core.regions import Ellipsoid, Region, region
from .core.scalar import Interval, indicator, interval, interval_path, outer_interval, rank
from .montecarlo.scenario import Scenario, draw
from .montecarlo.sweep import Sweep
from .montecarlo.trajectories import Paths, simulate

__all__ = [
    "Ellipsoid",
    "Fit",
    "Interval",
    "Paths",
    "Perturbations",
    "Plan",
    "Region",
    "Replay",
    "Scenario",
    "Sweep",
    "SweepRecord",
    "arx_regressors",
    "choose_m_q",
    "draw",
    "fir_regressors",
    "fit",
    "indicator",
    "initialize",
    "interval",
    "interval_path",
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
]

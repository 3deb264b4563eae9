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
from .montecarlo.draws import draw
from .montecarlo.paths import Paths, simulate
from .montecarlo.process import Process
from .montecarlo.scenario import Scenario
from .montecarlo.sweep import Sweep, sweep
from .planning.plans import Plan, plan
from .records.bands import SweepRecord
from .records.replaying import Replay, replay
from .records.running import record_sweep, study
from .records.storage import load, save
from .records.studies import Study
from .records.study_files import load_study
from .tails.estimate import Tail, tail

__all__ = [
    "Ellipsoid",
    "Fit",
    "Interval",
    "ModelRegion",
    "Paths",
    "Perturbations",
    "Plan",
    "Process",
    "Region",
    "Replay",
    "Scenario",
    "Study",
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
    "load_study",
    "outer_interval",
    "plan",
    "rank",
    "record_sweep",
    "region",
    "replay",
    "save",
    "simulate",
    "study",
    "sweep",
    "system_region",
    "tail",
]

"""The flat public namespace."""

from .fitting.curves.fit import fit_curve
from .fitting.linear.fit import fit
from .fitting.linear.marginal import isolate
from .fitting.result.fit import Fit
from .fitting.systems.fit import fit_system
from .method.levels import choose_m_q
from .method.perturbations import Perturbations, initialize
from .method.scalar import Interval, indicator, interval, interval_path, outer_interval, rank
from .planning.plans import Plan, plan
from .regions.armax.regressors import arx_regressors, fir_regressors, lagged_instruments
from .regions.linear.ellipsoids import Ellipsoid
from .regions.linear.region import Region, region
from .regions.models.curves import curve_region
from .regions.models.region import ModelRegion
from .regions.models.systems import system_region
from .simulation.draws import draw
from .simulation.paths import Paths, simulate
from .simulation.process import Process
from .simulation.scenario import Scenario
from .simulation.sweep import Sweep, sweep
from .simulation.tails.estimate import Tail, tail
from .studies.formats import load, load_study, save
from .studies.records import Replay, record_sweep, replay
from .studies.running import study
from .studies.study import Study, SweepRecord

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

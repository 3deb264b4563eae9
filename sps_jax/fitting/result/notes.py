"""Sentences on what a result assumes, and on anything unusual in it."""

import numpy as np

from ..common.identification import CENTRE, short_half_chance, units_needed
from ..common.level import Level, permuting_bounds
from ..inputs.sample import Sample
from .model import Model, Noise, ParameterIntervals, Violations

_EXACT_FIT = "The model fits every row exactly, so a bounded interval is only as wide as rounding."


def assumption(sample: Sample, loss: str = "squared", *, iid: bool = False) -> str:
    """What the level rests on, to follow the word "if"."""
    if loss == "absolute" and sample.blocks is None:
        return "the noise is independent and has a median of zero"
    noise = "the noise is" if sample.blocks is None else "the blocks of noise are"
    symmetric = "symmetric in their signs" if loss == "absolute" else "symmetric about zero"
    if iid:
        scaled = "" if sample.weights is None else ", once weighted,"
        noise = f"the noise{scaled} is identically distributed (iid=True),"
    weights = "" if sample.weights is None else ", and the weights do not depend on it"
    return f"{noise} independent and {symmetric}{weights}"


def all_notes(
    sample: Sample, model: Model, endpoints: ParameterIntervals, noise: Noise, failed: Violations
) -> list[str]:
    dropped = f"Dropped {sample.dropped} of {sample.dropped + sample.n} rows for missing values."
    return [
        *endpoints.notes,
        *_on_infinite_endpoints(sample, model, endpoints),
        *([_EXACT_FIT] if noise.is_rounding else []),
        *failed.values(),
        *model.notes(),
        *([dropped] if sample.dropped else []),
    ]


def _on_infinite_endpoints(
    sample: Sample, model: Model, endpoints: ParameterIntervals
) -> list[str]:
    infinite = np.isinf(endpoints.lower) | np.isinf(endpoints.upper)
    if not infinite.any():
        return []
    if endpoints.empty and endpoints.remedy and sample.n >= units_needed(len(model.names), 0.5):
        return [f"The search found no member of the region. {endpoints.remedy}."]
    if endpoints.empty and endpoints.kind == "searched":
        what = "The search found no member of the region"
    elif endpoints.empty:
        what = "The region is empty: too many sign patterns tie with the data, and lost the draw"
    else:
        names = ", ".join(repr(model.names[i]) for i in np.flatnonzero(infinite))
        what = f"The interval is unbounded for {names}"
    if endpoints.lost_to_rounding:
        return [f"{what}, only through rounding: the columns are nearly dependent. {CENTRE}."]

    miss = model.level.miss
    needed, needed_blocks = units_needed(len(model.names), miss), units_needed(1, miss)
    level, blocks = f"{model.level.percent} confidence", sample.block_count
    if model.n < needed and not (model.level.iid and endpoints.kind == "searched"):
        why = f"{level} needs at least {needed} rows here, and there are {model.n}. "
        why += model.remedy_for_few_rows()
    elif blocks is not None and blocks < needed_blocks:
        why = f"{level} needs at least {needed_blocks} blocks, and there are {blocks}. Add blocks"
    elif endpoints.kind == "searched":
        why = f"The region ran on past the search. {endpoints.remedy}"
    elif sample.instruments is not None:
        why = (
            "The instruments say too little about the regressors. If they come from "
            "lagged_instruments, give it the model's delay. Otherwise find stronger ones, add rows"
        )
    elif _is_down_to_chance(sample, model.level):
        why = (
            f"With m = {model.level.m} and so few rows or blocks, some keys give that by chance. "
            "Raise m, add rows"
        )
    else:
        why = (
            f"At {level} a column must be nonzero in at least {needed_blocks} rows or blocks, "
            "and vary apart from the others. Add such rows"
        )
    return [f"{what}. {why}, or lower the confidence."]


def _is_down_to_chance(sample: Sample, level: Level) -> bool:
    """Whether a large m would bound a linear fit, while this m fails to for some keys."""
    from scipy import stats

    nonzero = sample.regressors[sample.counted] != 0
    units = np.arange(len(nonzero)) if sample.blocks is None else sample.blocks[sample.counted]
    rarest = min(len(np.unique(units[column])) for column in nonzero.T)
    # The chance that one sign vector leaves a half unable to determine the parameters.
    chance = max(
        short_half_chance(len(np.unique(units)), nonzero.shape[1]), short_half_chance(rarest, 1)
    )
    return chance < level.miss and bool(stats.binom.sf(level.q - 1, level.m - 1, chance) > 1e-3)


def add_rows_or_permute(sample: Sample, level: Level, phi: np.ndarray, psi: np.ndarray) -> str:
    """The remedy for too few rows under the squared loss. It names `iid` only where that helps.

    `phi` is the weighted regressors or a curve's Jacobian, and `psi` its instruments or itself.
    """
    if level.iid or sample.blocks is not None or not permuting_bounds(level, phi, psi):
        return "Add rows"
    return "Pass iid=True (--iid) if the noise has one distribution in all rows. Otherwise add rows"

"""`fit`: from a user's data to a checked answer, in float64."""

import collections
import dataclasses
import sys
import warnings
from typing import Any, Literal

import jax
import numpy as np

from ...core import checks
from ...core.levels import level_for
from ...core.models import Loss, check_loss
from ...core.perturbations import check_signs_fit, key_from
from ...core.regions import check_size
from ...core.scalar import Interval
from ...inputs.sample import Sample, from_columns, from_formula
from ...kernels.platform import true_float64
from ..common.float64 import Float64Region
from ..result.fit import Fit, assumption
from ..result.notes import check_rows, on_dropped, on_odd_ends, why_undefined
from .marginal import Contrasts
from .medians import fit_median
from .programs import pad_rows, padded_size, solve
from .tiles import orthonormal


@dataclasses.dataclass(frozen=True, eq=False)
class _LeastSquares:
    contrasts: Contrasts
    marginal: bool

    @property
    def method(self) -> str:
        sample = self.contrasts.sample
        name = "least squares" if sample.instruments is None else "instrumental variables"
        return name if sample.weights is None else f"weighted {name}"

    def guarantee(self, level: str) -> list[str]:
        sample = self.contrasts.sample
        condition = f"if {assumption(sample)}."
        if self.marginal:
            return [
                f"Each interval holds alone, at exactly {level}, and each p-value is exact for a "
                f"coefficient of zero, {condition}"
            ]
        if len(self.contrasts.region.estimate) == 1:
            return [f"The level is exact {condition}"]
        together = f"The intervals hold together, at a level of at least, not exactly, {level},"
        option = "For narrower ones that each hold alone, pass marginal=True (--marginal)."
        return [f"{together} {condition}", *([] if sample.instruments else [option])]

    def band(self, source: Any) -> Interval:
        return self._extent(self.contrasts.sample.regressors_for(source))

    def band_at(self, rows: np.ndarray) -> Interval:
        return self._extent(self.contrasts.sample.regressors[rows])

    def only_variable(self) -> tuple[str, np.ndarray] | None:
        return self.contrasts.sample.only_variable()

    def abscissa(self) -> tuple[np.ndarray, str]:
        return self.contrasts.sample.abscissa(np.asarray(self.contrasts.region.estimate))

    def _extent(self, rows: np.ndarray) -> Interval:
        found = self.contrasts.region.extent(pad_rows(rows, padded_size(len(rows), 1)))
        return Interval._make(x[: len(rows)] for x in found)

    def _warn_if_joint(self, c: np.ndarray) -> None:
        if why := self.contrasts.why_joint(c):
            warnings.warn(
                f"This is from the joint extent, and so conservative: {why}.", stacklevel=4
            )

    def interval(self, c: np.ndarray) -> Interval:
        self._warn_if_joint(c)
        return self.contrasts.interval(c)

    def test(self, c: np.ndarray, value: float) -> float:
        self._warn_if_joint(c)
        return self.contrasts.test(c, value)


def _one_by_one(joint: Fit, contrasts: Contrasts) -> Fit:
    """The fit with an interval and a p-value for each coefficient alone."""
    from tqdm.auto import tqdm

    axes = np.eye(len(joint.names))
    bar = tqdm(axes, desc="tiles", unit="coefficient", delay=2, leave=False)
    whys = [contrasts.why_joint(c) for c in bar]
    lower, upper, _ = np.array([contrasts.interval(c) for c in axes]).T
    notes = []
    for why in filter(None, dict.fromkeys(whys)):
        names = ", ".join(repr(x) for x, each in zip(joint.names, whys, strict=True) if each == why)
        notes.append(
            f"* {names}: the joint extent and its conservative p-value are given, as {why}."
        )
    p_values = np.array([contrasts.test(c, 0.0) for c in axes])
    exact = [not why for why in whys]
    return dataclasses.replace(
        joint,
        lower=lower,
        upper=upper,
        notes=notes,
        ends="marginal",
        p_values=p_values,
        _exact=exact,
    )


def _least_squares(sample: Sample, key: jax.Array, m: int, q: int, marginal: bool) -> Fit:
    y, phi, psi = sample.weighted()
    with true_float64():
        found, (lower, upper, estimate) = solve(
            key, y, phi.values, psi and psi.values, sample.blocks, m, q
        )
    if not np.isfinite(estimate).all():
        raise ValueError(why_undefined(phi, psi))
    region = Float64Region(**vars(found), _names=tuple(phi.names))
    contrasts = Contrasts(sample, region, key, m, q)
    model = _LeastSquares(contrasts, marginal)
    result = Fit(
        phi.names,
        estimate,
        lower,
        upper,
        region,
        m,
        q,
        sample.n,
        sample.total - sample.n,
        [],
        sample,
        model,
    )
    result = _one_by_one(result, contrasts) if marginal else result

    ends, cause = np.array([result.lower, result.upper]), None
    if np.isinf(ends).any() and found._halves.rounding > 1e-9:
        with true_float64():  # Columns with the same span, and no ill conditioning.
            tidy: list[Any] = [x and orthonormal(x).columns for x in (phi, psi)]
            cause = (
                "rounding"
                if np.isfinite(solve(key, y, tidy[0], tidy[1], sample.blocks, m, q)[1]).all()
                else None
            )
    result.notes.extend(on_odd_ends(phi.names, ends, q / m, sample, cause))
    rounding = np.finfo(float).eps * (np.abs(y) + np.abs(phi.values) @ np.abs(estimate))
    if np.abs(y - phi.values @ estimate).max() <= 2 * rounding.max():
        result.notes.append(
            "The model fits every row exactly, so a bounded interval is only as wide as rounding."
        )
    result.notes.extend(on_dropped(sample))
    return result


def fit(
    y: Any,
    phi: Any = None,
    *,
    confidence: float = 0.95,
    key: Any = 0,
    m: int | None = None,
    intercept: bool = False,
    blocks: Any = None,
    instruments: Any = None,
    missing: Literal["raise", "drop"] = "raise",
    data: Any = None,
    weights: Any = None,
    marginal: bool = False,
    loss: Loss = "squared",
    max_bytes: float = checks.MAX_BYTES,
) -> Fit:
    """SPS confidence intervals for θ in y = φθ + noise, for independent, symmetric noise.

    Data may be lists, arrays, dicts of columns or frames; without `phi` the parameter is y's
    centre. Or `y` is a formula, such as "np.log(y) ~ x + C(group)", on the frame `data`.

    The intervals hold together. With `marginal` each holds alone, and is much narrower.
    `loss="absolute"` fits the median, for noise that is skewed or wild; with several parameters
    its ends come from a search.

    `key` is an integer or a JAX key, and m is by default the smallest valid one from 1,000 up.
    `blocks` is a length or one label a row. `weights` are those of weighted least squares, and
    must not depend on the noise. Either may name a column of `data`. `instruments` has a column
    for each of `phi`; the intercept is its own. A region beyond `max_bytes` (4 GiB) is refused.

    >>> fit([10.2, 9.7, 10.4, 9.9, 10.1, 10.3, 9.8, 10.0]).estimate.round(2)
    array([10.05])
    """
    check_loss(loss)
    if loss == "absolute" and (marginal or instruments is not None):
        option = "marginal" if marginal else "instruments"
        raise ValueError(f'loss="absolute" cannot be used with {option}. Leave one of them out.')
    m, q = level_for(confidence, m, at_least=1000)
    more = {"instruments": instruments, "weights": weights, "blocks": blocks}
    if isinstance(y, str):
        if intercept or (phi is not None and data is not None):
            raise ValueError("A formula brings its own regressors and intercept. Pass neither.")
        caller = sys._getframe(1)
        scope = collections.ChainMap(dict(caller.f_locals), caller.f_globals)
        sample = from_formula(y, phi if data is None else data, scope, missing, **more)
    else:
        sample = from_columns(y, phi, data, intercept, missing, **more)
    d = len(sample.phi.names) + (sample.intercept is not None)
    check_rows(sample, d, q / m)
    check_size(m, d, 8, max_bytes)
    check_signs_fit(sample.n, m, max_bytes)
    with true_float64():
        key = key_from(key)
    if loss == "absolute":
        return fit_median(sample, key, m, q)
    return _least_squares(sample, key, m, q, bool(marginal))

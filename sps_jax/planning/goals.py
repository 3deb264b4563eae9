"""What a plan asks of its sample size: a precision, or a power."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from ..method.sides import Side
from ..studies.study import Results, by_digits
from ..support import checks

# Whether the goal is missed: at the hopeful side of the band, at the value, and at the other side.
Missed = Bool[np.ndarray, "3 sizes"]


def _distinct(points: dict[int, float]) -> list[float]:
    return list(dict.fromkeys(points.values()))


def _at_own_points(statistic: np.ndarray, points: dict[int, float]) -> np.ndarray:
    """Each parameter's statistic at its own ε or effect, as (parameters, 3, sizes)."""
    places = _distinct(points)
    return np.array([statistic[:, places.index(x), :, j] for j, x in points.items()])


class Precision(NamedTuple):
    """The deviation is within `epsilon`, but for a share `risk` of the samples."""

    epsilon: Any
    risk: float

    def eased(self) -> Self:
        """A goal that few trajectories can judge, and that needs no more rows."""
        return self._replace(risk=max(self.risk, 0.1))

    def options(self) -> dict[str, Any]:
        """For `study`."""
        return {"delta": self.risk, "epsilon": _distinct(self._limits)}

    @property
    def _limits(self) -> dict[int, float]:
        """ε by parameter, for those that have one."""
        return {j: x for j, x in enumerate(np.ravel(self.epsilon).tolist()) if x < math.inf}

    def is_missed(self, results: Results) -> Missed:
        value, lower, upper = _at_own_points(results["tail"], self._limits).max(0)
        return np.array([lower, value, upper]) > value.dtype.type(self.risk)

    def out_of_reach(self, limit: str) -> str:
        return (
            f"A precision of +/-{np.min(self.epsilon):g} needs more than {limit}; with Cauchy "
            "noise no n may do. Choose a larger epsilon, or raise max_n."
        )


class Power(NamedTuple):
    """The interval leaves out θ* - effect with probability `power`. `effects` are by parameter."""

    effects: dict[int, float]
    power: float

    @property
    def risk(self) -> float:
        return round(1 - self.power, 15)

    def eased(self) -> Self:
        """A goal that few trajectories can judge, and that needs no more rows."""
        return self._replace(power=min(self.power, 0.9))

    def options(self) -> dict[str, Any]:
        """For `study`."""
        return {"effects": _distinct(self.effects)}

    def is_missed(self, results: Results) -> Missed:
        value, lower, upper = _at_own_points(results["power"], self.effects).min(0)
        return np.array([upper, value, lower]) < value.dtype.type(self.power)

    def out_of_reach(self, limit: str) -> str:
        return (
            f"A power of {self.power:g} at an effect of {min(self.effects.values(), key=abs):g} "
            f"needs more than {limit}; with Cauchy noise no n may do. Choose a larger effect or a "
            "lower power, or raise max_n."
        )


def _for_each(name: str, given: Any, d: int | None, names: Sequence[str], any_value: Any) -> Any:
    """One value, or a list of one for each parameter. A mapping leaves the rest at `any_value`."""
    if isinstance(given, Mapping):
        if unknown := [x for x in given if x not in names]:
            known = f"the coefficients are {list(names)}" if names else "a scenario has no names"
            raise ValueError(f"{name} names {unknown[0]!r}, but {known}. Pass one value for each.")
        given = [given.get(x, any_value) for x in names]
    if np.shape(given) not in ((), (d,)):
        raise ValueError(
            f"{name} has shape {np.shape(given)}, but there are {d or 1} parameter(s). Pass one "
            f"value, or one for each with {any_value} for any. To compare many values, use study."
        )
    return given


def checked_probability(name: str, value: Any, example: float) -> float:
    if np.ndim(value):
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but a plan has one. Call plan once for each."
        )
    checks.probability(name, value, example=example)
    return by_digits(np.asarray(value)[()])


def checked_precision(
    epsilon: Any, delta: float, d: int | None, names: Sequence[str], side: Side
) -> Precision:
    """ε is a float for a scalar θ, and else a tuple with inf for a coefficient that may be any."""
    if side != "both":
        raise ValueError("A one-sided interval is never within epsilon. Leave out one of the two.")
    epsilon = _for_each("epsilon", epsilon, d, names, any_value=math.inf)
    checks.values(
        "epsilon", epsilon, lambda x: (x > 0) & np.isfinite(x).any(), "finite and positive"
    )
    if d is not None:
        epsilon = tuple(np.broadcast_to(epsilon, d).astype(float).tolist())
    return Precision(epsilon, delta)


def checked_power(
    effect: Any, power: float, d: int | None, names: Sequence[str], side: Side
) -> Power:
    effect = _for_each("effect", effect, d, names, any_value=None)
    each = list(effect) if np.ndim(effect) else [effect] * (d or 1)
    effects = {j: x for j, x in enumerate(each) if x is not None}
    if not effects:
        raise ValueError("effect has no value. Give one for at least one coefficient.")
    values = list(effects.values())
    demand = "finite and not 0" + " (write None for any)" * (d is not None)
    checks.values("effect", values, lambda x: np.isfinite(x) & (x != 0), demand)
    if side != "both" and d is not None:
        raise ValueError(
            "A pilot or a vector theta is planned by its region, which has no sides. Leave side "
            "out: two sides at confidence=0.9 need about the rows of one side at 0.95."
        )
    if side == ("upper" if values[0] > 0 else "lower"):
        raise ValueError(
            f'side="{side}" cannot show an effect of {values[0]:g} at any n. A positive effect '
            'needs side="lower", and a negative one side="upper".'
        )
    return Power({j: float(x) for j, x in effects.items()}, power)

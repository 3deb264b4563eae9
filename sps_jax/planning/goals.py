"""What a plan asks of its sample size: a precision, or a power."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..method.sides import Side
from ..studies.study import Results, by_digits
from ..support import checks


class Goal(NamedTuple):
    """All but a share `risk` of the intervals lie within ε of θ*, or leave out θ* - effect.

    `points` are the ε or the effects, for each parameter that has one.
    """

    is_power: bool
    points: dict[int, float]
    risk: float

    def options(self) -> dict[str, Any]:
        """For `study`."""
        return {"effects" if self.is_power else "epsilon": sorted({*self.points.values()})}

    def misses(self, results: Results) -> Float[np.ndarray, "3 sizes"]:
        """The share that misses it, at the worst parameter, between the two sides of its band."""
        (places,), shares = self.options().values(), results["power" if self.is_power else "tail"]
        own = np.array([shares[:, places.index(x), :, j] for j, x in self.points.items()], float)
        return np.sort(1 - own if self.is_power else own, axis=1).max(0)

    def out_of_reach(self, limit: str) -> str:
        least = min(self.points.values(), key=abs)
        what, remedy = f"A precision of +/-{least:g}", "epsilon"
        if self.is_power:
            what = f"A power of {1 - self.risk:g} at an effect of {least:g}"
            remedy = "effect or a lower power"
        return (
            f"{what} needs more than {limit}; with Cauchy noise no n may do. Choose a larger "
            f"{remedy}, or raise max_n."
        )


def for_each(name: str, given: Any, d: int | None, names: Sequence[str], any_value: Any) -> Any:
    """One value for a scalar θ, and else a tuple. A mapping leaves the rest at `any_value`."""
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
    if given is None or d is None:
        return given
    return tuple(None if x is None else float(x) for x in np.broadcast_to(given, d))


def checked_probability(name: str, value: Any, example: float) -> float:
    if np.ndim(value):
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but a plan has one. Call plan once for each."
        )
    checks.probability(name, value, example=example)
    return by_digits(np.asarray(value)[()])


def precision_goal(epsilon: Any, delta: float, side: Side) -> Goal:
    if side != "both":
        raise ValueError("A one-sided interval is never within epsilon. Leave out one of the two.")
    checks.values(
        "epsilon", epsilon, lambda x: (x > 0) & np.isfinite(x).any(), "finite and positive"
    )
    limits = enumerate(np.ravel(epsilon).tolist())
    return Goal(False, {j: x for j, x in limits if x < math.inf}, delta)


def power_goal(effect: Any, power: float, side: Side) -> Goal:
    is_vector = isinstance(effect, tuple)
    effects = {j: x for j, x in enumerate(np.ravel(effect).tolist()) if x is not None}
    if not (values := list(effects.values())):
        raise ValueError("effect has no value. Give one for at least one coefficient.")
    demand = "finite and not 0" + " (write None for any)" * is_vector
    checks.values("effect", values, lambda x: np.isfinite(x) & (x != 0), demand)
    if side != "both" and is_vector:
        raise ValueError(
            "A pilot or a vector theta is planned with two sides. Leave side out: two sides at "
            "confidence=0.9 need about the rows of one side at 0.95."
        )
    if side == ("upper" if values[0] > 0 else "lower"):
        raise ValueError(
            f'side="{side}" cannot show an effect of {values[0]:g} at any n. A positive effect '
            'needs side="lower", and a negative one side="upper".'
        )
    return Goal(True, effects, round(1 - power, 15))

"""Which bound holds for a scenario."""

import math

import jax

from .. import bounds
from ..distributions import Constant, Design, Distribution, Normal
from ..montecarlo.scenario import Scenario, parameter_count


def why_no_bound(scenario: Scenario) -> str | None:
    """The reason that no bound applies, if there is one."""
    if not math.isfinite(scenario.noise.variance_proxy):
        return (
            f"{type(scenario.noise).__name__} noise is not subgaussian with a known variance "
            "proxy, so no bound applies."
        )
    if parameter_count(scenario) and not isinstance(scenario.regressor, Design):
        return "With several parameters a bound needs the rows themselves: pass a Design."
    return None


def bound_for(
    scenario: Scenario, m: int, q: int, *, outer: bool = False, sharp: bool = False
) -> bounds.Bound | None:
    """The paper's bound for this kind of regressor, or the sharpest one; None if there is none."""
    if why_no_bound(scenario):
        return None
    sigma, law = float(scenario.noise.variance_proxy) ** 0.5, scenario.regressor
    if isinstance(law, Design):
        normal = type(scenario.noise) is Normal
        return bounds.design(sigma, law, m=m, q=q, normal=normal) if sharp and not outer else None
    assert isinstance(law, Distribution)
    try:
        jax.eval_shape(law.laplace, 1.0)
        transform = True
    except NotImplementedError:
        transform = False
    if sharp and not outer and type(scenario.noise) is Normal:
        least = Constant(float(law.min_magnitude))
        if transform or least.value > 0:
            return bounds.normal_noise(sigma, law if transform else least, m=m, q=q)
    if law.min_magnitude > 0 and not (sharp and transform):
        return bounds.bounded(sigma, law.min_magnitude, m=m, q=q, outer=outer, sharp=sharp)
    if transform and (sharp or not outer):
        return bounds.unbounded(sigma, law, m=m, q=q, outer=outer, sharp=sharp)
    return None

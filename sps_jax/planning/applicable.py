"""Which bound holds for a scenario."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import bounds
from ..distributions import Constant, Design, Distribution, Normal
from ..distributions.base import is_built_in
from ..kernels import streams
from ..kernels.packed_signs import WORD
from ..simulation.scenario import Scenario, parameter_count


def _reads_regressor(scenario: Scenario) -> bool:
    """Whether the values of φ, beyond their shape and type, may reach the noise."""
    d, dtype = parameter_count(scenario), jax.dtypes.canonicalize_dtype(float)
    phi = jax.ShapeDtypeStruct((WORD, d) if d else (WORD,), dtype)
    key, times = streams.default_key(np.zeros(2, np.uint32)), jnp.arange(WORD, dtype=jnp.int32)
    try:
        body = jax.make_jaxpr(lambda phi: scenario.noise.sample_given(key, times, phi))(phi).jaxpr
    except Exception:  # What cannot be traced is not known to be independent.
        return True
    reached = {id(x) for x in body.invars}
    for equation in body.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return bool(reached.intersection(map(id, body.outvars)))


def why_proxy_is_unknown(scenario: Scenario) -> str | None:
    """The reason that no variance proxy is known to hold given φ, if there is one."""
    name, law = type(scenario.noise).__name__, scenario.regressor
    if not math.isfinite(scenario.noise.variance_proxy):
        return f"{name} noise is not subgaussian with a known variance proxy, so no bound applies."
    is_fixed = type(law) is Constant or (isinstance(law, Design) and not law.resample)
    if is_fixed or is_built_in(scenario.noise) or not _reads_regressor(scenario):
        return None
    return (
        f"{name} noise depends on the regressor, and a bound needs a variance proxy that holds "
        "given each value of it. That cannot be checked, so nothing is guaranteed. If yours does "
        "hold so, use sps.bounds."
    )


def why_no_bound(scenario: Any) -> str | None:
    """The reason that no bound applies, if there is one."""
    if not isinstance(scenario, Scenario):
        return (
            f"A {type(scenario).__name__} says nothing of its noise or its regressors, so no "
            "bound applies."
        )
    if reason := why_proxy_is_unknown(scenario):
        return reason
    if parameter_count(scenario) and not isinstance(scenario.regressor, Design):
        return "With several parameters a bound needs the rows themselves: pass a Design."
    if isinstance(scenario.regressor, Design) and scenario.regressor.resample:
        return "The Design draws its rows at random, and the bound is for rows that are given."
    return None


def _has_transform(law: Distribution) -> bool:
    try:
        jax.eval_shape(law.laplace, 1.0)
    except NotImplementedError:
        return False
    return True


def _best_known(law: Distribution) -> Distribution | None:
    """The regressor for a sharp bound: itself, or else a constant that it is never below."""
    if _has_transform(law):
        return law
    return Constant(float(law.min_magnitude)) if law.min_magnitude > 0 else None


def bound_for(
    scenario: Any, m: int, q: int, *, outer: bool = False, sharp: bool = False
) -> bounds.Bound | None:
    """The paper's bound for this kind of regressor, or the sharpest one; None if there is none."""
    if why_no_bound(scenario):
        return None
    sigma, law = float(scenario.noise.variance_proxy) ** 0.5, scenario.regressor
    if isinstance(law, Design):
        normal = type(scenario.noise) is Normal
        return bounds.design(sigma, law, m=m, q=q, normal=normal) if sharp and not outer else None
    assert isinstance(law, Distribution)
    known = _best_known(law)
    if known is None:
        return None
    if sharp and not outer and type(scenario.noise) is Normal:
        return bounds.normal_noise(sigma, known, m=m, q=q)
    if law.min_magnitude > 0 and not (sharp and known is law):
        return bounds.bounded(sigma, law.min_magnitude, m=m, q=q, outer=outer, sharp=sharp)
    if sharp or not outer:
        return bounds.unbounded(sigma, law, m=m, q=q, outer=outer, sharp=sharp)
    return None


def interval_bounds(scenario: Any, m: int, q: int) -> dict[str, bounds.Bound]:
    """Those of the "published", "sharp" and "large_deviation" bounds that hold with free signs."""
    found = {
        "published": bound_for(scenario, m, q),
        "sharp": bound_for(scenario, m, q, sharp=True),
    }
    if found["sharp"] and not parameter_count(scenario):
        sigma, known = float(scenario.noise.variance_proxy) ** 0.5, _best_known(scenario.regressor)
        assert known is not None
        found["large_deviation"] = bounds.large_deviation(sigma, known, m=m, q=q)
    return {name: bound for name, bound in found.items() if bound}

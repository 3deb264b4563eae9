"""Which bound holds for a scenario, and the sample size that it guarantees."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import bounds
from ..distributions import Constant, Design, Distribution, Normal
from ..distributions.base import is_built_in
from ..kernels import streams
from ..kernels.devices import true_float64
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


def _why_proxy_is_unknown(scenario: Scenario) -> str | None:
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
    if reason := _why_proxy_is_unknown(scenario):
        return reason
    if parameter_count(scenario) and not isinstance(scenario.regressor, Design):
        return "With several parameters a bound needs the rows themselves: pass a Design."
    if isinstance(scenario.regressor, Design) and scenario.regressor.resample:
        return "The Design draws its rows at random, and the bound is for rows that are given."
    return None


def _best_known(law: Distribution) -> Any:
    """The regressor for a sharp bound: itself, or else a constant that it is never below."""
    try:
        jax.eval_shape(law.laplace, 1.0)
    except NotImplementedError:
        return Constant(float(law.min_magnitude)) if law.min_magnitude > 0 else None
    return law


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
    if (known := _best_known(law)) is None:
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
    found = {x: bound_for(scenario, m, q, sharp=x == "sharp") for x in ("published", "sharp")}
    if found["sharp"] and not parameter_count(scenario):
        sigma, known = float(scenario.noise.variance_proxy) ** 0.5, _best_known(scenario.regressor)
        found["large_deviation"] = bounds.large_deviation(sigma, known, m=m, q=q)
    return {name: bound for name, bound in found.items() if bound}


def _rows_by(bound: bounds.Bound, epsilon: Any, delta: float, repeat: int) -> int | None:
    """The n that the bound guarantees for every coefficient, as a multiple of `repeat`."""
    if not np.ndim(epsilon):
        n = bound.sample_size(float(epsilon), delta).item()
        return int(n) if math.isfinite(n) else None
    wanted = np.isfinite(epsilon)
    targets = np.where(wanted, epsilon, 1)

    def suffices(n: int) -> bool:
        return bool((np.diagonal(bound.tail(targets, n))[wanted] <= delta).all())

    least = np.diagonal(bound.sample_size(targets, delta))[wanted].max()
    if not math.isfinite(least):
        return None
    # More rows need not lower a design's tail, except from one whole repeat to the next.
    n = repeat * math.ceil(least / repeat)
    while not suffices(n):
        n = repeat * math.ceil(1.01 * n / repeat)
    while 1 < repeat < n and suffices(n - repeat):
        n -= repeat
    return n


def guarantees(
    scenario: Any, epsilon: Any, delta: float, m: int, q: int, simulated: float
) -> tuple[dict[str, int | None], list[str]]:
    """Each bound's n, and what there is to say. By simulation, at least `simulated` are needed."""
    repeat, design = 1, getattr(scenario, "regressor", None)
    if isinstance(design, Design) and design.resample and not _why_proxy_is_unknown(scenario):
        repeat = len(design.phi)
        scenario = dataclasses.replace(scenario, regressor=Design(design.phi))
    if reason := why_no_bound(scenario):
        return {}, [reason]
    with true_float64():
        found = interval_bounds(scenario, m, q)
        sizes = {name: _rows_by(x, epsilon, delta, repeat) for name, x in found.items()}
    if not found:
        lack = "neither min_magnitude nor laplace_complement"
        return {}, [f"The regressor has {lack}, so no bound applies."]
    if not (least := min(filter(None, sizes.values()), default=None)):
        return {}, ["No bound reaches this precision at any n."]
    if repeat == 1 and simulated > 1.03 * least + 1:  # It is rounded up to a grid, by under 3 %.
        return {}, [
            f"A bound gives {least:,} rows, which the simulation contradicts, so nothing is "
            "guaranteed. Check that the noise is symmetric, and that what the distributions say of "
            "themselves, such as variance_proxy, is true."
        ]
    repeats = f"The guarantee is for whole repeats of the {repeat:,} rows, not for random draws."
    return sizes, [repeats] if repeat > 1 else []

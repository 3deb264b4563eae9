"""`fit_curve`: a nonlinear model, called as SciPy's `curve_fit` is."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...core.labels import check_aligned
from ...core.levels import level_for
from ...core.models import Loss, check_loss, curve_region
from ...core.perturbations import initialize, key_from
from ...inputs import columns, matching
from ...inputs.sample import Sample, assemble, kept_rows, read_tables, usable_rows
from ...kernels.platform import true_float64
from ..common.nonlinear import Problem, finish, misfit
from ..common.optimise import minimise
from ..result.fit import Fit
from ..result.notes import check_identified, check_rows


@dataclasses.dataclass(frozen=True)
class _Curve:
    """`f`, on x in the `form` in which it was given: a vector, rows of an array, or by name."""

    f: Callable[..., Any]
    form: tuple[str, ...] | Literal["vector", "rows"]

    def __call__(self, x: Array, roots: Any, theta: Array) -> Array:
        by_name = isinstance(self.form, tuple)
        given = (
            dict(zip(self.form, x.T, strict=True))
            if by_name
            else x[:, 0]
            if self.form == "vector"
            else x.T
        )
        values = jnp.asarray(self.f(given, *theta))
        if values.shape not in ((), (len(x),)) or jnp.iscomplexobj(values):
            raise ValueError(
                f"f returned {values.dtype}{list(values.shape)}, but must give a real number for "
                f"each of {len(x)} rows."
            )
        return roots * jnp.broadcast_to(values, len(x))


def _as_table(x: Any) -> tuple[Any, Any]:
    """x with a column for each variable, and its form. As in SciPy, an array has a row for each."""
    if (parts := columns.named_parts(x)) is not None:
        return x, tuple(name for name, _ in parts)
    if np.ndim(x) < 2:
        return x, "vector"
    variables = {
        f"x{i}": row for i, row in enumerate(x if isinstance(x, list | tuple) else np.asarray(x), 1)
    }
    check_aligned(x=variables)
    return variables, "rows"


def _curve_for(curve: _Curve, sample: Sample, source: Any) -> Partial:
    rows = (
        sample.phi.values
        if source is None
        else matching.new_rows(_as_table(source)[0], sample.phi, "x")
    )
    return Partial(curve, rows, 1.0)


def _parameters(f: Callable[..., Any], p0: Any) -> tuple[list[str], np.ndarray]:
    """The names after f's first argument, and the starting values."""
    if not callable(f):
        raise TypeError(f"f must be a function f(x, *parameters), but is {f!r}.")
    arguments = list(inspect.signature(f).parameters.values())
    plain = [x for x in arguments if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)][1:]
    star = next((x.name for x in arguments if x.kind is x.VAR_POSITIONAL), None)
    named = None if p0 is None else matching.labelled_parts(p0)
    count = len(plain) if p0 is None else len(named) if named else np.size(p0)
    needed = sum(x.default is x.empty for x in plain)
    if count < max(needed, 1) or (count > len(plain) and not star):
        raise ValueError(
            f"p0 has {count} value(s), but f takes {[x.name for x in plain]} after x. Give p0 one "
            "for each parameter."
        )
    names = [x.name for x in plain[:count]] + [f"{star}{i}" for i in range(count - len(plain))]
    return names, np.ones(count) if p0 is None else matching.parameter_points(
        p0, names, "p0"
    ).ravel()


def _check_start(predict: Partial, start: np.ndarray) -> None:
    try:
        values = jax.jit(lambda function, theta: function(theta))(predict, start)
    except (jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
        raise TypeError(
            "JAX cannot differentiate f. Write it with jax.numpy: jnp.exp for np.exp or math.exp, "
            "and jnp.where for an if or a mask."
        ) from error
    if not np.isfinite(values).all():
        raise ValueError(
            f"f is not finite at p0 = {start.tolist()}, in row {np.isfinite(values).argmin()}. "
            "Choose another p0."
        )


def fit_curve(
    f: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any = None,
    *,
    loss: Loss = "squared",
    sigma: Any = None,
    confidence: float = 0.95,
    key: Any = 0,
    m: int | None = None,
    blocks: Any = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Fit:
    """An exact SPS region for the parameters of y = f(x, *parameters) + noise.

    Write `f` with `jax.numpy`. `x` is a vector, an array with a row for each variable, or a table,
    which `f` gets as a dict. `p0` is the start, all ones by default. `sigma` gives the rows'
    relative noise levels, and must not depend on the noise. The rest is as for `fit`.

    The ends are the extent of the part of the region that a search found, and not a guarantee.
    """
    check_loss(loss)
    m, q = level_for(confidence, m, at_least=1000)
    names, start = _parameters(f, p0)
    table, form = _as_table(x)
    sources = {"y": y, "x": table, "sigma": sigma, "blocks": blocks}
    if form == "rows" and len(table) == np.size(y) != len(table["x1"]):
        raise ValueError(f"x has shape {np.shape(x)}, but needs a row for each variable. Pass x.T.")
    tables = read_tables(sources)
    usable = usable_rows(tables, sources, missing)
    tables = kept_rows(tables, usable)
    sample = assemble(tables | {"phi": tables["x"]}, len(usable))
    if sigma is not None:
        if not tables["sigma"].values.all():
            raise ValueError(
                "sigma has a zero, which would give a row infinite weight. Use positive values."
            )
        sample = sample._replace(weights=tables["sigma"].values[:, 0] ** -2.0)
    check_rows(sample, len(names), q / m)
    curve = _Curve(f, form)
    roots = np.ones(sample.n) if sample.weights is None else np.sqrt(sample.weights)
    outputs, predict = roots * sample.y.values[:, 0], Partial(curve, sample.phi.values, roots)
    residuals = Partial(misfit, outputs, predict)
    with true_float64():
        _check_start(predict, start)
        found, key = minimise(residuals, start, loss), key_from(key)
        region = curve_region(
            initialize(key, sample.n, m=m, q=q, blocks=sample.blocks), outputs, predict, loss=loss
        )
    if not found.success:
        raise RuntimeError(
            f"The fit did not converge from p0 = {start.tolist()}. Give a p0 nearer to the answer, "
            "or simplify f."
        )
    check_identified(names, found.jac, "Give a p0 nearer to the answer, or remove a parameter")
    method = "nonlinear least " + ("squares" if loss == "squared" else "absolute deviations")
    bands = functools.partial(_curve_for, curve, sample)
    return finish(Problem(method, sample, names, found.x, region, residuals, bands, key, loss))

"""Regressors and instruments for dynamic systems, from their input and output series."""

from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from ...kernels.sharding import program
from ...support import checks
from ...support.checks import Data
from ...support.labels import check_aligned


def _whole(**named: Data) -> list[Any]:
    """Checked arrays. If JAX would round them to float32, they are NumPy's, in float64."""
    given = list(named.values())
    if checks.is_traced(given):
        return checks.floats(**named)
    with np.errstate(over="ignore"):
        arrays = checks.floats(**named)
    held: list[Any] = [np.ma.asarray(x) for x in given]
    if arrays[0].dtype == np.float64 or all(
        x.dtype.itemsize <= 4 and x.dtype.kind != "i" for x in held
    ):
        return arrays
    if all(isinstance(x, Array) for x in given):
        return arrays
    return [np.asarray(x.astype(np.float64).filled(np.nan)) for x in held]


def _series(values: Any) -> Any:
    """A single column counts as a series."""
    return values[:, 0] if values.shape[1:] == (1,) else values


def _lagged(*signals: Any, lags: tuple[tuple[int, int], ...], rows: int) -> Any:
    """Each signal's last `rows` values at its (first, count) lags. Earlier ones are its first."""
    xp, columns = signals[0].__array_namespace__(), []
    for signal, (first, count) in zip(signals, lags, strict=True):
        longer = xp.pad(signal, (first + count, 0), mode="edge")
        ends = range(len(longer) - first, len(longer) - first - count, -1)
        columns += [longer[end - rows : end] for end in ends]
    return xp.stack(columns, 1)


_lagged_in_jax = program(_lagged)


def _columns(*signals: Any, **options: Any) -> Any:
    return (_lagged if isinstance(signals[0], np.ndarray) else _lagged_in_jax)(*signals, **options)


def arx_regressors(
    y: Data, u: Data, *, na: int, nb: int, delay: int = 1
) -> tuple[Float[Array, " rows"], Float[Array, "rows na+nb"]]:
    """The regression y[t] = a₁y[t-1] + ... + b₁u[t-delay] + ... + noise, with θ = (a, b).

    This goes beyond the paper. Lagged outputs depend on past noise, so the guarantee needs
    instruments: see `lagged_instruments`, or use `fit_system`, which needs none.

    Args:
        y: The output, in time order.
        u: The input, of the same length.
        na: The number of past outputs, from 0.
        nb: The number of inputs, from 1.
        delay: The lag of the first input, from 0.

    Returns:
        (outputs, phi), for `region` or `fit`. Rows whose past is not all in the data are left out.
        Data in float64 stay so, as NumPy arrays if JAX's x64 flag is off.

    Example:
        >>> outputs, phi = arx_regressors([1, 2, 3], [10, 20, 30], na=1, nb=1)
        >>> outputs.tolist(), phi.tolist()
        ([2.0, 3.0], [[1.0, 10.0], [2.0, 20.0]])
    """
    na, nb = checks.integer("na", na, 0), checks.integer("nb", nb)
    delay = checks.integer("delay", delay, 0)
    check_aligned(y=y, u=u)
    outputs, inputs = map(_series, _whole(y=y, u=u))
    if outputs.ndim != 1 or outputs.shape != inputs.shape:
        raise ValueError(
            f"y has shape {outputs.shape} and u has shape {inputs.shape}. "
            "Pass two series of the same length."
        )
    past = max(na, delay + nb - 1)
    rows = len(outputs) - past
    if rows < 1:
        raise ValueError(
            f"y has {len(outputs)} values, but the model looks {past} steps back. "
            "Pass a longer series, or lower the orders."
        )
    lags = ((1, na), (delay, nb))
    return outputs[past:], _columns(outputs, inputs, lags=lags, rows=rows)


def fir_regressors(
    y: Data, u: Data, *, nb: int, delay: int = 1
) -> tuple[Float[Array, " rows"], Float[Array, "rows nb"]]:
    """The regression y[t] = b₁u[t-delay] + ... + noise, which in open loop needs no instruments.

    With `nb=1` it is the paper's scalar model; more terms go beyond the paper.

    Args:
        y: The output, in time order.
        u: The input, of the same length.
        nb: The length of the impulse response, from 1.
        delay: The lag of its first term, from 0.

    Returns:
        (outputs, phi), as `arx_regressors` gives them.

    Example:
        >>> outputs, phi = fir_regressors([1, 2, 3, 4], [10, 20, 30, 40], nb=2)
        >>> outputs.tolist(), phi.tolist()
        ([3.0, 4.0], [[20.0, 10.0], [30.0, 20.0]])
    """
    return arx_regressors(y, u, na=0, nb=nb, delay=delay)


def lagged_instruments(signal: Data, phi: Data, *, delay: int = 1) -> Float[Array, "rows d"]:
    """Instruments for `phi`: signal[t-delay], signal[t-delay-1], ..., one for each column.

    Instruments follow Volpe, Csáji, Carè, Weyer and Campi (2015), and go beyond the paper. Any that
    are fitted to the same outputs void the guarantee.

    Args:
        signal: A series that is independent of the noise, and ends when the data end: the input in
            open loop, and the reference in closed loop. Before its start, it is taken to hold its
            first value.
        phi: The regressors that `arx_regressors` gave.
        delay: The lag of the first instrument. Give the model's own, or they will be weak.

    Returns:
        An array of `phi`'s shape, to pass as `instruments` to `region` or `fit`.

    Example:
        >>> u = [10, 20, 30, 40]
        >>> outputs, phi = arx_regressors([1, 2, 3, 4], u, na=1, nb=1)
        >>> lagged_instruments(u, phi).tolist()
        [[10.0, 10.0], [20.0, 10.0], [30.0, 20.0]]
    """
    series, regressors = _whole(signal=signal, phi=phi)
    series = _series(series)
    if series.ndim != 1 or regressors.ndim != 2 or len(series) < len(regressors):
        raise ValueError(
            f"signal has shape {series.shape} and phi has shape {regressors.shape}. "
            "Pass the whole series, and the phi that arx_regressors gave."
        )
    lags = ((checks.integer("delay", delay, 0), regressors.shape[1]),)
    return _columns(series, lags=lags, rows=len(regressors))

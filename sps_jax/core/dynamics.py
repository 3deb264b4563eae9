"""Regressors and instruments for dynamic systems, from their input and output series."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from . import checks
from .checks import Data


def _lags(signal: Array, first: int, count: int, rows: int) -> Float[Array, "rows count"]:
    """The last `rows` values, delayed by first, first + 1, ...; 0 before the signal starts."""
    padded = jnp.pad(signal, (first + count, 0))
    ends = (len(padded) - lag for lag in range(first, first + count))
    return jnp.array([padded[end - rows : end] for end in ends], signal.dtype).reshape(-1, rows).T


def arx_regressors(
    y: Data, u: Data, *, na: int, nb: int, delay: int = 1
) -> tuple[Float[Array, " rows"], Float[Array, "rows na+nb"]]:
    """(outputs, phi) for y[t] = a₁y[t-1] + ... + b₁u[t-delay] + ... + noise, with θ = (a, b).

    Rows whose past is not all in the data are left out. Lagged outputs depend on past noise, so
    the guarantee needs instruments: see `lagged_instruments`.

    >>> outputs, phi = arx_regressors([1, 2, 3], [10, 20, 30], na=1, nb=1)
    >>> outputs.tolist(), phi.tolist()
    ([2.0, 3.0], [[1.0, 10.0], [2.0, 20.0]])
    """
    na, nb = checks.integer("na", na, 0), checks.integer("nb", nb)
    delay = checks.integer("delay", delay, 0)
    outputs, inputs = checks.floats(y=y, u=u)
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
    return outputs[past:], jnp.hstack([_lags(outputs, 1, na, rows), _lags(inputs, delay, nb, rows)])


def fir_regressors(
    y: Data, u: Data, *, nb: int, delay: int = 1
) -> tuple[Float[Array, " rows"], Float[Array, "rows nb"]]:
    """(outputs, phi) for y[t] = b₁u[t-delay] + ... + noise. Open loop needs no instruments."""
    return arx_regressors(y, u, na=0, nb=nb, delay=delay)


def lagged_instruments(signal: Data, phi: Data, *, delay: int = 1) -> Float[Array, "rows d"]:
    """Instruments for `phi`: signal[t-delay], signal[t-delay-1], ..., one for each column.

    `signal` must be independent of the noise, and end when the data end: the input in open loop,
    and the reference in closed loop. Instruments fitted to the same outputs void the guarantee.
    """
    series, regressors = checks.floats(signal=signal, phi=phi)
    if series.ndim != 1 or regressors.ndim != 2 or len(series) < len(regressors):
        raise ValueError(
            f"signal has shape {series.shape} and phi has shape {regressors.shape}. "
            "Pass the whole series, and the phi that arx_regressors gave."
        )
    return _lags(series, checks.integer("delay", delay, 0), regressors.shape[1], len(regressors))

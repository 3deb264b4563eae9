"""Which order statistic a quantile is."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..support import checks


def quantile_rank(delta: Any, count: int) -> Any:
    """⌈(1-δ) count⌉, where a δ·count within rounding of an integer is that integer."""
    checks.probability("delta", delta)
    xp: Any = jnp if checks.is_traced(delta) else np
    delta = xp.asarray(delta)
    if delta.ndim:
        raise ValueError(f"delta has shape {delta.shape}. Pass a scalar, or use jax.vmap.")
    rounding = max(float(jnp.finfo(delta.dtype).eps), 1e-13)
    above = delta.astype(float) * count
    nearest = xp.round(above)
    above = xp.where(abs(above - nearest) <= rounding * above, nearest, xp.floor(above))
    rank = xp.maximum(count - above.astype(xp.int32), 1)
    return xp.where((delta > 0) & (delta < 1), rank, 0).astype(xp.int32)  # 0 is reported as NaN.

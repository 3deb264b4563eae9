"""The jobs that `benchmark.py` times. Each returns a call to time, and the seconds to compile it.

JAX is imported only by the jobs that use it, so that it does not count in the others' memory.
"""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import sps_jax as sps

import peers

Prepared = tuple[Callable[[], Any], float]


def _compiled(function: Callable[..., Any], *arguments: Any) -> Prepared:
    """Tracing counts as compiling."""
    import jax

    arguments = jax.block_until_ready(jax.device_put(arguments))
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    return lambda: jax.block_until_ready(program(*arguments)), time.perf_counter() - start


def _key() -> Any:
    import jax

    return jax.random.key(0)


def _data(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    noise, phi = np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    return phi + noise, phi


def sweep(count: int, m: int, q: int, sizes: Sequence[int] = range(3, 401)) -> Prepared:
    run = functools.partial(
        sps.sweep, sample_sizes=sizes, trajectories=count, m=m, q=q, pinned=True
    )
    scenario = sps.Scenario(5.0, sps.distributions.Uniform(1.0))
    return _compiled(lambda key, scenario: run(key, scenario)[1:], _key(), scenario)


def peer_sweep(peer: str, count: int, m: int, q: int) -> Prepared:
    function, start = getattr(peers, f"{peer}_sweep"), time.perf_counter()
    function(10, 8, m, q)
    return lambda: function(count, 400, m, q), time.perf_counter() - start


def obvious_sweep(count: int, m: int, q: int) -> Prepared:
    return _compiled(lambda key: peers.obvious_jax_sweep(key, count, 400, m, q), _key())


def intervals(series: int, n: int, m: int, q: int) -> Prepared:
    import jax

    initialize, interval = sps.initialize, sps.interval

    def one(key: Any, y: Any, phi: Any) -> Any:
        return interval(initialize(key, n, m=m, q=q), y, phi)[:2]

    if series == 1:
        return _compiled(one, _key(), *_data(n))
    return _compiled(jax.vmap(one), jax.random.split(_key(), series), *_data(series, n))


def numpy_intervals(series: int, n: int, m: int, q: int) -> Prepared:
    return functools.partial(peers.numpy_intervals, *_data(series, n), m, q), 0.0


def bootstrap(n: int, resamples: int) -> Prepared:
    from scipy import stats

    def slope(y: np.ndarray, phi: np.ndarray, axis: int) -> np.ndarray:
        return (phi * y).sum(axis) / (phi * phi).sum(axis)

    options = {"paired": True, "n_resamples": resamples, "method": "percentile", "batch": 20}
    data = _data(n)
    return lambda: stats.bootstrap(data, slope, **options).confidence_interval, 0.0


def _regression(n: int, d: int) -> tuple[Any, np.ndarray, np.ndarray]:
    import jax

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    phi = rng.normal(size=(n, d))
    return sps.initialize(_key(), n, m=100, q=5), phi.sum(1) + rng.normal(size=n), phi


def ellipsoid(n: int, d: int) -> Prepared:
    return _compiled(lambda *data: [sps.region(*data).ellipsoid().radius], *_regression(n, d))


def solver_ellipsoid(n: int, d: int) -> Prepared:
    """The m - 1 semidefinite programs of the literature, as one parametrised cvxpy problem."""
    import cvxpy as cp

    p, y, phi = _regression(n, d)
    signs, start = np.asarray(p.signs), time.perf_counter()
    form, bound, weight = (
        cp.Parameter((d + 1, d + 1), symmetric=True),
        cp.Variable(),
        cp.Variable(nonneg=True),
    )
    corner = np.diag([0.0] * d + [1.0])
    problem = cp.Problem(
        cp.Minimize(bound), [weight * form + bound * corner >> np.eye(d + 1) - corner]
    )

    def radius() -> list[float]:
        basis, radii = np.linalg.qr(phi)[0], []
        columns = np.column_stack([-basis, y - basis @ (basis.T @ y)])
        for row in signs:
            perturbed = (basis.T * row) @ columns
            form.value = np.eye(d + 1) - corner - perturbed.T @ perturbed
            radii.append(problem.solve(cp.CLARABEL))
        return [sorted(radii)[-p.q]]

    form.value = np.eye(d + 1) - 2 * corner
    problem.solve(cp.CLARABEL)
    return radius, time.perf_counter() - start

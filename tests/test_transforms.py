"""Every pure function, inside a caller's `shard_map`, sharded `vmap`, `grad` and `disable_jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import sps_jax as sps
from sps_jax import distributions as laws

from literal_system import Orders, System

pytestmark = pytest.mark.slow
KEYS = jax.random.split(jax.random.key(0), 4)
RNG = np.random.default_rng(0)
Y, PHI = RNG.normal(size=(4, 70)).astype("f"), RNG.normal(size=(70, 2)).astype("f")


def on_data(key, y):
    p, x = sps.initialize(key, 70, m=6, q=2, blocks=2), PHI[:, 0]
    many = sps.initialize(key, 70, m=9000, q=450)  # Every loop that a size can switch on.
    system = System(x[None], x[:0], Orders(False, 0, (1,), 1, 0, (0,), (1,)))
    r, outputs = sps.region(many, y, PHI), sps.arx_regressors(y, x, na=1, nb=1)
    return (
        sps.Perturbations.from_signs(p.signs, q=2, order=p.order).signs,
        [sps.interval(many, y, x), sps.outer_interval(p, y, x), sps.interval_path(many, y, x)],
        [sps.rank(p, y[:3], y, x), sps.indicator(p, 0.0, y)],
        [r.contains(y[:2]), r.p_value(y[:2]), r.box(), r.extent(y[:2]), r.ellipsoid()],
        [sps.curve_region(many, y, lambda t: t[0] * jnp.exp(t[1] * x)).p_value(y[:2] / 9)],
        [sps.system_region(p, y, system.residuals, system.simulate).contains(y[:2] / 9)],
        [outputs, sps.fir_regressors(y, x, nb=2), sps.lagged_instruments(y, outputs[1])],
    )


def simulated(key, y):
    scenario = sps.Scenario(y[0], laws.Uniform(abs(y[1])))
    bound = sps.bounds.unbounded(abs(y[1]), laws.Uniform(1.0), m=20, q=2)
    return (
        sps.draw(key, scenario, 9, m=4, q=1)[1:],
        sps.simulate(key, scenario, [5, 40], 9, m=4, q=1),
        sps.sweep(key, scenario, [5, 40], 50, m=2, q=1),
        sps.sweep(key, scenario, [5, 40], 500, m=2, q=1, memory_budget=2**13),
        [bound.tail(0.5, 99), bound.radius(0.1, 99), bound.sample_size(0.5, 0.1)],
        sps.bounds.normal_noise(abs(y[1]), m=2, q=1).sample_size(0.5, 0.1),
        sps.bounds.half_tail(0.5, 99, sigma=abs(y[1])),
    )


def in_shard_map(function, varies):
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
    specs = tuple(P("x") if x else P() for x in varies)

    def body(key, y):
        return jax.tree.map(lambda x: x[None], function(key[0], y[0]))

    return jax.shard_map(body, mesh=mesh, in_specs=specs, out_specs=P("x"))


def sharded(*arrays):
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Explicit,))
    return mesh, jax.device_put(arrays, NamedSharding(mesh, P("x")))


@pytest.mark.exhaustive
@pytest.mark.parametrize("function", [on_data, simulated])
def test_sharded_calls_give_the_plain_result(function):
    mesh, arguments = sharded(KEYS, Y)
    expected = jax.tree.leaves(jax.jit(function)(KEYS[3], Y[3]))
    with jax.set_mesh(mesh):
        batched = jax.jit(jax.vmap(function))(*arguments)
    for found in (jax.jit(in_shard_map(function, (True, True)))(KEYS, Y), batched):
        for part, wanted in zip(jax.tree.leaves(found), expected, strict=True):
            np.testing.assert_allclose(np.asarray(part)[3], wanted, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("function", [on_data, simulated])
@pytest.mark.parametrize("varies", [(True, False), (False, True)])
def test_any_input_may_be_the_sharded_one(function, varies):
    """Types are checked while tracing, and both platforms' programs are traced."""
    keys, y = sharded(KEYS, Y)[1]
    arguments = (keys, Y[0]) if varies[0] else (KEYS[0], y)
    batched = jax.vmap(function, in_axes=[0 if x else None for x in varies])
    shapes = [jax.eval_shape(in_shard_map(function, varies), KEYS, Y)]
    shapes.append(jax.eval_shape(batched, *arguments))
    assert {len(x) for x in jax.tree.leaves(shapes)} == {4}


def test_without_jit():
    def run():
        scenario = sps.Scenario(5.0, laws.Uniform(1.0))
        p, y, phi = sps.draw(KEYS[0], scenario, 5, m=4, q=1)
        r = sps.region(p, y, phi[:, None])
        return jax.tree.leaves(
            (
                [f(p, y, phi) for f in (sps.interval, sps.outer_interval, sps.interval_path)],
                [sps.rank(p, 5.0, y), r.p_value([5.0]), r.box(), r.ellipsoid()],
                [f(KEYS[0], scenario, [5], 5, m=4, q=1) for f in (sps.simulate, sps.sweep)],
                sps.bounds.constant(1.0, m=2, q=1).radius(0.1, 99),
            )
        )

    with jax.disable_jit():
        found = run()
    for part, wanted in zip(found, run(), strict=True):
        np.testing.assert_allclose(part, wanted, rtol=1e-5)


def assert_slopes(function, point, step=1e-6):
    """Both modes against central differences, along a fixed direction."""
    direction = np.random.default_rng(1).normal(size=np.shape(point))
    value = jax.jit(function)
    ahead, behind = value(point + step * direction), value(point - step * direction)
    finite = np.isfinite(ahead)
    expected = (np.asarray(ahead)[finite] - np.asarray(behind)[finite]) / (2 * step)
    weights = np.random.default_rng(2).normal(size=finite.sum())

    @jax.jit
    def slopes(x):
        _, forward = jax.linearize(lambda x: function(x)[finite], x)
        return forward(direction), jax.linear_transpose(forward, x)(weights)[0]

    forward, backward = slopes(point)
    np.testing.assert_allclose(forward, expected, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose((backward * direction).sum(), weights @ expected, rtol=1e-5)


def test_slopes_of_intervals(x64):
    p = sps.initialize(KEYS[0], 41, m=12, q=2)

    def ends(data):
        found = [f(p, *data) for f in (sps.interval, sps.outer_interval, sps.interval_path)]
        return jnp.concatenate([jnp.ravel(jnp.array(x)) for x in found])

    y = RNG.permutation(
        np.r_[0, np.arange(1, 21) ** 1.5 // 0.125, -(np.arange(1, 21) ** 1.5 // 0.125)]
    )
    assert_slopes(ends, np.stack([y / 64 + 3, np.ones(41)]))  # One residual is exactly 0.


def test_slopes_hold_in_float32():
    p = sps.initialize(KEYS[0], 70, m=12, q=2)
    upper, slope = jax.value_and_grad(lambda c: sps.interval(p, Y[0], c * PHI[:, 0]).upper)(1.0)
    np.testing.assert_allclose(slope, -upper, rtol=1e-4)


@pytest.mark.parametrize("design", ["one-sided rows", "equal eigenvalues", "rare dummy"])
def test_slopes_of_regions(design, x64):
    data, blocks = RNG.normal(size=(40, 3)), 5
    if design == "equal eigenvalues":
        data[:, 1:], blocks = np.tile([[1, 0], [0, 1]], (20, 1)), 2
    rare = np.arange(40) < 2 if design == "rare dummy" else None
    p = sps.initialize(KEYS[0], 40, m=200, q=20, blocks=blocks)
    assert design != "one-sided rows" or (abs(p.signs.sum(1)) == 40).any()

    def bounds(data):
        r = sps.region(p, data[:, 0], data[:, 1:] if rare is None else jnp.c_[data[:, 1:], rare])
        return jnp.concatenate([jnp.ravel(x) for x in (*r.box(), *r.ellipsoid())])

    assert_slopes(bounds, data)


def test_slopes_of_many_regions(x64):
    p, data = sps.initialize(KEYS[0], 40, m=12, q=2), RNG.normal(size=(2, 40, 5))

    def bounds(data):
        phi = data[:, 1:3]
        r = sps.region(p, data[:, 0], phi, instruments=phi + data[:, 3:] / 5)
        return jnp.concatenate([jnp.ravel(x) for x in (*r.box(), *r.ellipsoid())])

    assert_slopes(lambda x: jax.vmap(bounds)(x).ravel(), data)


BOUNDS = {
    "design": lambda x: sps.bounds.design(x[0], np.tile(PHI, (3, 1)) + x[1], m=20, q=2),
    "sharp": lambda x: sps.bounds.gaussian(x[0], x[1], m=20, q=2, outer=True, sharp=True),
    "Craig": lambda x: sps.bounds.normal_noise(x[0], laws.Normal(x[1]), m=20, q=2),
    "subsets": lambda x: sps.bounds.large_deviation(x[0], laws.Rademacher(x[1]), m=20, q=2),
}


@pytest.mark.parametrize(
    "name", ["design", *(pytest.param(x, marks=pytest.mark.exhaustive) for x in list(BOUNDS)[1:])]
)
def test_slopes_of_many_bounds(name, x64):
    def sizes(x):
        bound, n = BOUNDS[name](x), np.array([1, 200])  # One row guarantees nothing.
        return jnp.concatenate([bound.tail(x[2], n), bound.radius(x[3], n)]).ravel()

    points = np.array([[1, 0.3, 0.8, 0.1], [0.8, 0.5, 0.6, 0.2]])
    assert_slopes(lambda x: jax.vmap(sizes)(x).ravel(), points)


@pytest.mark.exhaustive
@pytest.mark.parametrize("instruments", [False, True])
def test_slopes_of_simulated_ellipsoids(instruments, x64):
    def widths(x):
        def draw(key, n):
            noise, *columns = jax.random.normal(key, (5, n))
            phi, other = jnp.stack(columns[:2], 1) * x[0], jnp.stack(columns[2:], 1)
            return (x[1] * noise, phi, phi + other / 5)[: 2 + instruments]

        process = sps.Process(np.zeros(2), draw)
        paths = sps.simulate(KEYS[0], process, [30], 3, m=6, q=1, outer=True)
        return jnp.concatenate([jnp.ravel(x) for x in paths if x is not None and x.dtype != bool])

    assert_slopes(widths, np.array([2.0, 3.0]))


@pytest.mark.exhaustive
def test_curvature_of_regions(x64):
    p, data = sps.initialize(KEYS[0], 40, m=10, q=2), RNG.normal(size=(40, 3))

    def size(data):
        r = sps.region(p, data[:, 0], data[:, 1:])
        return r.box().upper[0] + r.ellipsoid().radius

    assert_slopes(lambda x: jax.grad(size)(x).ravel(), data)


def test_slopes_of_simulations(x64):
    def ends(x):
        scenario = sps.Scenario(x[0], laws.StudentT(x[1], x[2]), laws.Normal(x[3]))
        paths = sps.simulate(KEYS[0], scenario, [2, 40], 5, m=4, q=1)
        return jnp.concatenate(
            [jnp.ravel(x) for x in (*paths[:4], *sps.draw(KEYS[0], scenario, 3, m=2, q=1)[1:])]
        )

    assert_slopes(ends, np.array([5.0, 3, 2, 1]))


def _product(x):
    return jnp.ones((len(x), len(x))) @ x


class _Mixing(sps.distributions.Distribution):
    def sample(self, key, shape, dtype):
        return _product(jax.random.normal(key, shape, dtype))

    def laplace_complement(self, c):
        return -jnp.expm1(-c * _product(jnp.ones(3))[0])


def _with_products(name):
    key, y = jax.random.key(0), jnp.ones(40)
    p, level = sps.initialize(key, 40, m=2, q=1), {"m": 2, "q": 1}
    process = sps.Process(0.0, lambda key, n: (_product(jax.random.normal(key, (n,))), y))
    return {
        "curve": lambda: sps.curve_region(p, y, lambda t: _product(t * y)).contains([1.0]),
        "system": lambda: sps.system_region(
            p, y, lambda t, y: _product(t * y), lambda t, w: _product(w / t)
        ).contains([1.0]),
        "process": lambda: sps.draw(key, process, 40, **level),
        "scenario": lambda: sps.draw(key, sps.Scenario(0.0, _Mixing()), 40, **level),
        "bound": lambda: sps.bounds.unbounded(1.0, _Mixing(), **level).tail(1.0, 9),
    }[name]


@pytest.mark.parametrize("name", ["curve", "system", "process", "scenario", "bound"])
def test_a_callers_products_are_at_the_highest_precision_unless_they_choose(name):
    def precisions():
        lines = jax.jit(_with_products(name)).lower().as_text().splitlines()
        return {"HIGHEST" in x for x in lines if "dot_general" in x}

    assert precisions() == {True}
    with jax.default_matmul_precision("tensorfloat32"):
        assert False in precisions()

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sps_jax as sps

import reference
import structured

KEY = jax.random.key(0)


@settings(max_examples=60)
@given(
    structured.columns(70),
    structured.columns(70),
    structured.units(12),
    st.sampled_from([0, 0.1, 3, 1e4]),
    st.sampled_from(["both", "lower"]),
)
def test_many_points_get_the_verdicts_that_each_gets_alone(phi, noise, unit, theta, side):
    p, y = sps.initialize(KEY, 70, m=20, q=4), np.float32(unit * (theta * phi + noise))
    phi, near = np.float32(phi), np.arange(-100, 100) / 200
    ends = np.float32(sps.interval(p, y, phi))
    grid = np.float32(np.r_[unit * (theta + near), ends, np.nextafter(ends, 0), 1e38, np.nan])
    np.testing.assert_array_equal(
        sps.indicator(p, grid, y, phi, side=side), _each_alone(p, grid, y, phi, side)
    )


@functools.partial(jax.jit, static_argnums=4)
def _each_alone(p, grid, y, phi, side):
    return jax.lax.map(lambda theta: sps.indicator(p, theta, y, phi, side=side), grid)


def test_ranks_on_a_long_grid_with_ties_agree_with_the_papers_table():
    rng, p = np.random.default_rng(0), sps.initialize(KEY, 70, m=20, q=4)
    y, phi = rng.integers(-2, 3, (2, 70)) * (rng.random(70) < 0.15)
    grid, signs, order = np.arange(-104, 104) / 32, p.signs.tolist(), p.order.tolist()
    expected = [reference.rank(signs, order, t, y.tolist(), phi.tolist()) for t in grid]
    np.testing.assert_array_equal(sps.rank(p, grid, np.float32(y), np.float32(phi)), expected)


def data(n, seed=0):
    rng = np.random.default_rng(seed)
    phi = rng.normal(size=n)
    return 5 * phi + rng.normal(size=n), phi


@pytest.mark.parametrize(("n", "m", "q"), [(1, 4, 2), (2, 6, 1), (5, 8, 6), (35, 5, 2)])
@settings(max_examples=80)
@given(st.data())
def test_agrees_with_the_papers_tables(n, m, q, source):
    def vector(values):
        return st.lists(st.sampled_from(values), min_size=n, max_size=n)

    y, phi = source.draw(vector([0, 1, -1, 2, 3])), source.draw(vector([1, 0, -1, 2]))
    signs = source.draw(st.lists(vector([1, -1]), min_size=m - 1, max_size=m - 1))
    order = source.draw(st.permutations(range(m)))
    p = sps.Perturbations.from_signs(signs, q=q, order=order)
    grid = np.arange(-6, 7) / 2
    expected = np.array([reference.rank(signs, order, t, y, phi) for t in grid])
    np.testing.assert_array_equal(sps.rank(p, grid, y, phi), expected)
    np.testing.assert_array_equal(sps.indicator(p, grid, y, phi), expected <= m - q)

    centre = float(reference.estimate(y, phi))
    ends = [*reference.interval(signs, order, q, y, phi), centre]
    radius = reference.outer_radius(signs, order, q, y, phi)
    outer = [centre - radius, centre + radius, centre]
    np.testing.assert_allclose(sps.interval(p, y, phi), ends, atol=2e-6)
    rounded_up = 8 * np.finfo(np.float32).eps * radius if np.isfinite(radius) else 0
    np.testing.assert_allclose(sps.outer_interval(p, y, phi), outer, atol=2e-6 + rounded_up)
    np.testing.assert_allclose(np.array(sps.interval_path(p, y, phi))[:, -1], ends, atol=2e-6)


@pytest.mark.slow
def test_darwin_matches_fishers_sign_test(x64):
    y = sps.datasets.darwin()
    signs = [(1, *rest) for rest in itertools.product((1, -1), repeat=14)][1:]
    wins = sps.Perturbations.from_signs(signs, q=819)
    loses = sps.Perturbations.from_signs(signs, q=819, order=np.arange(16384)[::-1])
    assert 16384 - sps.rank(loses, 0, y) == 835
    assert 16384 - sps.rank(wins, 0, y) == 835 + 27
    np.testing.assert_allclose(sps.interval(wins, y), [-1 / 6, 41, 314 / 15], rtol=1e-12)


@pytest.mark.slow
def test_hubble():
    distance, velocity = sps.datasets.hubble()
    p = sps.initialize(KEY, 24, m=100, q=5)
    ends = reference.interval(p.signs, p.order.tolist(), 5, velocity, distance)
    np.testing.assert_allclose(sps.interval(p, velocity, distance), [*ends, 423.9373], rtol=1e-6)


def test_path_is_the_interval_of_each_prefix():
    y, phi = data(70)
    y[66] = 1e12  # A late outlier must leave the earlier prefixes alone.
    p = sps.initialize(KEY, 70, m=10, q=2)
    sizes = [65, 1, 32, 33, 2, 7, 7, 64]
    path = sps.interval_path(p, y, phi, sample_sizes=sizes)
    for t, ends in zip(sizes, np.array(path[:2]).T, strict=True):
        expected = reference.interval(p.signs[:, :t], p.order.tolist(), 2, y[:t], phi[:t])
        np.testing.assert_allclose(ends, expected, rtol=2e-6)


@pytest.mark.parametrize("sizes", [None, [4999, 77, 2500, 158, 157]], ids=["all", "some"])
def test_a_path_whose_segments_cut_across_words(sizes):
    y, phi = data(4999)
    p = sps.initialize(KEY, len(y), m=70, q=2)
    halves = np.array([p.signs > 0, p.signs < 0])
    wanted = np.array(sizes or range(1, len(y) + 1)) - 1
    with np.errstate(invalid="ignore"):
        roots = ((halves * phi * y).cumsum(2) / (halves * phi**2).cumsum(2))[..., wanted]
    expected = np.array([np.sort(roots.min(0), 0)[1], np.sort(roots.max(0), 0)[-2]])
    found = np.array(sps.interval_path(p, y, phi, sample_sizes=sizes)[:2])
    np.testing.assert_allclose(found[:, wanted > 30], expected[:, wanted > 30], rtol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("scales", [(1e25, 1e25), (1e-25, 1e-25), (1e25, 1), (1, 1e25)])
def test_units_do_not_matter_in_float32(scales):
    y, phi = data(50)
    p, unit = sps.initialize(KEY, 50, m=20, q=2), scales[0] / scales[1]
    scaled = (y * scales[0], phi * scales[1])
    for function in (sps.interval, sps.outer_interval, sps.interval_path):
        np.testing.assert_allclose(np.array(function(p, *scaled)) / unit, function(p, y, phi), 1e-5)
    assert sps.rank(p, 5 * unit, *scaled) == sps.rank(p, 5, y, phi)


@pytest.mark.slow
def test_float32_holds_at_ten_million_rows():
    y, phi = (x.astype(np.float32) for x in data(10**7))
    p = sps.initialize(KEY, 10**7, m=20, q=1)
    single = sps.interval(p, y, phi)
    with jax.enable_x64(True):
        double = np.array(sps.interval(p, y.astype(float), phi.astype(float)))
    np.testing.assert_allclose(single, double, 0, 0.01 * (double[1] - double[0]))


@pytest.mark.slow
def test_a_long_path_does_not_drift():
    y, phi = np.r_[0, np.full(300_000, 0.7)], np.full(300_001, 0.3)
    path = sps.interval_path(sps.initialize(KEY, len(y), m=2, q=1), y, phi, sample_sizes=[len(y)])
    np.testing.assert_allclose(path.estimate, y.mean() / 0.3, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("row", "size"), [(0, 1.0), (77, 1e-6), (77, 1e3)])
def test_a_side_with_one_row_keeps_its_digits(row, size):
    y, phi = data(100_000)
    y[row], phi[row] = 9 * size, size
    signs = np.ones((1, len(y)))
    signs[0, row] = -1
    assert sps.interval(sps.Perturbations.from_signs(signs, q=1), y, phi).upper == pytest.approx(9)


@pytest.mark.slow
def test_ties_do_not_depend_on_the_unit_of_discrete_noise():
    noise = np.random.default_rng(0).choice([-1.0, 1.0], 40)
    p = sps.initialize(KEY, 40, m=500, q=5)
    assert sps.rank(p, 0, 0.1 * noise) == reference.rank(
        p.signs, p.order.tolist(), 0, noise, noise**0
    )


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("column", [0, 1])
def test_bad_values_give_nan(bad, column):
    columns = data(40)
    columns[column][35] = bad
    p = sps.initialize(KEY, 40, m=20, q=2)
    assert np.isnan([sps.interval(p, *columns), sps.outer_interval(p, *columns)]).all()
    assert not sps.indicator(p, np.linspace(4, 6, 21), *columns).any()
    path = np.array(sps.interval_path(p, *columns))
    assert np.isnan(path[:, 35:]).all()
    assert not np.isnan(path[:, :35]).any()


@pytest.mark.slow
def test_masked_values_are_not_used_silently():
    p = sps.initialize(KEY, 3, m=2, q=1)
    assert np.isnan(sps.interval(p, np.ma.array([1, 2, -999], mask=[0, 0, 1])).estimate)


@pytest.mark.slow
def test_dtype_follows_the_data(x64):
    p = sps.initialize(KEY, 4, m=4, q=1)
    for given_type, result in [("float32",) * 2, ("float64",) * 2, ("int32", "float64")]:
        y = np.arange(4, dtype=given_type)
        with jax.numpy_dtype_promotion("strict"):
            assert sps.interval(p, y).lower.dtype == result
        assert sps.interval_path(p, y).lower.dtype == result


@pytest.mark.slow
def test_large_integers_do_not_wrap():
    p = sps.initialize(KEY, 4, m=4, q=1)
    assert sps.interval(p, [2**40] * 4).estimate == 2.0**40


@pytest.mark.parametrize(("m", "q"), [(20, 2), (400, 40)])
@pytest.mark.slow
def test_ends_move_with_the_data_under_grad(m, q):
    p = sps.initialize(KEY, 30, m=m, q=q)
    y = jnp.asarray(data(30)[0])
    assert jax.grad(lambda y: sps.interval(p, y).upper)(y).sum() == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("function", [sps.interval, sps.outer_interval, sps.interval_path])
def test_data_in_place_of_the_perturbations_are_refused(function):
    with pytest.raises(TypeError, match="Call initialize first"):
        function(*data(9))


@pytest.mark.slow
def test_shapes():
    p = sps.initialize(KEY, 4, m=4, q=1)
    for shape in [(), (0,), (2, 3)]:
        assert sps.indicator(p, np.zeros(shape), [1, 2, 3, 4]).shape == shape


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: sps.interval(p, [1, 2, 3]), "n=3"),
        (lambda p: sps.interval(p, [1, 2], [1, 2, 3]), "phi has shape"),
        (lambda p: sps.interval(p, [[1], [2]]), "y has shape"),
        (lambda p: sps.interval(p, [1j, 2]), "y is complex"),
        (lambda p: sps.rank(p, 1j, [1, 2]), "theta is complex"),
        (lambda p: sps.interval(p, ["a", "b"]), "y is not numeric"),
        (lambda p: sps.interval_path(p, [1, 2], sample_sizes=[3]), "sample_sizes must be at most"),
        (lambda p: sps.interval_path(p, [1, 2], sample_sizes=[0]), "sample_sizes must be at least"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(sps.initialize(KEY, 2, m=4, q=1))

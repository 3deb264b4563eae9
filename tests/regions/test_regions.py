from importlib import resources

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import sps_jax as sps

import reference

KEY = jax.random.key(0)
SEEDS = st.integers(0, 10**6)


@pytest.fixture(autouse=True, scope="module")
def _double():
    with jax.enable_x64(True):
        yield


def problem(seed, n, d, instrumented=False, m=20, q=3):
    rng = np.random.default_rng(seed)
    phi = rng.normal(size=(n, d))
    psi = phi + 0.3 * rng.normal(size=(n, d)) if instrumented else None
    y = phi.sum(1) + rng.standard_t(3, n)
    return sps.initialize(jax.random.key(seed), n, m=m, q=q), y, phi, psi


@pytest.mark.parametrize("n", [1, pytest.param(2, marks=pytest.mark.exhaustive), 4, 40])
@given(SEEDS)
@pytest.mark.slow
def test_one_column_is_the_scalar_case(n, seed):
    p, y, phi, _ = problem(seed, n, 1, m=6, q=2)
    phi[1::3] = 0
    r = sps.region(p, y, phi)
    np.testing.assert_allclose(np.ravel(r.box()), sps.interval(p, y, phi[:, 0]), 1e-8, 1e-10)
    centre, shape, radius = map(np.squeeze, r.ellipsoid())
    half = np.sign(radius) * np.sqrt(abs(radius) / shape)
    outer = sps.outer_interval(p, y, phi[:, 0])
    np.testing.assert_allclose([centre - half, centre + half, centre], outer, 1e-8, 1e-10)


@pytest.mark.parametrize("instrumented", [False, True])
@pytest.mark.parametrize("n", [2, pytest.param(3, marks=pytest.mark.exhaustive), 6, 35])
@given(SEEDS, st.booleans())
@pytest.mark.slow
def test_p_value_is_the_definitions_ties_included(n, instrumented, seed, whole_numbers):
    p, y, phi, psi = problem(seed, n, 2, instrumented, m=8, q=2)
    if whole_numbers:
        y, phi, psi = (None if x is None else np.round(x) for x in (y, phi, psi))
    r = sps.region(p, y, phi, instruments=psi)
    if np.linalg.matrix_rank(phi.T @ (phi if psi is None else psi)) < 2:
        assert np.isnan(r.estimate).all() or not phi.any(0).all()
        return
    points = np.array([[1, 1], [0, 1], [0.5, 2], [-3, 40]])
    ranks = np.array(
        [reference.region_rank(p.signs, p.order.tolist(), t, y, phi, psi) for t in points]
    )
    np.testing.assert_array_equal(r.p_value(points), (9 - ranks) / 8)
    np.testing.assert_array_equal(r.contains(points), ranks <= 6)


def by_solver(gram, b, k):
    """max |z|² subject to zᵀ gram z + 2bᵀz <= k, as the semidefinite program of the literature."""
    bound, weight = cp.Variable((1, 1)), cp.Variable(nonneg=True)
    column = weight * b[:, None]
    matrix = cp.bmat([[weight * gram - np.eye(len(b)), column], [column.T, bound - weight * k]])
    return cp.Problem(cp.Minimize(bound[0, 0]), [matrix >> 0]).solve(cp.CLARABEL)


@pytest.mark.parametrize("instrumented", [False, True])
@pytest.mark.slow
def test_radius_agrees_with_a_semidefinite_solver(instrumented):
    p, y, phi, psi = problem(1, 80, 3, instrumented)
    basis = np.linalg.qr(phi if psi is None else psi)[0]
    estimate = np.linalg.solve(basis.T @ phi, basis.T @ y)
    radii = []
    for signs in np.asarray(p.signs):
        slope = (basis.T * signs) @ phi @ np.linalg.inv(basis.T @ phi)
        s = (basis.T * signs) @ (y - phi @ estimate)
        radii.append(by_solver(np.eye(3) - slope.T @ slope, slope.T @ s, s @ s))
    found = sps.region(p, y, phi, instruments=psi).ellipsoid()
    assert found.radius == pytest.approx(sorted(radii)[-3], rel=1e-6)
    np.testing.assert_allclose(found.center, estimate)
    np.testing.assert_allclose(found.shape, phi.T @ basis @ basis.T @ phi)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[0, 0.1, 0.2], [1e-9, 0.1, 0.2], [0, 0, 1], [0, 3, 0]])
def test_the_hard_case(sizes):
    """Three groups are the set's axes, and its centre does not move along the longest."""
    group = np.repeat([0, 1, 2], [20, 20, 40])
    signs = np.repeat([-1, 1, -1, 1, -1, 1], [1, 19, 5, 15, 20, 20])
    phi, slopes = np.eye(3)[group], np.array([0.9, 0.5, 0])
    y = np.array(sizes)[group] * (signs - slopes[group])
    s = (signs * y) @ phi / phi.sum(0) ** 0.5
    p = sps.Perturbations.from_signs(np.tile(signs, (19, 1)), q=3)
    expected = by_solver(np.diag(1 - slopes**2), slopes * s, s @ s)
    assert sps.region(p, y, phi).ellipsoid().radius == pytest.approx(expected, rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "instrumented"), [(7, False), (30, False), (30, True)])
@given(SEEDS)
def test_no_member_is_outside_a_bound(n, instrumented, dtype, seed):
    p, *columns = problem(seed, n, 3, instrumented)
    y, phi, psi = (None if x is None else x.astype(dtype) for x in columns)
    r, rng = sps.region(p, y, phi, instruments=psi), np.random.default_rng(seed)
    rays, inner, outer = rng.normal(size=(300, 3)), np.zeros((300, 1)), np.full((300, 1), 100.0)
    for _ in range(24):  # Walk out to the boundary.
        middle = (inner + outer) / 2
        inside = np.array(r.contains(np.array(r.estimate) + middle * rays))[:, None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    members = (np.array(r.estimate) + inner * rays)[inner[:, 0] > 0]
    centre, shape, radius = map(np.array, r.ellipsoid())
    assert (((members - centre) @ shape * (members - centre)).sum(1) <= radius).all()
    lower, upper, _ = map(np.array, r.extent(rays[:9]))
    assert ((members @ rays[:9].T >= lower) & (members @ rays[:9].T <= upper)).all()


@pytest.mark.slow
def test_one_rows_extent_is_attained():
    p, y, phi, _ = problem(3, 30, 2, m=2, q=1)
    r = sps.region(p, y, phi)
    lower, upper, _ = np.array(r.box())
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, 400).T), -1)
    members = grid[np.array(r.contains(grid))]
    np.testing.assert_allclose((members.min(0) - lower) / (upper - lower), 0, atol=0.01)
    np.testing.assert_allclose((upper - members.max(0)) / (upper - lower), 0, atol=0.01)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_a_rare_dummy_leaves_the_other_directions_bounded(dtype):
    p, y, phi, _ = problem(0, 60, 3, m=100, q=5)
    phi[:, 0], phi[:, 2] = 1, np.arange(60) < 2
    r = sps.region(p, y.astype(dtype), phi.astype(dtype))
    lower, upper, _ = r.box()
    assert np.isfinite([lower[:2], upper[:2]]).all()
    assert (lower[2], upper[2], r.ellipsoid().radius) == (-np.inf, np.inf, np.inf)
    assert r.extent([1, 0, 1e-3]).upper == np.inf
    assert r.extent([0, 0, 0])[:2] == (0, 0)


@pytest.mark.parametrize(("n", "d"), [(2, 2), (4, 2), (8, 5)])
@pytest.mark.slow
def test_coverage_is_exact(n, d):
    phi = np.vander(np.arange(n) - n // 2, d).astype(float)
    draws = np.random.default_rng(0).standard_cauchy((8000, n))

    @jax.jit
    @jax.vmap
    def covers(key, y):
        return sps.region(sps.initialize(key, n, m=10, q=2), y, phi).contains(jnp.ones(d))

    for noise in (draws, np.sign(draws), 0 * draws):
        share = covers(jax.random.split(KEY, 8000), phi.sum(1) + noise).mean()
        reference.assert_share(share, 0.8, 8000)


@pytest.mark.slow
def test_blocks_restore_coverage_under_clustered_noise():
    rng, labels = np.random.default_rng(0), np.arange(40) % 8
    phi = np.stack([np.ones(40), labels + rng.normal(size=40)], 1)
    noise = rng.normal(size=(8000, 8))[:, labels] + 0.3 * rng.normal(size=(8000, 40))

    def coverage(blocks):
        def covers(key, w):
            p = sps.initialize(key, 40, m=10, q=1, blocks=blocks)
            return sps.region(p, w, phi).contains(jnp.zeros(2)), sps.indicator(p, 0, w)

        return np.mean(jax.vmap(covers)(jax.random.split(KEY, 8000), noise), axis=1)

    reference.assert_share(coverage(labels), 0.9, 8000)
    assert (coverage(None) < 0.7).all()


@pytest.mark.slow
def test_longley_has_nists_certified_digits():
    table = sm.datasets.longley.load()
    certified = [-3482258.63459582, 15.0618722713733, -0.358191792925910e-01, -2.02022980381683]
    certified += [-1.03322686717359, -0.511041056535807e-01, 1829.15146461355]
    r = sps.region(sps.initialize(KEY, 16, m=20, q=1), table.endog, sm.add_constant(table.exog))
    np.testing.assert_allclose(r.estimate, certified, rtol=1e-10)


def test_norris_has_nists_certified_digits():
    path = resources.files("scipy.stats") / "tests/data/nist_linregress/Norris.dat"
    y, x = np.loadtxt(path.read_text().splitlines(), skiprows=60, unpack=True)
    r = sps.region(sps.initialize(KEY, 36, m=20, q=1), y, sm.add_constant(x))
    np.testing.assert_allclose(r.estimate, [-0.262323073774029, 1.00211681802045], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_units_of_the_columns_do_not_matter(dtype):
    p, y, phi, _ = problem(0, 30, 3)
    units = np.array([1e-25, 1, 1e25])
    scaled = sps.region(p, y.astype(dtype), (phi * units).astype(dtype))
    np.testing.assert_allclose(np.array(scaled.box()) * units, sps.region(p, y, phi).box(), 1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("fault", ["collinear", "instruments", "unrelated", "nan", "inf"])
def test_degenerate_data_never_look_plausible(fault, dtype):
    p, y, phi, psi = problem(0, 30, 3, instrumented=True)
    if fault == "instruments":
        psi[:, 2] = 1e9 * psi[:, 0]
    elif fault == "unrelated":
        psi[:15], phi[15:, 0] = 0, 0
    elif fault in ("nan", "inf"):
        y[3] = float(fault)
    else:
        phi[:, 2] = psi[:, 2] = 0.1 * phi[:, 0] + 0.7 * phi[:, 1]
        psi = phi
    r = sps.region(p, y.astype(dtype), phi.astype(dtype), instruments=psi.astype(dtype))
    assert np.isnan(r.box()).all()
    assert np.isnan([r.ellipsoid().radius, r.p_value(np.ones(3))]).all()
    assert not r.contains(np.ones(3))


@pytest.mark.slow
def test_many_rows_are_summed_in_pieces():
    p, y, phi, _ = problem(0, 30_001, 1, m=100, q=5)
    np.testing.assert_allclose(np.ravel(sps.region(p, y, phi).box()), sps.interval(p, y, phi[:, 0]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: sps.region(p, [1, 2], [1, 2]), r"phi\[:, None\]"),
        (lambda p: sps.region(p, [1, 2], np.ones((2, 3))), "2 rows for 3 parameters"),
        (lambda p: sps.region(p, [1, 2], np.eye(2), instruments=[[1], [2]]), "instruments has"),
        (lambda p: sps.region(p, [1, 2], np.eye(2)).contains([1, 2, 3]), "theta has shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(sps.initialize(KEY, 2, m=4, q=1))

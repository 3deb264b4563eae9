"""An `Ellipsoid`'s methods, against the image of a ball that it was made from."""

import jax
import numpy as np
import pytest

import sps_jax as sps

RNG = np.random.default_rng(0)
CENTER, AXES = RNG.normal(size=3), RNG.normal(size=(3, 3)) + 2 * np.eye(3)
SPHERE = RNG.normal(size=(4, 5, 3))
SPHERE /= np.linalg.norm(SPHERE, axis=-1, keepdims=True)


def image_of_ball(units=1.0, radius=4.0):
    axes = np.reshape(units, (-1, 1)) * AXES
    parts = CENTER * units, 4 * np.linalg.inv(axes @ axes.T), radius
    return sps.Ellipsoid(*(np.float32(x) for x in parts)), axes


@pytest.mark.parametrize("units", [1.0, np.array([1e-12, 1, 1e12])])
def test_the_methods_measure_the_image_of_a_ball(units):
    e, axes = image_of_ball(units)
    assert e.contains(e.center + 0.999 * SPHERE @ axes.T).all()
    assert not e.contains(e.center + 1.001 * SPHERE @ axes.T).any()
    assert e.center + 0.9 * axes[:, 0] in e and e.center + 1.1 * axes[:, 0] not in e
    for found, c in [(e.extent(1e9 * SPHERE), 1e9 * SPHERE), (e.box(), np.eye(3))]:
        middle, reach = c @ e.center, np.linalg.norm(c @ axes, axis=-1)
        np.testing.assert_allclose(found, [middle - reach, middle + reach, middle], rtol=1e-4)
    assert e.volume() == pytest.approx(4 / 3 * np.pi * abs(np.linalg.det(axes)), rel=1e-4)


@pytest.mark.parametrize(
    ("radius", "upper", "volume"),
    [
        (np.inf, np.inf, np.inf),
        (-np.inf, -np.inf, 0),
        (np.nan, np.nan, np.nan),
        (1, np.nan, np.nan),
    ],
)
def test_a_singular_shape_matters_only_with_a_finite_radius(radius, upper, volume):
    e = image_of_ball(radius=radius)[0]._replace(shape=np.ones((3, 3), np.float32))
    assert (e.contains(SPHERE) == (radius == np.inf)).all()
    np.testing.assert_array_equal(e.box().upper, 3 * [upper])
    np.testing.assert_array_equal(e.extent(SPHERE).lower, np.full((4, 5), -upper))
    np.testing.assert_array_equal(e.extent(0 * SPHERE).upper, np.full((4, 5), min(upper, 0)))
    np.testing.assert_array_equal(e.volume(), volume)


def test_numpys_float64_keeps_its_digits_without_x64():
    e = sps.Ellipsoid(np.array([1e9 + 0.5]), np.eye(1), np.float64(0.01))
    assert e.contains([[1e9 + 0.55], [1e9 + 0.65]]).tolist() == [True, False]
    assert e.box().upper - 1e9 == pytest.approx(0.6)


def test_a_batch_needs_vmap_and_a_point_needs_every_parameter():
    e = image_of_ball()[0]
    batch = jax.tree.map(lambda x: np.stack([x, x]), e)
    np.testing.assert_allclose(jax.vmap(sps.Ellipsoid.volume)(batch), e.volume(), rtol=1e-5)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        batch.box()
    with pytest.raises(ValueError, match="has 3 parameters"):
        e.contains([1.0, 2.0])

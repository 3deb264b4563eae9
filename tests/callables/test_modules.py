"""A `Process` or a rival whose function is a pytree has derivatives by its weights."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import sps_jax as sps

KEY = jax.random.key(0)


def draw(weights, key, n, link=jnp.sinh):
    noise, phi = jax.random.normal(key, (2, n))
    return weights[0] * link(noise), weights[1] + phi


class Draw(eqx.Module):
    weights: jax.Array
    link: object = jnp.sinh

    def __call__(self, key, n):
        return draw(self.weights, key, n, self.link)


class Rival(eqx.Module):
    weights: jax.Array

    def __call__(self, key, y, phi, n):
        return -self.weights[0] * y.std(), self.weights[1] ** 2 * y.std()


def upper(process):
    return sps.simulate(KEY, process, [30], 4, m=4, q=2).upper.mean()


def width(rival):
    scenario = sps.Scenario(0.0, sps.distributions.Normal())
    found = sps.simulate(KEY, scenario, [30], 4, rival=rival)
    return (found.upper - found.lower).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "result"),
    [
        (lambda w: sps.Process(jnp.zeros_like(w[0]), Draw(w)), upper),
        (Rival, width),
    ],
    ids=["process", "rival"],
)
def test_derivatives_agree_with_differences(build, result, x64):
    weights = jnp.array([[2.0, 3.0], [0.5, 4.0]])
    steps = 1e-6 * jnp.stack([jnp.eye(2), -jnp.eye(2)])
    points = jnp.vstack([weights, (weights[:, None, None] + steps[None]).reshape(-1, 2)])
    values, batch = jax.jit(jax.vmap(lambda w: jax.value_and_grad(result)(build(w))))(points)
    moved = values[2:].reshape(2, 2, 2)
    expected = (moved[:, 0] - moved[:, 1]) / 2e-6

    alone = jax.grad(result)(build(weights[0]))
    np.testing.assert_allclose(jax.tree.leaves(alone)[-1], expected[0], rtol=1e-5)
    np.testing.assert_allclose(jax.tree.leaves(batch)[-1][:2], expected, rtol=1e-5)


@pytest.mark.parametrize("pytree", [Draw, lambda weights: Partial(draw, weights)])
def test_a_batch_of_processes_draws_with_each_ones_weights(pytree):
    weights = jnp.array([[2.0, 3.0], [0.5, 4.0]])
    batch = sps.Process(jnp.zeros(2), pytree(weights))
    found = jax.vmap(lambda process: process.draw(KEY, 5))(batch)
    np.testing.assert_allclose(found, jax.vmap(lambda w: draw(w, KEY, 5))(weights))


@pytest.mark.slow
def test_a_record_keeps_a_modules_weights_as_they_are():
    module = Draw(jnp.array([2.0, 3.0]))
    record = sps.record_sweep(KEY, sps.Process(0.0, module), [30], 4, m=4, q=2)
    assert record.scenario.draw.weights is module.weights

"""The accelerator's programs and the plain ones, run on a CPU."""

import contextlib

import jax
import jax.numpy as jnp
import pytest
from jax._src.lax import lax as primitives

from sps_jax.kernels import devices
from sps_jax.kernels.platform import Platform, assuming

_ROUNDS_UP = jax.make_user_context(False)  # JAX keeps what it traces with this division apart.


@contextlib.contextmanager
def as_on_a_gpu():
    """Take each accelerator branch, and make every division two roundings too large."""

    def divide(x, y, exact=primitives.div):
        quotient = exact(x, y)
        if not jnp.issubdtype(quotient.dtype, jnp.floating):
            return quotient
        return quotient * (1 + 2 * jnp.finfo(quotient.dtype).eps)

    with pytest.MonkeyPatch.context() as patch, assuming(Platform.GPU), _ROUNDS_UP(True):
        patch.setattr(primitives, "div", divide)
        assert jnp.divide(1.0, 1.0) > 1
        yield


@contextlib.contextmanager
def as_if_called_on_a_gpu():
    """`as_on_a_gpu`, where an eager call takes the accelerator's route too."""
    with pytest.MonkeyPatch.context() as patch, as_on_a_gpu():
        patch.setattr(devices, "_platform", lambda device: "gpu")
        yield


def with_plain_kernels():
    """A context in which a traced program takes no tuned kernel."""
    return assuming(Platform.PLAIN)


def both_schedules():
    """Parameters that are contexts: the CPU's own, and the accelerator's."""
    return [
        pytest.param(contextlib.nullcontext, id="cpu"),
        pytest.param(as_if_called_on_a_gpu, id="accelerator", marks=pytest.mark.slow),
    ]

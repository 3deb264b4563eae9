"""The device that an eager call runs on."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def _platform(device: Any) -> str:
    return str(device.platform)


@jax.jit
def _probe() -> Array:
    """A tracer under `jit`, and otherwise an array on the default device."""
    return jnp.zeros((), bool)


def committed_device(*arguments: Any) -> Any:
    """The device that one of the concrete `arguments` is committed to, if any is."""
    arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, Array) and x.committed)
    return next((min(x.devices(), key=str) for x in arrays), None)


def eager_device(*arguments: Any) -> Any:
    """The device that a call on `arguments` runs on now; None if it is being traced."""
    probe = _probe()
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((arguments, probe))):
        return None
    return committed_device(arguments) or min(probe.devices(), key=str)


def is_eager(*arguments: Any) -> bool:
    """Whether a call on `arguments` runs now, and is not being traced."""
    return eager_device(arguments) is not None


def is_cpu(device: Any) -> bool:
    return device is not None and _platform(device) == "cpu"


def has_float64(device: Any) -> bool:
    return device is not None and _platform(device) in ("cpu", "gpu")


@contextlib.contextmanager
def true_float64() -> Iterator[None]:
    """Turn float64 on, and move to the CPU if the default device, like a TPU, has none."""
    with jax.ensure_compile_time_eval():
        capable = has_float64(eager_device())
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        if not capable:
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield

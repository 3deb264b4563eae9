"""Which version of a kernel a program gets. Only the kernels and the runner may import this."""

import enum
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
from jax import lax

from . import devices

T = TypeVar("T")

_ASSUMED = jax.make_user_context(None)  # JAX keeps the traces for each of its values apart.


class Platform(enum.Enum):
    """How work is cut up. Any device can run each of these, and gets the same to rounding."""

    PLAIN = "as the definition reads"
    CPU = "small steps whose arrays stay in the cache"
    GPU = "a few large, fused kernels, and no loop whose length depends on the data"


def assuming(platform: Platform) -> AbstractContextManager[Any]:
    """A context in which kernels are traced for that platform alone."""
    return _ASSUMED(platform)


def running_on(device: Any, *, plainly: bool = False) -> AbstractContextManager[Any]:
    """`assuming` the platform of an `eager_device`, unless there is none or one is assumed."""
    own = Platform.PLAIN if plainly else Platform.CPU if devices.is_cpu(device) else Platform.GPU
    return _ASSUMED(_ASSUMED.value or (None if device is None else own))


def by_platform(program: Callable[[Platform], T]) -> T:
    """Run `program` for the platform that is assumed, or else for the one it is compiled for."""
    if _ASSUMED.value is not None:
        return program(_ASSUMED.value)

    def branch(platform: Platform) -> T:
        with assuming(platform):
            return program(platform)

    return lax.platform_dependent(
        cpu=lambda: branch(Platform.CPU), default=lambda: branch(Platform.GPU)
    )


def tuned(
    plain: Callable[..., T],
    *,
    cpu: Callable[..., T] | None = None,
    gpu: Callable[..., T] | None = None,
) -> Callable[..., T]:
    """One function from the versions of a kernel. A platform without its own gets the plain one."""
    versions = {Platform.PLAIN: plain, Platform.CPU: cpu or plain, Platform.GPU: gpu or plain}
    return lambda *arguments: by_platform(lambda platform: versions[platform](*arguments))


def with_plain_derivative(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose derivatives come from plain kernels. JAX cannot reverse most tuned ones."""

    def plainly(*arguments: Any) -> T:
        with assuming(Platform.PLAIN):
            return function(*arguments)

    custom = jax.custom_jvp(lambda *arguments: function(*arguments))
    custom.defjvp(functools.partial(jax.jvp, plainly))
    return lambda *x: function(*x) if _ASSUMED.value is Platform.PLAIN else custom(*x)

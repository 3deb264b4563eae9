"""Dataclasses that check their fields when a user builds them, but not when JAX rebuilds them."""

import dataclasses
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def register_pytree(cls: type[T]) -> type[T]:
    """Make a dataclass a pytree. Fields with the metadata `static` are not leaves."""

    def names(*, static: bool) -> list[str]:
        # Not read in advance: a class that is being unpickled gets its fields later.
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        return [x.name for x in fields if bool(x.metadata.get("static")) == static]

    def flatten(instance: T) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(x), getattr(instance, x)) for x in names(static=False)]
        return leaves, tuple(getattr(instance, x) for x in names(static=True))

    def unflatten(constants: tuple[Any, ...], leaves: Any) -> T:
        instance = object.__new__(cls)  # JAX may pass placeholders that no check would accept.
        vars(instance).update(zip(names(static=True), constants, strict=True))
        vars(instance).update(zip(names(static=False), leaves, strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls

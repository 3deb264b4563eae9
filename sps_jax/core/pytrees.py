"""Dataclasses that check their fields when a user builds them, but not when JAX rebuilds them."""

import dataclasses
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def register_record(cls: type[T]) -> type[T]:
    """Make a dataclass a pytree. Fields with the metadata `static` are not leaves."""
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if field.name not in static]

    def flatten(record: T) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in dynamic]
        return leaves, tuple(getattr(record, name) for name in static)

    def unflatten(constants: tuple[Any, ...], leaves: Any) -> T:
        record = object.__new__(cls)  # JAX may pass placeholders that no check would accept.
        vars(record).update(zip(static + dynamic, [*constants, *leaves], strict=True))
        return record

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls

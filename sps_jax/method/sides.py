"""Whether an interval has two sides, or one."""

from typing import Literal, get_args

Side = Literal["both", "lower", "upper"]


def check_side(side: Side) -> None:
    """Refuse anything but the name of a side."""
    if not isinstance(side, str) or side not in get_args(Side):
        raise ValueError(
            f'side is {side!r}. Pass "both", "lower" for a lower bound alone, or "upper" for an '
            "upper bound alone. Under jax.jit, mark it static."
        )

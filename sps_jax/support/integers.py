"""Arithmetic on Python's integers."""


def ceil_div(count: int, size: int) -> int:
    """How many pieces of at most `size` hold `count`."""
    return -(-count // size)


def power_of_two_below(value: float) -> int:
    """The largest that is at most `value`; or 1."""
    return 1 << max(int(value), 1).bit_length() - 1

"""Arithmetic on Python's integers."""


def ceil_div(count: int, size: int) -> int:
    """How many pieces of at most `size` hold `count`."""
    return -(-count // size)


def power_of_two_below(value: float) -> int:
    """The largest that is at most `value`; or 1."""
    return 1 << max(int(value), 1).bit_length() - 1


def power_of_two_above(count: int) -> int:
    """The least that is at least a positive `count`."""
    return 1 << (count - 1).bit_length()


def even_share(count: int, most: int) -> int:
    """The size of the fewest equal parts, of at `most` so many, that hold a positive `count`."""
    return ceil_div(count, ceil_div(count, most))

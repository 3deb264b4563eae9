"""Arithmetic on Python's integers."""


def ceil_div(count: int, size: int) -> int:
    """How many pieces of at most `size` hold `count`."""
    return -(-count // size)

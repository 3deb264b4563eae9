"""An interval for a scalar θ that grows one row at a time, for use inside `lax.scan`.

Start with `init`, take in rows with `update`, and read the `interval` at any point.
"""

from .streams.online import State, init, interval, update

__all__ = ["State", "init", "interval", "update"]

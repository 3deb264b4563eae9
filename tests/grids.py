"""Checks of searched endpoints against dense grids."""

import numpy as np


def grid_members(f):
    """Members on a dense grid that is sheared along the region, and reaches well past its ends."""
    (first, _), slope = f.estimate, np.polyfit(*f.parts.model.members().T, 1)
    across = f.parts.model.members()[:, 1] - np.polyval(slope, f.parts.model.members()[:, 0])
    along = first + 1.2 * np.linspace(f.lower[0] - first, f.upper[0] - first, 250)
    a, b = np.meshgrid(along, np.linspace(1.3 * across.min(), 1.3 * across.max(), 250))
    grid = np.stack([a, b + np.polyval(slope, a)], -1).reshape(-1, 2)
    return grid[f.region.contains(grid)]


def assert_ends(f, members, share):
    room = share * (f.upper - f.lower)
    assert (abs(members.min(0) - f.lower) < room).all()
    assert (abs(members.max(0) - f.upper) < room).all()

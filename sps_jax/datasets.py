"""Two small published data sets."""

from importlib import resources

import numpy as np

__all__ = ["darwin", "hubble"]


def _columns(name: str) -> np.ndarray:
    text = (resources.files(__package__) / "data" / f"{name}.csv").read_text()
    return np.loadtxt(text.splitlines(), delimiter=",", skiprows=1, unpack=True)


def darwin() -> np.ndarray:
    """Height of crossed less self-fertilised maize in 15 pairs, in eighths of an inch.

    From C. Darwin (1876), The Effects of Cross and Self Fertilisation in the Vegetable Kingdom.
    The paper does not use it.

    Returns:
        The 15 differences, in float64.

    Example:
        >>> import sps_jax as sps
        >>> sps.datasets.darwin()[:3].tolist()
        [49.0, -67.0, 8.0]
    """
    return _columns("darwin")[1]


def hubble() -> tuple[np.ndarray, np.ndarray]:
    """The distances and the radial velocities of 24 nebulae.

    From E. Hubble (1929), A relation between distance and radial velocity among extra-galactic
    nebulae. The paper does not use it.

    Returns:
        (distance in Mpc, velocity in km/s), as two float64 vectors.

    Example:
        >>> import sps_jax as sps
        >>> distance, velocity = sps.datasets.hubble()
        >>> len(distance), float(velocity.max())
        (24, 1090.0)
    """
    distance, velocity = _columns("hubble")
    return distance, velocity

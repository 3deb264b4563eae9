"""What the front doors gave at commit 502b344. Every later release must give the same.

`released_fits.npz` was written by running this file as a script on that commit. Never write it
again. Endpoints from a search are held loosely, since a better search may move them.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import sps_jax as sps

PINS = Path(__file__).with_name("released_fits.npz")
TIME = np.arange(90.0)
NOISE, INPUT = np.sin(TIME**2), np.sign(np.sin(1.7 * TIME**2 + 1))
FRAME = {"x": TIME / 90, "group": list("abc") * 30, "w": 1 + TIME % 4}
FRAME["y"] = 1 + 2 * FRAME["x"] + TIME % 3 + NOISE
# Between rows that tie, that commit's tiles followed the rounding of LAPACK's version.
UNTIED = np.random.default_rng(0).normal(size=(90, 2))


def filtered(numerator, denominator, noise_numerator, noise_denominator):
    disturbance = signal.lfilter(noise_numerator, noise_denominator, NOISE / 3)
    return signal.lfilter(numerator, denominator, INPUT) + disturbance


def decay(t, size, rate):
    return size * jnp.exp(-rate * t)


def curve(**options):
    y = 2 * np.exp(-3 * FRAME["x"]) + NOISE / 5
    return sps.fit_curve(decay, FRAME["x"], y, [1, 1], m=200, **options)


FITS = {
    "formula": lambda: sps.fit("y ~ x + C(group)", data=FRAME),
    "weights": lambda: sps.fit("y ~ x", data=FRAME, weights="w", key=4),
    "zero weights": lambda: sps.fit("y ~ x", data=FRAME, weights=TIME % 4),
    "marginal": lambda: sps.fit(FRAME["y"], UNTIED, intercept=True, marginal=True),
    "median": lambda: sps.fit(FRAME["y"], loss="absolute"),
    "median line": lambda: sps.fit("y ~ x", data=FRAME, loss="absolute", m=200),
    "curve": curve,
    "curve with sigma": lambda: curve(sigma=FRAME["w"], blocks=2),
    "arx": lambda: sps.fit_system(filtered([0, 1], [1, -0.7], [1], [1, -0.7]), INPUT, na=1, nb=1),
    "armax": lambda: sps.fit_system(
        3 + filtered([0, 1], [1, -0.7], [1, 0.4], [1, -0.7]),
        INPUT,
        na=1,
        nb=1,
        nc=1,
        intercept=True,
        start="rest",
    ),
    "box-jenkins": lambda: sps.fit_system(
        filtered([0, 1], [1, -0.5], [1], [1, -0.4]), INPUT, nb=1, nd=1, nf=1, blocks=2, start="rest"
    ),
}


def numbers(f):
    offsets = np.cos(np.arange(8)[:, None] * (1 + np.arange(len(f.names))) + 1)
    found = {
        "names": np.array(f.names),
        "estimate": f.estimate,
        "endpoints": np.array([f.lower, f.upper]),
        "p_value": f.p_value(f.estimate + offsets / 20),
    }
    if f.p_values is not None:
        found["p_values"] = f.p_values
    return found


def normal_noise():
    bound = sps.bounds.normal_noise(2.0, sps.distributions.Normal(1.0), m=100, q=5)
    return np.array([bound.radius(0.1, 400), bound.tail(0.5, 300), bound.sample_size(0.5, 0.1)])


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_what_it_gave(name):
    f = FITS[name]()
    with np.load(PINS) as pins:
        for field, found in numbers(f).items():
            expected = pins[f"{name}-{field}"]
            if field == "names":
                assert found.tolist() == expected.tolist()
            elif field == "endpoints" and f.ends == "searched":
                assert (abs(found - expected) < 0.05 * (expected[1] - expected[0])).all()
            else:
                np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=field)


def test_the_bound_for_normal_noise_is_what_it_was():
    with np.load(PINS) as pins:
        np.testing.assert_allclose(normal_noise(), pins["normal_noise"], rtol=1e-4)


if __name__ == "__main__":
    pinned = {f"{name}-{k}": v for name, fit in FITS.items() for k, v in numbers(fit()).items()}
    np.savez_compressed(PINS, normal_noise=normal_noise(), **pinned)

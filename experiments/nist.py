"""The figures for NIST's nonlinear reference problems in docs/evidence.md.

    python experiments/nist.py FOLDER [SET ...]

FOLDER holds Misra1a.dat and the other files of NIST's Statistical Reference Datasets for nonlinear
regression, which are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
"""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import sps_jax as sps


def rational(x: Any, *b: Any) -> Any:
    """Two polynomials of one degree. The denominator's constant is 1."""
    terms = (len(b) + 1) // 2
    numerator = sum(b[k] * x**k for k in range(terms))
    return numerator / (1 + sum(b[terms + k - 1] * x**k for k in range(1, terms)))


def two_peaks(x: Any, *b: Any) -> Any:
    peaks = (b[k] * jnp.exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + sum(peaks)


def rise(x: Any, b1: Any, b2: Any) -> Any:
    return b1 * (1 - jnp.exp(-b2 * x))


MODELS: dict[str, Callable[..., Any]] = {
    "Gauss1": two_peaks,
    "Bennett5": lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
    "Kirby2": rational,
    "Chwirut2": lambda x, b1, b2, b3: jnp.exp(-b1 * x) / (b2 + b3 * x),
    "Thurber": rational,
    "Eckerle4": lambda x, b1, b2, b3: b1 / b2 * jnp.exp(-0.5 * ((x - b3) / b2) ** 2),
    "Roszman1": lambda x, b1, b2, b3, b4: b1 - b2 * x - jnp.arctan(b3 / (x - b4)) / np.pi,
    "Misra1a": rise,
    "MGH09": lambda x, b1, b2, b3, b4: b1 * (x**2 + x * b2) / (x**2 + x * b3 + b4),
    "Rat42": lambda x, b1, b2, b3: b1 / (1 + jnp.exp(b2 - b3 * x)),
    "BoxBOD": rise,
    "DanWood": lambda x, b1, b2: b1 * x**b2,
}
BOUNDS = {
    "Thurber": (0, [5000] * 4 + [10] * 3),
    "MGH09": ([0, -10, -10, -10], 10),
    "BoxBOD": (0, [1000, 10]),
}
MOST_PERMUTED_ROWS = 200  # With more, iid=True is slow.
CLEAR_OF_THE_POLE = ([-np.inf] * 3 + [-464], np.inf)  # Roszman1's largest x is -464.17.


class Problem(NamedTuple):
    """A data set, its second start, and the certified estimates and standard deviations."""

    model: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def fit(self, **options: Any) -> sps.Fit:
        return sps.fit_curve(self.model, self.x, self.y, self.start, **options)

    def digits(self, fit: sps.Fit) -> float:
        """To how many the worst estimate agrees."""
        return float(-np.log10(np.abs(fit.estimate / self.certified - 1).max()))

    def relative_width(self, fit: sps.Fit) -> str:
        """The median width over that of the t interval, and how many are infinite beside it."""
        t = stats.t.ppf(0.975, len(self.y) - len(self.start))
        ratios = (fit.upper - fit.lower) / (2 * t * self.deviations)
        median, infinite = np.median(ratios), np.isinf(ratios).sum()
        figure = f"{median:.2f}" if median < 2 else f"{median:.1f}"
        return figure + (f", and {infinite} inf" if infinite and median < np.inf else "")


def read(folder: Path, name: str) -> Problem:
    text = (folder / f"{name}.dat").read_text(encoding="ascii")
    parameters = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)", text, re.M))
    _, start, certified, deviations = parameters.T
    y, x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    return Problem(MODELS[name], x, y, start, certified, deviations)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="*", default=list(MODELS))
    arguments = parser.parse_args()
    for name in arguments.sets:
        if name not in MODELS or not (arguments.folder / f"{name}.dat").exists():
            parser.error(f"{name} must be one of {list(MODELS)}, with its .dat file in the folder.")

    print("| Set | Rows | Parameters | Digits | Signs | `iid=True` | With bounds too |")
    print("|---|---|---|---|---|---|---|")
    for name in arguments.sets:
        problem = read(arguments.folder, name)
        fits = [problem.fit(marginal=True)]
        if len(problem.y) <= MOST_PERMUTED_ROWS:
            fits.append(problem.fit(marginal=True, iid=True))
        if name in BOUNDS:
            fits.append(problem.fit(marginal=True, iid=True, bounds=BOUNDS[name]))
        widths = [*map(problem.relative_width, fits), "", ""][:3]
        facts = [name, len(problem.y), len(problem.start), int(problem.digits(fits[0]))]
        print("|", " | ".join(map(str, facts + widths)), "|", flush=True)
    if "Roszman1" in arguments.sets:
        problem = read(arguments.folder, "Roszman1")
        joint = problem.relative_width(problem.fit(bounds=CLEAR_OF_THE_POLE))
        print(f"\nRoszman1's joint extent with b4 > -464: {joint}")


if __name__ == "__main__":
    main()

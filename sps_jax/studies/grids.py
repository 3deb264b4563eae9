"""The checks on the axes of a study's grid."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..method.perturbations import block_labels
from ..simulation.process import Process
from ..simulation.scenario import Scenario
from ..support import checks
from .bands import by_digits
from .study import SPS

OF_OUTER = ("outer_coverage", "outer_diameter", "outer_volume")
_MOST_POINTS = 1000  # Each takes a pass over every trajectory.
_OPTIONAL = ("mean_width", "unbounded", "empty", "failed", "ever_missed", *OF_OUTER)


def _check_names(what: str, named: Mapping[Any, Any]) -> None:
    for name in named:
        if not isinstance(name, str):
            raise TypeError(f"The names of {what} must be text, but one is {name!r}. Use str().")


def named_scenarios(scenarios: Any) -> dict[str, Scenario | Process]:
    if isinstance(scenarios, Scenario | Process):
        return {"scenario": scenarios}
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise TypeError(
            "scenarios must be a Scenario, a Process, or a dict of at least one by name, as in "
            f'{{"normal": Scenario(0.0, Normal(1.0))}}, not {scenarios!r}.'
        )
    _check_names("scenarios", scenarios)
    return dict(scenarios)


def named_rivals(rivals: Any) -> dict[str, Callable[..., Any]]:
    if rivals is None:
        return {}
    if not isinstance(rivals, Mapping) or not all(map(callable, rivals.values())):
        raise TypeError(
            f'rivals must be a dict of functions by name, as in {{"t": t_interval}}, not '
            f"{rivals!r}."
        )
    _check_names("rivals", rivals)
    if SPS in rivals:
        raise ValueError(f"A rival cannot be named {SPS!r}, as SPS itself is. Rename it.")
    return dict(rivals)


def levels(given: Any, *, at_least_one: bool) -> tuple[tuple[int, int], ...]:
    """The distinct pairs (m, q), in their order."""
    try:
        pairs = [(m, q) for m, q in given]
    except (TypeError, ValueError):
        raise TypeError(
            f"levels must be a list of pairs (m, q), as in [(100, 5)], not {given!r}. "
            "choose_m_q(confidence) gives a pair."
        ) from None
    if at_least_one and not pairs:
        raise ValueError("There is nothing to study. Give a level, as in [(100, 5)], or a rival.")
    return tuple(dict.fromkeys(checks.level(m, q) for m, q in pairs))


def _distinct(name: str, given: Any) -> list[Any]:
    """The values in their own types, so that each keeps its own rounding."""
    if np.ndim(given) > 1:
        raise ValueError(f"{name} has shape {np.shape(given)}. Pass a number or a list of them.")
    if np.size(given) > _MOST_POINTS:
        raise ValueError(
            f"{name} has {np.size(given):,} values, and a study takes at most {_MOST_POINTS:,}. "
            "Ask for fewer, or work from the endpoints that simulate gives."
        )
    values = [np.asarray(x)[()] for x in (given if np.ndim(given) else [given])]
    return list({by_digits(x): x for x in values}.values())


def deltas(given: Any) -> list[Any]:
    checks.probability("delta", given)
    if not (values := _distinct("delta", given)):
        raise ValueError("delta is empty. Give at least one, such as 0.1.")
    return values


def epsilons(given: Any) -> tuple[float, ...]:
    checks.values("epsilon", given, lambda x: x > 0, "positive")
    return tuple(map(by_digits, _distinct("epsilon", given)))


def effects(given: Any) -> tuple[float, ...]:
    checks.values("effects", given, np.isfinite, "finite")
    return tuple(map(by_digits, _distinct("effects", given)))


def statistics(given: Any, on_failure: Any) -> tuple[str, ...]:
    """The distinct names, with `failed` if failures are dropped."""
    if on_failure not in ("nan", "drop"):
        raise ValueError(f'on_failure is {on_failure!r}. Pass "nan" or "drop".')
    names = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if unknown := [x for x in names if not isinstance(x, str) or x not in _OPTIONAL]:
        raise ValueError(
            f"statistics has {unknown[0]!r}. Choose from {list(_OPTIONAL)}. Coverage, width and "
            "deviation are always given; power needs effects=, and differences need baseline=."
        )
    return tuple(dict.fromkeys([*map(str, names), *["failed"] * (on_failure == "drop")]))


def check_baseline(baseline: Any, rivals: Mapping[str, Any]) -> None:
    if baseline is not None and not (isinstance(baseline, str) and baseline in rivals):
        remedy = f"Name one of {list(rivals)}" if rivals else 'Add one, as in rivals={"t": f}'
        raise ValueError(f"baseline is {baseline!r}, which is not a rival's name. {remedy}.")


def blocks(given: Any, n: int) -> int | np.ndarray | None:
    """A block length, or labels that the caller no longer holds."""
    if given is None:
        return None
    return np.array(block_labels(given, n)) if np.ndim(given) else checks.integer("blocks", given)


@contextlib.contextmanager
def blaming(name: str, *, among: int) -> Iterator[None]:
    """Say which of several scenarios an error is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if among > 1:
            error.add_note(f"This was found in checking the scenario {name!r}.")
        raise

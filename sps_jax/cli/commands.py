"""What each command does. JAX is imported only once the arguments have been parsed."""

import json
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import sps_jax as sps

from .. import files
from .data import block_length, fit_arguments, read_columns_of

_LAWS = "Normal Uniform Laplace Cauchy StudentT Rademacher Constant BoundedAway"
_DEFAULT_LAWS = {"--noise": "normal:1", "--regressor": "constant:1"}


def fit(arguments: Namespace) -> int:
    for path in filter(None, (arguments.plot, arguments.csv)):
        if Path(path).resolve() == Path(arguments.file).resolve():
            raise ValueError(f"{path} is the data file. Write the output under another name.")
        files.check_writable(path)
    if arguments.plot:
        files.figure_format(arguments.plot)
    options = {
        x: getattr(arguments, x) for x in ("confidence", "missing", "marginal", "loss", "iid")
    }
    result = sps.fit(key=arguments.seed, **fit_arguments(arguments), **options)
    if arguments.plot:
        files.write_figure(arguments.plot, sps.plot.fit(result, ax=files.new_axes()))
    if arguments.csv:
        result.to_csv(arguments.csv)
    print(json.dumps(result.to_dict(), allow_nan=False) if arguments.json else result)
    return 0


def _law(flag: str, text: str | None) -> Any:
    text = _DEFAULT_LAWS[flag] if text is None else text
    name, _, parameters = text.partition(":")
    law = {x.lower(): x for x in _LAWS.split()}.get(re.sub("[-_ ]", "", name.lower()))
    if law is None:
        raise ValueError(f"{flag} has no distribution {name!r}. See --help for the list.")
    try:
        return getattr(sps.distributions, law)(
            *map(float, parameters.split(",") if parameters else ())
        )
    except TypeError:
        raise ValueError(f"{flag} {text} has the wrong number of parameters. See --help.") from None
    except ValueError as error:
        raise ValueError(f"{flag} {text}: {error}") from None


def _scenario(arguments: Namespace) -> Any:
    # The interval moves with θ*, so its value changes no size and no coverage.
    return sps.Scenario(
        0.0, _law("--noise", arguments.noise), _law("--regressor", arguments.regressor)
    )


def _sizes(text: str) -> list[int]:
    sizes: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"(\d+)(?:(?::|\.\.)(\d+)(?::([1-9]\d*))?)?", part.strip())
        found = match and range(int(match[1]), int(match[2] or match[1]) + 1, int(match[3] or 1))
        if not found or len(sizes) + len(found) > 10**6:
            raise ValueError(
                f"--sizes has {part!r}. Write 10:400, 10:400:5 or 25,100,400, with at most a "
                "million sizes."
            )
        sizes += found
    return sizes


def sweep(arguments: Namespace) -> int:
    from ..method.perturbations import key_from
    from ..planning.applicable import why_no_bound

    if (arguments.m is None) != (arguments.q is None):
        raise ValueError("Give --m and --q together: the confidence is 1 - q/m.")
    m, q = (100, 5) if arguments.m is None else (arguments.m, arguments.q)
    sizes, scenario = _sizes(arguments.sizes), _scenario(arguments)
    stem = arguments.out.removesuffix(".npz")
    if not Path(stem).name or stem.endswith(("/", "\\")) or Path(arguments.out).is_dir():
        raise ValueError(f"--out {arguments.out} is a folder. Name a file, such as sweep.npz.")
    saved, table, figure = paths = [stem + ending for ending in (".npz", ".csv", ".png")]
    for path in paths:
        files.check_writable(path)
    settings = {"m": m, "q": q, "delta": arguments.delta, "pinned": arguments.pinned}
    key = key_from(arguments.seed)
    record = sps.record_sweep(
        key,
        scenario,
        sizes,
        arguments.trajectories,
        progress=sys.stderr.isatty(),
        threads=arguments.threads,
        **settings,
    )
    sps.save(saved, record)
    record.to_csv(table)
    files.write_figure(figure, sps.plot.sweep(record, ax=files.new_axes()))
    n, deviation, width, _, coverage = (column[-1] for column in record.sweep)
    print(f"At n = {n}: deviation {deviation:.4g}, width {width:.4g}, coverage {coverage:.4f}.")
    if reason := why_no_bound(scenario):
        print(reason)
    print(f"Wrote {saved}, {table} and {figure}.")
    return 0


def replay(arguments: Namespace) -> int:
    outcome = sps.replay(
        sps.load(arguments.file), progress=sys.stderr.isatty(), threads=arguments.threads
    )
    print(outcome.message)
    return 0 if outcome.matches else 1


def _planned(arguments: Namespace) -> Any:
    """The scenario of the flags, or of a file of regressors; with outputs, their fit."""
    import numpy as np

    if arguments.in_order and arguments.y is None:
        raise ValueError("--in-order is about a pilot's rows. Give them with --design and --y.")
    if arguments.blocks and block_length(arguments.blocks) is None and arguments.y is None:
        raise ValueError("--blocks names a column, which needs a pilot. Give --y, or a length.")
    if arguments.file is None:
        if arguments.x or arguments.y or arguments.intercept:
            raise ValueError("--x, --y and --intercept are about a file. Give it with --design.")
        return _scenario(arguments)
    if not (arguments.x or (arguments.intercept and arguments.y)):
        raise ValueError("--design needs the columns to use. Give them with --x.")
    if arguments.regressor is not None:
        raise ValueError("--design gives the rows. Leave out --regressor or --design.")
    if arguments.noise is not None and arguments.y is not None:
        raise ValueError("With --y the noise is the pilot's residuals. Leave out --noise or --y.")
    if arguments.y is not None:
        data = fit_arguments(Namespace(**vars(arguments), formula=None, weights=None))
        return sps.fit(**data, missing=arguments.missing)
    rows = np.column_stack(list(read_columns_of(arguments, arguments.x).columns.values()))
    if (absent := np.isnan(rows).any(1)).any():
        print(f"sps-jax: note: Dropped {absent.sum()} rows for missing values.", file=sys.stderr)
    rows = np.pad(rows[~absent], [(0, 0), (int(arguments.intercept), 0)], constant_values=1)
    noise = _law("--noise", arguments.noise)
    return sps.Scenario([0.0] * rows.shape[1], noise, sps.distributions.Design(rows))


def plan(arguments: Namespace) -> int:
    if arguments.epsilon is None and arguments.effect is None:
        raise ValueError("plan needs a goal: --epsilon for a precision, or --effect for a power.")
    if arguments.power is not None and arguments.effect is None:
        raise ValueError("--power needs the effect that is to be shown. Give --effect too.")
    names = ("delta", "confidence", "m", "trajectories", "max_n", "threads", "in_order", "power")
    options = {x: getattr(arguments, x) for x in (*names, "side")}
    for goal in ("epsilon", "effect"):
        if values := getattr(arguments, goal):
            options[goal] = values[0] if len(values) == 1 else values
    if arguments.y is None:
        options["blocks"] = block_length(arguments.blocks)
    print(sps.plan(_planned(arguments), key=arguments.seed, **options))
    return 0


def reproduce(arguments: Namespace) -> int:
    from .. import paper

    for line in paper.reproduce(
        arguments.out, arguments.seed, arguments.trajectories, arguments.threads
    ):
        print(line, flush=True)
    return 0

"""What each command does, with the parsed `flags`."""

import json
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import sps_jax as sps

from .. import files
from ..fitting.inputs import formulas
from ..optional import library
from .reading import note
from .reading.columns import Column, labels_of
from .reading.table import Role, read_table

_LAWS = "Normal Uniform Laplace Cauchy StudentT Rademacher Constant BoundedAway"


def _options(flags: Namespace, names: str) -> dict[str, Any]:
    """The flags that are passed on as the keywords of the same `names`."""
    return {name: getattr(flags, name) for name in names.split()}


def _variable(formula: formulas.Formula, name: str, column: Column, flags: Namespace) -> Any:
    """A category's numerals become numbers only where that loses nothing of them."""
    uses, numbers = formula.uses(name), column.numbers
    if numbers is not None and "C" not in uses:
        return numbers
    labels = labels_of(column, flags)
    if numbers is not None and (uses != {"C"} or name in formula.bare):
        return numbers.astype(object)  # So that a level is named 3, not 3.0.
    if column.order:
        order = list(dict.fromkeys([*column.order, *filter(None, labels)]))
    elif numbers is None:
        return np.array(labels, object)
    else:
        value_of = {text: x for text, x in zip(labels, numbers, strict=True) if text is not None}
        is_restyled = any(re.search(r"^[+-]?0\d|[.,]\d*[1-9]0+$|\d{16}", x) for x in value_of)
        # A further argument of C() may name a level by its number.
        may_be_named = re.search(rf"C\(\s*`?{re.escape(name)}`?\s*,", formula.text)
        if len(set(value_of.values())) == len(value_of) and (may_be_named or not is_restyled):
            return numbers.astype(object)
        order = sorted(value_of, key=lambda text: (value_of[text], len(text), text))
    pandas = library("pandas", "A formula")
    return pandas.Series(pandas.Categorical(labels, order))


def _block_length(blocks: str | None) -> int | None:
    """The value of --blocks, if that is a length and not a column."""
    return int(blocks) if blocks and re.fullmatch(r"-?\d+", blocks) else None


def _fit_arguments(flags: Namespace) -> dict[str, Any]:
    """Those that come from the file: the data, the blocks and the weights."""
    wanted, formula = [flags.y, *flags.x], None
    roles: list[Role] = ["numbers"] * len(wanted)
    if flags.formula is not None:
        if flags.x or flags.intercept:
            raise ValueError("--formula gives the whole model. Leave out --x and --intercept.")
        formula = formulas.parse(flags.formula)
        if not (wanted := formula.variables()):
            raise ValueError("--formula names no column. Write it as in 'y ~ x'.")
        roles = ["category" if "C" in formula.uses(name) else "variable" for name in wanted]
    asked, found = list(wanted), dict[str, Any](blocks=_block_length(flags.blocks))
    if flags.weights not in (None, *wanted):
        asked, roles = [*asked, flags.weights], [*roles, "numbers"]
    if has_labels := flags.blocks is not None and found["blocks"] is None:
        asked, roles = [*asked, flags.blocks], [*roles, "labels"]
    columns = read_table(flags, asked, roles)

    if has_labels:
        found["blocks"] = labels_of(columns[-1], flags, of_blocks=True)
    if flags.weights is not None:
        weights = columns[asked.index(flags.weights)]
        if weights.numbers is None:
            raise ValueError(f"Column {weights.name!r} holds text. Give --weights numbers.")
        if (is_negative := weights.numbers < 0).any():
            raise weights.refusal(is_negative.argmax(), "the weight is negative. Use 0 or more")
        found["weights"] = weights.numbers
    if formula is not None:
        pairs = zip(wanted, columns, strict=False)
        data = {name: _variable(formula, name, column, flags) for name, column in pairs}
        return found | {"y": flags.formula, "data": data}
    y, *phi = [(column.name, column.numbers) for column in columns[: len(wanted)]]
    return found | {"y": dict([y]), "phi": dict(phi) or None, "intercept": flags.intercept}


def fit(flags: Namespace) -> int:
    for path in filter(None, (flags.plot, flags.csv)):
        if Path(path).resolve() == Path(flags.file).resolve():
            raise ValueError(f"{path} is the data file. Write the output under another name.")
        files.check_writable(path)
    if flags.plot:
        files.figure_format(flags.plot)
    options = _options(flags, "confidence missing marginal loss iid")
    result = sps.fit(key=flags.seed, **_fit_arguments(flags), **options)
    if flags.plot:
        files.write_figure(flags.plot, sps.plot.fit(result, ax=files.new_axes()))
    if flags.csv:
        result.to_csv(flags.csv)
    print(json.dumps(result.to_dict(), allow_nan=False) if flags.json else result)
    return 0


def _law(flag: str, text: str) -> Any:
    name, _, parameters = text.partition(":")
    law = {x.lower(): x for x in _LAWS.split()}.get(re.sub("[-_ ]", "", name.lower()))
    if law is None:
        raise ValueError(f"{flag} has no distribution {name!r}. See --help for the list.")
    try:
        numbers = map(float, parameters.split(",") if parameters else ())
        return getattr(sps.distributions, law)(*numbers)
    except TypeError:
        raise ValueError(f"{flag} {text} has the wrong number of parameters. See --help.") from None
    except ValueError as error:
        raise ValueError(f"{flag} {text}: {error}") from None


def _scenario(flags: Namespace, design: Any = None) -> Any:
    """θ* is 0: the interval moves with it, so its value changes no size and no coverage."""
    noise = _law("--noise", flags.noise or "normal")
    if design is None:
        return sps.Scenario(0.0, noise, _law("--regressor", flags.regressor or "constant"))
    return sps.Scenario([0.0] * design.shape[1], noise, sps.distributions.Design(design))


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


def sweep(flags: Namespace) -> int:
    from ..method.perturbations import key_from
    from ..planning.applicable import why_no_bound

    if (flags.m is None) != (flags.q is None):
        raise ValueError("Give --m and --q together: the confidence is 1 - q/m.")
    m, q = (100, 5) if flags.m is None else (flags.m, flags.q)
    sizes, scenario = _sizes(flags.sizes), _scenario(flags)
    stem = flags.out.removesuffix(".npz")
    if not Path(stem).name or stem.endswith(("/", "\\")) or Path(flags.out).is_dir():
        raise ValueError(f"--out {flags.out} is a folder. Name a file, such as sweep.npz.")
    saved, table, figure = paths = [stem + ending for ending in (".npz", ".csv", ".png")]
    for path in paths:
        files.check_writable(path)
    options = _options(flags, "trajectories delta pinned threads progress")
    record = sps.record_sweep(key_from(flags.seed), scenario, sizes, m=m, q=q, **options)
    sps.save(saved, record)
    record.to_csv(table)
    files.write_figure(figure, sps.plot.sweep(record, ax=files.new_axes()))
    n, deviation, width, _, coverage = (column[-1] for column in record.sweep)
    print(f"At n = {n}: deviation {deviation:.4g}, width {width:.4g}, coverage {coverage:.4f}.")
    if reason := why_no_bound(scenario):
        print(reason)
    print(f"Wrote {saved}, {table} and {figure}.")
    return 0


def replay(flags: Namespace) -> int:
    outcome = sps.replay(sps.load(flags.file), **_options(flags, "threads progress"))
    print(outcome.message)
    return 0 if outcome.matches else 1


def _planned(flags: Namespace) -> Any:
    """The scenario of the flags, or of a file of regressors; with outputs, their fit."""
    if flags.in_order and flags.y is None:
        raise ValueError("--in-order is about a pilot's rows. Give them with --design and --y.")
    if flags.blocks and _block_length(flags.blocks) is None and flags.y is None:
        raise ValueError("--blocks names a column, which needs a pilot. Give --y, or a length.")
    if flags.file is None:
        if flags.x or flags.y or flags.intercept:
            raise ValueError("--x, --y and --intercept are about a file. Give it with --design.")
        return _scenario(flags)
    if not (flags.x or (flags.intercept and flags.y)):
        raise ValueError("--design needs the columns to use. Give them with --x.")
    if flags.regressor is not None:
        raise ValueError("--design gives the rows. Leave out --regressor or --design.")
    if flags.noise is not None and flags.y is not None:
        raise ValueError("With --y the noise is the pilot's residuals. Leave out --noise or --y.")
    if flags.y is not None:
        return sps.fit(**_fit_arguments(flags), missing=flags.missing)
    columns = read_table(flags, flags.x, ["numbers"] * len(flags.x))
    rows = np.column_stack([column.numbers for column in columns])
    if (absent := np.isnan(rows).any(1)).any():
        note(f"Dropped {absent.sum()} rows for missing values.")
    rows = np.pad(rows[~absent], [(0, 0), (int(flags.intercept), 0)], constant_values=1)
    return _scenario(flags, rows)


def plan(flags: Namespace) -> int:
    if flags.epsilon is None and flags.effect is None:
        raise ValueError("plan needs a goal: --epsilon for a precision, or --effect for a power.")
    if flags.power is not None and flags.effect is None:
        raise ValueError("--power needs the effect that is to be shown. Give --effect too.")
    options = _options(flags, "delta power side confidence m marginal in_order")
    options |= _options(flags, "trajectories max_n threads")
    for goal in ("epsilon", "effect"):
        if values := getattr(flags, goal):
            options[goal] = values[0] if len(values) == 1 else values
    if flags.y is None:
        options["blocks"] = _block_length(flags.blocks)
    print(sps.plan(_planned(flags), key=flags.seed, **options))
    return 0


def reproduce(flags: Namespace) -> int:
    from .. import paper

    for line in paper.reproduce(flags.out, flags.seed, flags.trajectories, flags.threads):
        print(line, flush=True)
    return 0

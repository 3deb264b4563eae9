"""The entry point: arguments, and one message for each error. It does not import JAX."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

_LAWS = """\
A DISTRIBUTION is a name with optional parameters: normal:SCALE, uniform:SCALE, laplace:SCALE,
cauchy:SCALE, student-t:DF,SCALE, rademacher:SCALE, constant:VALUE, bounded-away:LOW,HIGH."""
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_EXAMPLES = {
    "fit": "sps-jax fit data.csv --y velocity --x distance --intercept",
    "sweep": "sps-jax sweep --noise uniform:1 --regressor normal:1 --sizes 10:400 --out run.npz",
    "replay": "sps-jax replay run.npz",
    "plan": "sps-jax plan --noise normal:2 --epsilon 0.5",
    "reproduce": "sps-jax reproduce --out results",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A later flag could make an abbreviation in someone's script ambiguous.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="text, a workbook or Parquet, up to 1 GiB; - for stdin")
    model = parser.add_mutually_exclusive_group(required=True).add_argument
    model("--y", metavar="COLUMN", help="the output: a name, or a number from 1")
    model("--formula", metavar="TEXT", help="the whole model, as 'np.log(y) ~ x * z + C(group)'")
    add("--x", nargs="+", action="extend", default=[], metavar="COLUMN", help="the regressors")
    add("--intercept", action="store_true", help="add a constant term")
    add("--marginal", action="store_true", help="intervals that each hold alone, with p-values")
    add("--loss", choices=("squared", "absolute"), default="squared", help="the mean or the median")
    add("--iid", action="store_true", help="the noise has one distribution: helps with few rows")
    add("--weights", metavar="COLUMN", help="as in weighted least squares")
    add("--blocks", metavar="LENGTH|COLUMN", help="rows that share a sign; @3 is column 3")
    add("--json", action="store_true", help="print strict JSON instead of a table")
    add("--plot", metavar="FILE", help="draw the fit and its band (.png, .pdf or .svg)")
    add("--csv", metavar="FILE", help="write the intervals as CSV")
    _add_reading(parser)


def _delimiter(text: str) -> str:
    character = _DELIMITERS.get(text, text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is not one character, 'tab' or 'space'")
    return character


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--missing", choices=("raise", "drop"), default="raise", help="for rows with empty cells")
    add("--na", action="append", default=[], metavar="CODE", help="a code for a missing value")
    add("--sheet", metavar="NAME", help="by name or number (default: the first visible one)")
    add = parser.add_argument_group("for a file that is ambiguous").add_argument
    add("--delimiter", type=_delimiter, metavar="CHARACTER", help="of columns; or tab, or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as cp1250; by default UTF-8, UTF-16 or cp1252")
    add("--header-line", type=int, metavar="N", help="the line with the names; 0 if there is none")
    add("--skip", type=int, default=0, metavar="N", help="pass over the first N lines")
    add("--first-line", type=int, metavar="N", help="the observations start on line N")
    add("--last-line", type=int, metavar="N", help="read up to line N, counted from 1")
    add("--keep", action="append", default=[], metavar="CELL", help="data, such as None or -200")
    add("--comment", metavar="TEXT", help="what starts a comment line; '' for nothing")


def _add_scenario(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--noise", metavar="DISTRIBUTION", help="default: normal:1")
    add("--regressor", metavar="DISTRIBUTION", help="default: constant:1")
    add("--delta", type=float, default=0.1, help="how often a size may be exceeded (default: 0.1)")
    parser.epilog = f"{_LAWS}\n\n{parser.epilog}"


def _add_sweep(parser: argparse.ArgumentParser) -> None:
    _add_scenario(parser)
    add = parser.add_argument
    add("--m", type=int, help="the number of sums; give it with --q (default: 100)")
    add("--q", type=int, help="the confidence is 1 - q/m (default: 5)")
    add("--sizes", default="10:400", help="FIRST:LAST[:STEP] or N,N,... (default: %(default)s)")
    add("--trajectories", type=int, default=2000, metavar="K", help="default: %(default)s")
    add("--pinned", action="store_true", help="fix the first two signs, as the paper does")
    add("--out", default="sweep.npz", metavar="FILE", help="a .csv and a .png go beside it")


def _effect(text: str) -> float | None:
    try:
        return None if text == "any" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor the word any") from None


def _add_plan(parser: argparse.ArgumentParser) -> None:
    _add_scenario(parser)
    add = parser.add_argument
    goal = parser.add_argument_group(
        "the goal: one value, or one for each coefficient"
    ).add_argument
    goal("--epsilon", type=float, nargs="+", help="the most distance from the truth; inf for any")
    goal("--effect", type=_effect, nargs="+", help="the effect to have power for; or the word any")
    add("--power", type=float, metavar="P", help="with --effect (default: 0.8)")
    add("--side", choices=("both", "lower", "upper"), default="both", help="with --effect")
    add("--design", dest="file", metavar="FILE", help="your own regressors, instead of --regressor")
    add("--x", nargs="+", action="extend", default=[], metavar="COLUMN", help="its columns to use")
    add("--intercept", action="store_true", help="put a constant column first")
    add("--y", metavar="COLUMN", help="pilot outputs, whose residuals replace --noise")
    add("--marginal", action="store_true", help="for each coefficient's own interval")
    add("--in-order", action="store_true", help="with --y: keep the rows' order, as for a trend")
    add("--blocks", metavar="LENGTH|COLUMN", help="rows that share a sign; a column needs --y")
    add("--m", type=int, help="the number of sums (default: the smallest valid one from 100)")
    add("--trajectories", type=int, metavar="K", help="default: 2000, or more for a small delta")
    add("--max-n", type=int, default=100_000, metavar="N", help="default: %(default)s")
    _add_reading(parser)
    parser.set_defaults(formula=None, weights=None)  # A pilot is fitted without them.


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sps-jax",
        description="Sign-Perturbed Sums: confidence intervals that are exact at any sample size.",
        epilog="examples:\n  " + "\n  ".join(_EXAMPLES.values()),
    )
    parser.add_argument("--version", action="version", version=f"sps-jax {__version__}")
    parser.set_defaults(progress=sys.stderr.isatty())
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        example = f"example:\n  {_EXAMPLES[name]}"
        added = commands.add_parser(name, help=purpose, description=purpose, epilog=example)
        add = added.add_argument
        add("--no-cache", action="store_true", help="do not keep compiled programs")
        if name != "fit":
            add("--threads", type=int, metavar="N", help="default: one for each core")
        if name != "replay":
            add("--seed", type=int, default=0, metavar="N", help="default: 0")
        if name in ("fit", "plan"):
            add("--confidence", type=float, default=0.95, metavar="P", help="default: 0.95")
        return added

    _add_fit(command("fit", "confidence intervals for the data in a file"))
    _add_sweep(command("sweep", "simulate the interval's size against n, and save the result"))
    command("replay", "run a saved sweep again and compare").add_argument("file", metavar="FILE")
    _add_plan(command("plan", "how many rows a precision or a power needs"))
    add = command("reproduce", "the paper's figures and numbers").add_argument
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: %(default)s")
    add("--trajectories", type=int, default=1000, metavar="K", help="default: %(default)s")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    for i in reversed(range(len(words) - 1)):
        if words[i] in ("--na", "--keep") and not words[i + 1].startswith("--"):
            words[i : i + 2] = [f"{words[i]}={words[i + 1]}"]  # -1e30 is not a flag.
    if "--effect" in words:  # Nor is -1e-3. A space before it tells argparse so.
        words = [f" {x}" if re.fullmatch(r"-[\d.]+e[-+]?\d+", x, re.I) else x for x in words]
    arguments = _parser().parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from . import cache, commands

        if not arguments.no_cache:
            cache.keep_compiled_programs()
        status: int = getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        print("sps-jax: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    except MemoryError:
        message = "Out of memory. Ask for fewer rows, sizes or sums."
    except (ValueError, TypeError, RuntimeError, OverflowError, ImportError) as error:
        message = str(error)
    print(f"sps-jax: error: {message}", file=sys.stderr)
    return 1

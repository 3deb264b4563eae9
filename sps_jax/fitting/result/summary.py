"""A result as text and as HTML."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..inputs.sample import Sample
from .model import FOCUSED, JOINT_EXTENT, Model, ParameterIntervals, Violations

_TITLE = "Sign-Perturbed Sums"


def _printable(name: str) -> str:
    return "".join(x if x.isprintable() else " " for x in name)


def _figures(estimate: float, lower: float, upper: float) -> list[str]:
    """The three numbers, with enough digits to show the width to about four."""
    digits = 10 if lower == upper else 5
    if 0 < upper - lower < np.inf:
        digits = int(np.clip(5.5 + np.log10(max(abs(lower), abs(upper)) / (upper - lower)), 5, 17))
    return [f"{x:.{digits}g}" for x in (estimate, lower, upper)]


class Report(NamedTuple):
    """Labelled facts, a table whose first row is its head, and closing sentences."""

    facts: list[tuple[str, str]]
    table: list[list[str]]
    sentences: list[str]

    @classmethod
    def of(
        cls, sample: Sample, model: Model, ends: ParameterIntervals, failed: Violations, notes: list
    ) -> Self:
        level, meaning = model.level.percent, model.guarantee(model.level.percent)
        if failed:
            meaning = [
                f"The level of {level} is not claimed. It would hold if {model.condition()}, but "
                "the data contradict the model or those assumptions.",
                *(["The endpoints come from a search."] if ends.kind == "searched" else []),
            ]
            level += ", not claimed"
        facts = [
            ("Dep. variable", _printable(sample.y.names[0])),
            ("Method", model.method),
            ("No. observations", str(model.n)),
            ("Confidence", f"{level} (m = {model.level.m}, q = {model.level.q})"),
            *([] if sample.blocks is None else [("No. blocks", str(sample.block_count))]),
            *((name.capitalize(), str(value)) for name, value in model.details().items()),
        ]
        rows = zip(model.names, model.estimate, ends.lower, ends.upper, strict=True)
        table = [["", "coef", "[lower", "upper]"]]
        table += [[_printable(name), *_figures(*numbers)] for name, *numbers in rows]
        if ends.on_bounds is not None:
            for side, parameter in np.argwhere(ends.on_bounds):
                table[1 + parameter][2 + side] += " (bound)"
        if ends.p_values is not None:
            table[0].append("p-value ")
            for row, p, holds in zip(table[1:], ends.p_values, ends.holds, strict=True):
                row.append(f"{p:.4g}" + ("*" if holds in (JOINT_EXTENT, FOCUSED) else " "))
        return cls(facts, table, [*meaning, *notes])

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        lines = [
            name.ljust(max(widths[0], 16))
            + "".join(x.rjust(max(w + 2, 16)) for x, w in zip(rest, widths[1:], strict=True))
            for name, *rest in self.table
        ]
        size, rule = len(lines[0]), "=" * len(lines[0])
        facts = [f"{name + ':':<20}{value}" for name, value in self.facts]
        table = [lines[0], "-" * size, *lines[1:]]
        sentences = [textwrap.fill(x, size, break_on_hyphens=False) for x in self.sentences]
        whole = [_TITLE.center(size), rule, *facts, rule, *table, rule, *sentences]
        return "\n".join(line.rstrip() for line in whole)

    def html(self) -> str:
        def cells(tag: str, texts: Sequence[str], side: str) -> str:
            # The span stops a notebook from reading $...$ as mathematics.
            safe = (html.escape(x).replace("$", "<span>$</span>") for x in texts)
            return "".join(
                f'<{tag} style="text-align:{side};padding:2px 12px">{x}</{tag}>' for x in safe
            )

        def row(texts: Sequence[str], tag: str = "td") -> str:
            return f"<tr>{cells('th', texts[:1], 'left')}{cells(tag, texts[1:], 'right')}</tr>"

        head, *body = self.table
        return (
            '<div class="tex2jax_ignore mathjax_ignore"><table>'
            f"<caption>{_TITLE}</caption>{''.join(map(row, self.facts))}</table>"
            f"<table><thead>{row(head, 'th')}</thead>{''.join(map(row, body))}</table>"
            f"{''.join(cells('p', [x], 'left') for x in self.sentences)}</div>"
        )

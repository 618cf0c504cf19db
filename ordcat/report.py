"""Summaries that read well as text, HTML and LaTeX, with labels kept as text."""

from __future__ import annotations

import csv
import html
import io
import math
import numbers
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ordcat._common import tidied
from ordcat.storage import Stored, save

_WIDTH = 78
_MOST_ROWS = 200
_SPREADS = ("std err", "std_err", "sd")
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "²": "$^2$"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\^{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "≤": r"$\le$", "≥": r"$\ge$"}
)


class Block(NamedTuple):
    """One table of a summary; its first column holds the labels."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    title: str | None = None


def number(value: Any, digits: int = 4) -> str:
    """A number for a table; one that does not exist is a dash."""
    if isinstance(value, (str, numbers.Integral)):
        return str(value)
    if value is None or math.isnan(value):
        return "-"
    if abs(value) >= 1e7 or 1e-7 < abs(value) < 0.5 * 10.0**-digits:
        return f"{value:.1e}"
    return f"{round(value, digits) + 0.0:.{digits}f}"


def probability(value: float, at_floor: bool = False) -> str:
    """A p value. One that no replicate reached is only an upper bound."""
    if at_floor:
        return f"≤ {math.ceil(value * 1000) / 1000:.3f}"
    return "< 0.001" if value < 0.001 else number(value, 3)


def p_equals(text: str) -> str:
    return f"p {text}" if text[0] in "<≤" else f"p = {text}"


def count(value: float) -> str:
    return f"{value:,.0f}" if abs(value - round(value)) < 1e-6 else f"{value:,.2f}"


def _numbers(values: Sequence[Any], spread: int | None) -> list[str]:
    """A row of estimates in small units keeps three digits; ``spread`` is its error."""
    sizes = [abs(x) for x in values if isinstance(x, float) and math.isfinite(x)]
    if spread is None or not 0 < max(sizes, default=0) < 0.005:
        return list(map(number, values))
    if values[spread] == 0 and max(sizes) < 1e-12:  # rounding error in a fixed one
        return list(map(number, values))
    noise = 1e-6 * max(sizes)
    return [
        f"{x:.2e}" if isinstance(x, float) and noise < abs(x) < math.inf else number(x)
        for x in values
    ]


def frame_block(frame: pd.DataFrame, title: str | None = None) -> Block:
    shown = frame.iloc[:_MOST_ROWS].itertuples(name=None)
    spread = next((k for k, c in enumerate(frame.columns) if c in _SPREADS), None)
    rows = [[tidied(key), *_numbers(values, spread)] for key, *values in shown]
    if len(frame) > _MOST_ROWS:
        rows.append([f"and {len(frame) - _MOST_ROWS:,} more", *[""] * frame.shape[1]])
    corner = ", ".join(str(name) for name in frame.index.names if name is not None)
    return Block(rows, [corner, *map(tidied, frame.columns)], title)


def facts_block(facts: Sequence[tuple[str, str]], title: str) -> Block:
    """Names and values, in two columns of pairs."""
    half = (len(facts) + 1) // 2
    pairs = [(f"{name}:", value) for name, value in facts] + [("", "")]
    rows = [[*a, *b] for a, b in zip(pairs[:half], pairs[half:], strict=False)]
    return Block(rows, None, title)


def _aligns(block: Block) -> str:
    columns = len(block.rows[0])
    return ("l" + "r" * (columns - 1)) if block.header else ("lr" * columns)[:columns]


def _latex(block: Block) -> str:
    """SimpleTable would set the header and the rows as two tables, side by side."""

    def line(words: Sequence[str]) -> str:
        return " & ".join(word.translate(_LATEX) for word in words) + r" \\"

    title = (block.title or "").translate(_LATEX)
    lines = [
        r"\begin{center}",
        *([rf"\textbf{{{title}}}\par\smallskip"] if title else []),
        rf"\begin{{tabular}}{{{_aligns(block)}}}",
        r"\toprule",
        *([line(block.header), r"\midrule"] if block.header else []),
        *map(line, block.rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{center}",
    ]
    return "\n".join(lines)


def _table(block: Block, escape: Callable[[str], str]) -> SimpleTable:
    columns = len(block.rows[0])
    lines = [*block.rows, block.header or [""] * columns]
    widths = [max(len(line[k]) for line in lines) for k in range(columns)]
    spare = max(_WIDTH - sum(widths) - 3 * (columns - 1), 0)
    widths = [w + (spare + k) // columns for k, w in enumerate(widths)]
    rows = [list(map(escape, row)) for row in block.rows]
    header = [escape(word) for word in block.header or ()] or None
    if header and escape is str:
        header[0] = header[0].ljust(widths[0])
    style = {"data_aligns": _aligns(block), "header_align": "r", "data_fmts": ["%s"]}
    spacing = {"colwidths": widths, "colsep": "   ", "table_dec_below": ""}
    title = block.title and escape(block.title)
    return SimpleTable(rows, header, title=title, txt_fmt=style | spacing)


def _block(table: SimpleTable) -> Block:
    """The inverse of :func:`_table`."""
    rows = [[str(cell.data).strip() for cell in row] for row in table]
    has_header = len(rows) > 1 and table[0].datatype == "header"
    return Block(
        rows[has_header:], rows[0] if has_header else None, table.title or None
    )


def _wrapped(notes: Iterable[str]) -> str | None:
    wrapper = textwrap.TextWrapper(_WIDTH, "", "  ", break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, notes)) or None


def _csv_cell(word: str) -> str:
    """Numbers lose their commas; a spreadsheet must not run a label as a formula."""
    if re.fullmatch(r"-?(\d{1,3}(,\d{3})*|\d+)(\.\d+)?(e[-+]\d+)?|-|-?inf", word):
        return word.replace(",", "")
    return "'" + word if word.startswith(("=", "+", "-", "@")) else word


class Report(Summary):
    """A statsmodels Summary of some tables and notes."""

    def __init__(self, blocks: Iterable[Block], notes: Iterable[str] = ()) -> None:
        super().__init__()
        self._notes: list[str] = []
        self.extra_txt: str | None = None
        self.tables = [_table(block, str) for block in blocks if block.rows]
        self.add_extra_txt(notes)

    @property
    def _blocks(self) -> list[Block]:
        """The tables as they are now, for the user may have edited them."""
        return [_block(table) for table in self.tables]

    @property
    def _paragraphs(self) -> list[str]:
        if self.extra_txt == _wrapped(self._notes):
            return self._notes
        return re.sub(r"\n +", " ", self.extra_txt or "").splitlines()

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        parts = [table.as_text().rstrip() for table in self.tables]
        text = "\n\n".join(parts + ([self.extra_txt] if self.extra_txt else []))
        return "\n".join(line.rstrip() for line in text.splitlines())

    def add_extra_txt(self, etext: Iterable[str]) -> None:
        """Add notes below the others."""
        added = [etext] if isinstance(etext, str) else list(etext)
        self._notes = self._paragraphs + added
        self.extra_txt = _wrapped(self._notes)

    def as_csv(self) -> str:
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        for block in self._blocks:
            lines = [[block.title] if block.title else None, block.header, *block.rows]
            writer.writerows([*(map(_csv_cell, line) for line in lines if line), []])
        writer.writerows([_csv_cell(note)] for note in self._paragraphs)
        return text.getvalue()

    def as_html(self) -> str:
        tables = [_table(block, html.escape).as_html() for block in self._blocks]
        notes = [f"<p>{html.escape(note)}</p>" for note in self._paragraphs]
        # A notebook would set the text between two dollar signs as a formula.
        return "\n".join(tables + notes).replace("$", "<span>$</span>")

    def as_latex(self) -> str:
        notes = [rf"\noindent {note.translate(_LATEX)}" for note in self._paragraphs]
        return "\n\n".join([*map(_latex, self._blocks), *notes])


class Summarised(Stored, ABC):
    """Shows as its summary, at a prompt and in a notebook."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def save(self, fname: Any) -> None:
        """Store this in a file that :func:`ordcat.load` opens."""
        save(self, fname)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

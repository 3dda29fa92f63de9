"""A statsmodels `Summary` that fits 80 columns and keeps names as text in every format."""

from __future__ import annotations

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable
from copy import deepcopy
from html import escape
from typing import Any, NamedTuple

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
Cells = list[list[str]]
_TITLE = "Local Bayesian Regression"
_LEFT = ' style="text-align: left"'
_FORMULA = re.compile(r"\s*(?![-+]?([\d.,]*(e[-+]?\d+)?%?|inf)$)[-+=@]")  # and no number
_LATEX = {
    **{char: "\\" + char for char in "#$%&_{}"},
    **{char: f"${char}$" for char in "<>|"},
    **{char: "{" + char + "}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "`": r"\textasciigrave{}",
    "µ": r"$\mu$",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lamda mu nu xi pi rho "
    "sigma tau phi chi psi omega"
)


def _latex_char(char: str) -> str:
    if char in _LATEX or char.isascii():
        return _LATEX.get(char, char if char.isprintable() else " ")
    *kind, letter = unicodedata.name(char, "?").lower().split()
    if kind == ["greek", "small", "letter"] and letter in _GREEK.split():
        return f"$\\{letter.replace('lamda', 'lambda')}$"
    plain_accent = (
        "\xc0" <= char <= "\xff" and char not in "ÐðÞþ" or char in "°²³±£ŁłŒœŠšŽžČčŘřŚśĆćŃńŐőŰű"
    )
    return char if plain_accent else f"{{[}}U+{ord(char):04X}{{]}}"  # pdfLaTeX has no glyph for it


def latex(text: str) -> str:
    return "".join(map(_latex_char, text))


def _csv(rows: Iterable[Iterable[Any]]) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows(["'" * bool(_FORMULA.match(c)) + c for c in map(str, row)] for row in rows)
    return text.getvalue()


class _TextTable(SimpleTable):
    """statsmodels' own would write its cells into any format as they are."""

    def _escaped(self, escaped: Callable[[str], str]) -> SimpleTable:
        table = deepcopy(self)
        table._colwidths = {}
        for cell in (cell for row in table for cell in row if isinstance(cell.data, str)):
            cell.data = escaped(cell.data)
        return table

    def as_csv(self, **formats: Any) -> str:
        return SimpleTable.as_csv(
            self._escaped(lambda text: _csv([[text]])[:-1] * bool(text)), **formats
        )

    def as_html(self, **formats: Any) -> str:
        return SimpleTable.as_html(self._escaped(escape), **formats)

    def as_latex_tabular(self, center: bool = True, **formats: Any) -> str:
        formats = {"replacements": {}, **formats}
        return SimpleTable.as_latex_tabular(self._escaped(latex), center, **formats)


def _fill(text: str, lead: str = "", width: int = WIDTH) -> list[str]:
    return textwrap.wrap(
        text, width, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    ) or [lead]


def _html_table(rows: list[str]) -> str:
    return "\n".join(['<table class="simpletable">', *(f"<tr>{r}</tr>" for r in rows), "</table>"])


def _latex_table(columns: str, rows: list[str]) -> str:
    lines = [rf"\begin{{center}}\small\begin{{tabular}}{{{columns}}}", r"\hline", *rows]
    return "\n".join([*lines, r"\hline", r"\end{tabular}\end{center}"])


def _latex_row(cells: list[str]) -> str:
    return " & ".join(map(latex, cells)) + r" \\"


def _th(text: str) -> str:
    return f"<th{_LEFT}>{escape(text)}</th>"


class Facts(NamedTuple):
    """Labels with their values."""

    long: Cells  # each on a line of its own
    short: Cells  # two to a line

    @property
    def paired(self) -> Cells:
        half = (len(self.short) + 1) // 2
        return [[*a, *b] for a, b in zip(self.short[:half], [*self.short[half:], ["", ""]])]

    @property
    def cells(self) -> Cells:
        return self.long + self.short

    def text(self) -> list[str]:
        lines = [line for label, value in self.long for line in _fill(value, label.ljust(12))]
        lines += ["-" * WIDTH] * bool(self.long and self.short)
        for a, b, c, d in self.paired:
            left, right = f"{a} {b.rjust(36 - len(a))}", f"{c} {d.rjust(36 - len(c))}".rstrip()
            if len(left) + len(right) + 4 <= WIDTH:
                lines.append(f"{left}    {right}".rstrip())
            else:
                lines += _fill(f"{a} {b}") + _fill(f"{c} {d}") * bool(c)
        return lines

    def html(self) -> str:
        rows = [f'{_th(a)}<td colspan="3"{_LEFT}>{escape(b)}</td>' for a, b in self.long]
        for a, b, c, d in self.paired:
            rows.append(f"{_th(a)}<td>{escape(b)}</td>{_th(c)}<td>{escape(d)}</td>")
        return _html_table(rows)

    def latex(self) -> str:
        wide = r"\multicolumn{3}{p{0.66\linewidth}}"
        rows = [rf"{latex(a)} & {wide}{{{latex(b)}}} \\" for a, b in self.long]
        return _latex_table("lrlr", [*rows, *map(_latex_row, self.paired)])


class SummaryTable(NamedTuple):
    """Each row is a name and some figures."""

    header: list[str]
    rows: Cells

    @property
    def cells(self) -> Cells:
        return [self.header, *self.rows] if self.rows else []

    def text(self) -> list[str]:
        names, *widths = (max(map(len, column)) + 2 for column in zip(*self.cells))
        spare = int(min(max(WIDTH - names - sum(widths), 0) / len(widths), 3))
        lines = []
        for k, (name, *values) in enumerate(self.cells):
            numbers = "".join(value.rjust(width + spare) for value, width in zip(values, widths))
            *above, last = _fill(name, width=max(WIDTH - len(numbers), 8))
            lines += [*above, (last.ljust(WIDTH - len(numbers)) + numbers).rstrip()]
            lines += ["-" * WIDTH] * (k == 0)
        return lines

    def html(self) -> str:
        head = _th(self.header[0]) + "".join(f"<th>{escape(v)}</th>" for v in self.header[1:])
        rows = [
            _th(row[0]) + "".join(f"<td>{escape(v)}</td>" for v in row[1:]) for row in self.rows
        ]
        return _html_table([head, *rows])

    def latex(self) -> str:
        rows = [_latex_row(self.header), r"\hline", *map(_latex_row, self.rows)]
        return _latex_table("l" + "r" * (len(self.header) - 1), rows)


class Notes(NamedTuple):
    notes: list[str]

    @property
    def cells(self) -> Cells:
        return [[note] for note in self.notes]

    def text(self) -> list[str]:
        return [line for note in self.notes for line in _fill(note, "* ")]

    def html(self) -> str:
        return "\n".join(["<ul>", *(f"<li>{escape(note)}</li>" for note in self.notes), "</ul>"])

    def latex(self) -> str:
        return "\n".join(rf"\noindent {{\small {latex(n)}\par}}\smallskip" for n in self.notes)


class Content(NamedTuple):
    """In the order in which it is shown."""

    head: Facts
    terms: SummaryTable
    notes: Notes
    coefficients: SummaryTable
    effects: SummaryTable
    details: Facts


class FitSummary(Summary):
    """As in statsmodels, `tables` begins with the facts and the coefficients.

    The notes are the lines of `extra_txt`.
    """

    def __init__(self, content: Content) -> None:
        super().__init__()
        self._content, self.extra_txt = content, "\n".join(content.notes.notes)
        facts = Facts(*(a + b for a, b in zip(content.head, content.details)))
        self.tables = [
            _TextTable([[*row, "", ""] for row in facts.long] + facts.paired, title=_TITLE)
        ]
        for header, rows in (content.coefficients, content.terms, content.effects):
            if rows:
                stubs = [row[0] for row in rows]
                self.tables.append(_TextTable([row[1:] for row in rows], header[1:], stubs))

    @property
    def _blocks(self) -> list[Facts | SummaryTable | Notes]:
        notes = Notes((self.extra_txt or "").splitlines())
        return [block for block in self._content._replace(notes=notes) if block.cells]

    def add_extra_txt(self, etext: Iterable[str]) -> None:
        """Add notes of your own, after the fit's."""
        added = [etext] if isinstance(etext, str) else map(str, etext)
        self.extra_txt = "\n".join(filter(None, [self.extra_txt, *added]))

    def as_text(self) -> str:
        lines = [_TITLE.center(WIDTH).rstrip(), "=" * WIDTH]
        for block in self._blocks:
            lines += [*block.text(), "=" * WIDTH]
        return "\n".join(lines)

    def as_html(self) -> str:
        parts = [f"<p><strong>{_TITLE}</strong></p>", *(block.html() for block in self._blocks)]
        # The class keeps a notebook from reading dollar signs in names as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_latex(self) -> str:
        """Needs no package beyond LaTeX itself."""
        title = rf"\begin{{center}}\textbf{{{_TITLE}}}\end{{center}}"
        return "\n".join([title, *(block.latex() for block in self._blocks)])

    def as_csv(self) -> str:
        """A line for each fact, row and note, with an empty one between the blocks."""
        return _csv([[_TITLE], *(row for block in self._blocks for row in [[], *block.cells])])

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML; their mathematics renderer cannot set tables."""

    def __repr__(self) -> str:
        return self.as_text()

"""A statsmodels `Summary` that fits 80 columns and keeps names as text in HTML and LaTeX."""

from __future__ import annotations

import html
import textwrap
import unicodedata
from typing import NamedTuple

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
Cells = list[list[str]]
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


def _fill(text: str, lead: str = "", width: int = WIDTH) -> list[str]:
    return textwrap.wrap(
        text, width, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    ) or [lead]


class Content(NamedTuple):
    title: str
    long: Cells  # label and value, each with a line of its own
    short: Cells  # label and value, two to a line
    coefficients: Cells  # with a header; empty if there are none
    notes: list[str]

    @property
    def paired(self) -> Cells:
        half = (len(self.short) + 1) // 2
        return [
            left + right for left, right in zip(self.short[:half], [*self.short[half:], ["", ""]])
        ]


class FitSummary(Summary):
    def __init__(self, content: Content) -> None:
        super().__init__()
        self._content, self.extra_txt = content, "\n".join(content.notes)
        top = [[*row, "", ""] for row in content.long] + content.paired
        self.tables = [SimpleTable(top, title=content.title)]
        if content.coefficients:
            header, *rows = content.coefficients
            self.tables.append(
                SimpleTable([row[1:] for row in rows], header[1:], [row[0] for row in rows])
            )

    def as_text(self) -> str:
        content, rule = self._content, "=" * WIDTH
        lines = [content.title.center(WIDTH).rstrip(), rule]
        for label, value in content.long:
            lines += _fill(value, label.ljust(12))
        lines.append("-" * WIDTH)
        for a, b, c, d in content.paired:
            left, right = f"{a} {b.rjust(36 - len(a))}", f"{c} {d.rjust(36 - len(c))}".rstrip()
            fits = len(left) + len(right) + 4 <= WIDTH
            lines += (
                [f"{left}    {right}".rstrip()]
                if fits
                else [*_fill(b, a + " "), *_fill(d, c + " ")]
            )
        lines.append(rule)
        for k, (name, *values) in enumerate(content.coefficients):
            widths = [
                max(len(row[j + 1]) for row in content.coefficients) + 2 for j in range(len(values))
            ]
            numbers = "".join(value.rjust(width) for value, width in zip(values, widths))
            *above, last = _fill(name, width=max(WIDTH - len(numbers), 8))
            lines += [*above, last.ljust(WIDTH - len(numbers)) + numbers] + ["-" * WIDTH] * (k == 0)
        lines += [rule] * bool(content.coefficients)
        for note in content.notes:
            lines += _fill(note, "* ")
        return "\n".join(lines)

    def as_html(self) -> str:
        content, e = self._content, html.escape
        left = ' style="text-align: left"'
        rows = [
            f'<tr><th{left}>{e(a)}</th><td colspan="3"{left}>{e(b)}</td></tr>'
            for a, b in content.long
        ]
        rows += [
            f"<tr><th{left}>{e(a)}</th><td>{e(b)}</td><th{left}>{e(c)}</th><td>{e(d)}</td></tr>"
            for a, b, c, d in content.paired
        ]
        tables = [[f"<caption>{e(content.title)}</caption>", *rows]]
        if content.coefficients:
            header, *body = content.coefficients
            rows = [
                f"<tr><th{left}>{e(name)}</th>{''.join(f'<td>{e(v)}</td>' for v in values)}</tr>"
                for name, *values in body
            ]
            tables.append([f"<tr>{''.join(f'<th>{e(v)}</th>' for v in header)}</tr>", *rows])
        parts = ["\n".join(['<table class="simpletable">', *table, "</table>"]) for table in tables]
        parts.append(
            "\n".join(["<ul>", *(f"<li>{e(note)}</li>" for note in content.notes), "</ul>"])
        )
        # The class keeps a notebook from reading dollar signs in names as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_latex(self) -> str:
        """Needs no package beyond LaTeX itself."""
        content = self._content

        def row(cells: list[str]) -> str:
            return " & ".join(map(latex, cells)) + r" \\"

        wide = r"\multicolumn{3}{p{0.66\linewidth}}"
        lines = [
            r"\begin{center}\small",
            rf"\textbf{{{latex(content.title)}}}\\[1ex]",
            r"\begin{tabular}{lrlr}",
            r"\hline",
        ]
        lines += [rf"{latex(a)} & {wide}{{{latex(b)}}} \\" for a, b in content.long]
        lines += [r"\hline", *map(row, content.paired), r"\hline", r"\end{tabular}"]
        if content.coefficients:
            header, *body = content.coefficients
            lines += [
                r"\par\medskip",
                r"\begin{tabular}{l" + "r" * (len(header) - 1) + "}",
                r"\hline",
            ]
            lines += [row(header), r"\hline", *map(row, body), r"\hline", r"\end{tabular}"]
        lines.append(r"\end{center}")
        lines += [rf"\noindent {{\small {latex(note)}\par}}\smallskip" for note in content.notes]
        return "\n".join(lines)

    def _repr_latex_(self) -> None:
        """Notebooks show the HTML; their mathematics renderer cannot set tables."""

    def __repr__(self) -> str:
        return self.as_text()

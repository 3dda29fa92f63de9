"""Stretches of a formula that know their place in it, so that errors can underline them."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass, replace
from typing import NamedTuple

from .. import limits
from ..errors import LocalBayesError, ignoring

QUOTED = re.compile(r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Argument(NamedTuple):
    """An argument such as variance=, whose terms are read with the response put before them."""

    name: str
    begins: int  # where in that formula the user's own text does


def underlined(
    message: str, formula: str, start: int, stop: int, argument: Argument | None = None
) -> LocalBayesError:
    begins = 0 if argument is None else argument.begins
    message = message if argument is None else f"In {argument.name}=: {message}"
    start = max(start, begins)
    first = max(start - 60, begins)
    shown = re.sub(r"\s", " ", formula[first : start + 100])
    marks = " " * (start - first) + "^" * min(max(stop - start, 1), 100)
    return LocalBayesError(f"{message}\n    {shown}\n    {marks}")


@dataclass(frozen=True)
class Piece:
    """`masked` is the formula with quoted text blanked, and `depth` each character's nesting."""

    formula: str
    masked: str
    depth: tuple[int, ...]
    start: int
    stop: int
    argument: Argument | None = None

    @classmethod
    def of(cls, formula: str, argument: Argument | None = None) -> Piece:
        def error(message: str, at: int) -> LocalBayesError:
            return underlined(message, formula, at, at + 1, argument)

        masked = QUOTED.sub(lambda m: ("_" if m[0][0] == "`" else "\0") * len(m[0]), formula)
        depth, opened = [], list[int]()
        for at, char in enumerate(masked):
            if char in "`'\"":
                raise error("This quote is never closed.", at)
            if char in "#\\;" or (formula[at] == "\0"):
                raise error("This character has no meaning here.", at)
            if char in _CLOSERS.values() and (not opened or _CLOSERS[masked[opened.pop()]] != char):
                raise error("This bracket matches no opening one.", at)
            depth.append(len(opened))
            if char in _CLOSERS:
                opened.append(at)
            if len(opened) > limits.FORMULA_NESTING:
                message = f"Brackets may be nested at most {limits.FORMULA_NESTING} deep."
                raise error(message, at)
        if opened:
            raise error("This bracket is never closed.", opened[-1])
        return cls(formula, masked, tuple(depth), 0, len(formula), argument).part(0, len(formula))

    def part(self, start: int, stop: int) -> Piece:
        """The stretch between two places in the formula, without its surrounding blanks."""
        text = self.masked[start:stop]
        first = start + len(text) - len(text.lstrip())
        return replace(self, start=first, stop=first + len(text.strip()))

    def __bool__(self) -> bool:
        return self.stop > self.start

    @property
    def bare(self) -> str:
        return self.masked[self.start : self.stop]

    @property
    def text(self) -> str:
        """As typed, but on one line and with R's ^ read as a power."""
        typed = zip(self.formula[self.start : self.stop], self.bare)
        return "".join("**" if m == "^" else " " if m.isspace() else c for c, m in typed)

    def error(self, message: str) -> LocalBayesError:
        return underlined(message, self.formula, self.start, self.stop, self.argument)

    def find(self, pattern: str) -> list[re.Match[str]]:
        """Matches outside any brackets and quotes."""
        if not self:
            return []
        found = re.compile(pattern).finditer(self.masked, self.start, self.stop)
        return [match for match in found if self.depth[match.start()] == self.depth[self.start]]

    def split(self, pattern: str) -> list[Piece]:
        cuts = [self.start, *(at for match in self.find(pattern) for at in match.span()), self.stop]
        return [self.part(start, stop) for start, stop in zip(cuts[::2], cuts[1::2])]

    def call(self) -> tuple[str, Piece] | None:
        """The name and the inside, if this is exactly one call or one pair of brackets."""
        opening = re.match(r"([\w.]*)\s*\(", self.bare)
        closing = self.find(r"\)")
        if opening is None or not closing or closing[0].end() != self.stop:
            return None
        return opening[1], self.part(self.start + opening.end(), self.stop - 1)

    def arguments(self) -> tuple[list[Piece], dict[str, tuple[Piece, Piece]]]:
        """The inside of a call: its plain arguments, and by name each keyword and its value."""
        plain: list[Piece] = []
        named: dict[str, tuple[Piece, Piece]] = {}
        pieces = self.split(",")
        for piece in pieces if pieces[-1] else pieces[:-1]:
            keyword = re.match(r"([^\W\d]\w*)\s*=(?!=)", piece.bare)
            if keyword is None:
                if not piece:
                    raise piece.error("An argument is missing here.")
                plain.append(piece)
                continue
            key = self.part(piece.start, piece.start + len(keyword[1]))
            if key.text in named:
                raise key.error(f"{key.text} is given twice.")
            named[key.text] = key, self.part(piece.start + keyword.end(), piece.stop)
        return plain, named

    def expression(self) -> ast.expr:
        """Check that this is a Python expression, without evaluating it."""
        if not self:
            raise self.error("Something is missing here.")
        plain = QUOTED.sub(lambda m: "_q" if m[0][0] == "`" else m[0], self.text)
        # Columns may be called `class` or `lambda`; a formula has no use for those keywords.
        words = (
            r"\b(?:class|lambda|yield|from|return|pass|del|global|with|as|import|def|try|break)\b"
        )
        parts = re.split(f"({QUOTED.pattern})", plain, flags=re.DOTALL)
        plain = "".join(
            part if k % 2 else re.sub(words, "_q", part) for k, part in enumerate(parts)
        )
        try:
            with ignoring():
                return ast.parse(plain, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.error(
                "This is not a valid expression. A column name with spaces or punctuation "
                "goes in backticks, as in `wind speed`."
            ) from None

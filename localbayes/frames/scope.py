"""Names in a formula: which are columns, which are functions, and which are the caller's.

Columns are renamed to aliases before anything is evaluated, so a column may have any name,
even that of a function in the same formula.
"""

from __future__ import annotations

import ast
import builtins
import importlib
import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import LocalBayesError, suggestion
from ..formula.pieces import QUOTED, Argument, underlined
from .kinds import Kind
from .tables import is_dask, label_for, labels_of, unknown_column
from .transforms import FUNCTIONS

_TOKEN = re.compile(
    rf"(?<![\w.])Q\(\s*(?=['\"])({QUOTED.pattern})\s*\)"
    rf"|{QUOTED.pattern}|(?<![\w.])[^\W\d]\w*(?:\.\w+)*",
    re.DOTALL,
)
_ALIAS = re.compile(r"_v\d+_")


@dataclass(frozen=True)
class ModuleName:
    """Modules cannot be pickled, but their names can."""

    name: str


@dataclass
class Scope:
    formula: str
    uses: dict[str, tuple[str, str]] = field(default_factory=dict)  # alias: (column, role)
    kinds: dict[str, Kind] = field(default_factory=dict)
    captured: dict[str, Any] = field(default_factory=dict)  # only the caller's names that are used
    argument: Argument | None = None  # if it is not the main formula

    def error(self, message: str, text: str) -> LocalBayesError:
        """An error that underlines `text` in the formula, if it can be found there."""
        pattern, argument = re.compile(rf"(?<!\w){re.escape(text)}(?!\w)"), self.argument
        if found := pattern.search(self.formula, argument.begins if argument else 0):
            return underlined(message, self.formula, *found.span(), argument)
        return LocalBayesError(f"In {argument.name}=: {message}" if argument else message)

    def alias(self, name: str, role: str) -> str:
        """`role` is 'number', 'factor', or 'any' for whatever the column turns out to be."""
        for alias, use in self.uses.items():
            if use == (name, role):
                return alias
        alias = f"_v{len(self.uses)}_"
        self.uses[alias] = name, role
        return alias

    def bind(
        self,
        text: str,
        frame: Any,
        caller: Mapping[str, Any],
        role: str = "any",
        parameters: tuple[str, ...] = (),
    ) -> str:
        """`text` with aliases for columns.

        The roles 'number' and 'factor' apply if the text is one column and nothing more; 'labels'
        is a response that may be either, and 'term' marks formula language.
        """
        labels = labels_of(frame)

        def rename(match: re.Match[str]) -> str:
            token, before, after = match[0], text[: match.start()], text[match.end() :]
            head = token.split(".")[0]
            if token[0] in "'\"" or head in parameters or re.match(r"\s*=(?!=)", after):
                return token
            called = after.lstrip().startswith("(")
            quoted = ast.literal_eval(match[1]) if match[1] else token[1:-1] * (token[0] == "`")
            parts = [quoted] if quoted else token.split(".")
            for size in range(len(parts) - called, 0, -1):
                name = ".".join(parts[:size])
                if label_for(name, labels) is None or (name == "np" and parts[1:]):
                    continue
                whole = token == text and size == len(parts) and role in ("number", "factor")
                use = role if whole else "any"
                if re.search(r"(?<![\w.])(C|factor)\(\s*$", before) and re.match(r"\s*[,)]", after):
                    use = "factor"
                return ".".join([self.alias(name, use), *parts[size:]])
            # Outside every call, a name in formula language can only mean a column.
            alone = role == "term" and not re.search(r"\w\s*\([^)]*$|\{[^}]*$", _flat(before))
            if quoted or (not called and (alone or (token == text and role != "any"))):
                raise self.error(unknown_column(quoted or token, labels), token)
            self._capture(head, called, frame, caller)
            return token

        return _TOKEN.sub(rename, text)

    def _capture(self, name: str, called: bool, frame: Any, caller: Mapping[str, Any]) -> None:
        value = caller.get(name)
        if keyword.iskeyword(name) or (name in FUNCTIONS and (called or name not in caller)):
            return
        rows = None if is_dask(frame) else getattr(frame, "shape", [None])[0]
        a_column = np.shape(getattr(value, "T", 0))[-1:] == (rows,)
        if (
            name in caller
            and not a_column
            and (
                callable(value)
                or isinstance(value, ModuleType)
                or not called
                or hasattr(value, "__dict__")
            )
        ):
            self.captured[name] = (
                ModuleName(value.__name__) if isinstance(value, ModuleType) else value
            )
        elif called and not hasattr(builtins, name):
            raise self.error(
                f"There is no function {name!r}.{suggestion(name, [*FUNCTIONS, 'local', 'start'])}",
                name,
            )
        elif not called:
            raise self.error(unknown_column(name, labels_of(frame)), name)

    def aliases(self, code: str) -> list[str]:
        return list(dict.fromkeys(_ALIAS.findall(QUOTED.sub("", code))))

    def label(self, code: str) -> str:
        """Aliases back to the columns' names."""
        return _ALIAS.sub(lambda match: self.uses.get(match[0], (match[0],))[0], code)

    def environment(self) -> dict[str, Any]:
        modules = {
            k: importlib.import_module(v.name)
            for k, v in self.captured.items()
            if isinstance(v, ModuleName)
        }
        return {**FUNCTIONS, **self.captured, **modules}

    def failure(self, code: str, error: Exception) -> LocalBayesError:
        text = self.label(code)
        labels = [
            self.uses[a][0]
            for a in self.aliases(code)
            if a in self.kinds and self.kinds[a].name == "factor"
        ]
        for alias in self.aliases(code):
            if alias in self.kinds and self.kinds[alias].doubt:
                return LocalBayesError(self.kinds[alias].doubt)
        hint = f" Note that column {labels[0]!r} holds labels, not numbers." if labels else ""
        reason = self.label(str(error).split("\n")[0])
        return self.error(f"{text} could not be evaluated: {reason.rstrip('.')}.{hint}", text)


def _flat(text: str) -> str:
    """`text` without its closed brackets and quotes, leaving only the calls still open."""
    text, count = QUOTED.sub("q", text), 1
    while count:
        text, count = re.subn(r"\([^()]*\)", "", text)
    return text

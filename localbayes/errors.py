"""The package's one error and one warning, and the checks shared by every option."""

from __future__ import annotations

import difflib
import inspect
import math
import os
import re
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from numbers import Integral, Real
from typing import Any, cast

_PACKAGE = os.path.dirname(__file__) + os.sep


class LocalBayesError(ValueError):
    """Input that cannot be fitted. The message names the cause and the remedy."""


class Unsupported(LocalBayesError):
    """A feature that the chosen family does not have."""


def lacks_rows(feature: str = "This") -> LocalBayesError:
    return LocalBayesError(
        f"{feature} needs the rows of the fit, which its file does not hold. Save the fit with "
        "data=True, from a table in memory. predict() and bands() of new rows do without them."
    )


class _NoRows:
    """Stands for all that a loaded fit would know of its rows, and refuses any use."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name.startswith("__") else lacks_rows()

    def __getitem__(self, key: object) -> Any:
        raise lacks_rows()

    def __reduce__(self) -> str:
        return "NO_ROWS"


NO_ROWS: Any = _NoRows()


class LocalBayesWarning(UserWarning):
    """An answer was given, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Warn, blaming the first line outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LocalBayesWarning, stacklevel=level)


class _InThisThread:
    """Stands in for the pattern of a warning filter, and matches in one thread alone."""

    def __init__(self, pattern: str) -> None:
        self.pattern, self.thread = pattern, threading.get_ident()

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident() and bool(re.match(self.pattern, message))


@contextmanager
def ignoring(category: type[Warning] = Warning, pattern: str = "") -> Iterator[None]:
    """Some warnings of this thread.

    `warnings.catch_warnings` would hide those of other threads too. And where two threads overlap,
    it restores the wrong filters, and hides them for good.
    """
    matcher, filters = _InThisThread(pattern), cast(list, warnings.filters)
    filters.insert(0, entry := ("ignore", matcher, category, None, 0))
    try:
        yield
    finally:
        matcher.thread = 0  # for any copy of the list that has been made meanwhile
        with suppress(ValueError):
            filters.remove(entry)


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Quote the first few items for a message."""
    shown = [repr(item) for item in items]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """' Did you mean ...?' for a near miss, ignoring case and padding, else nothing."""
    folded = {str(item).strip(" \t\ufeff\xa0").casefold(): item for item in known}
    close = difflib.get_close_matches(str(name).strip().casefold()[:200], folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def check_choice(option: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise LocalBayesError(
            f"{option} must be one of {listing(choices)}; got {value!r}."
            + suggestion(value, choices)
        )
    return value


def is_number(value: Any) -> bool:
    """A real number that is neither a boolean nor NaN."""
    return isinstance(value, Real) and not isinstance(value, bool) and value == value


def check_positive(option: str, value: Any) -> float:
    """Return `value` as a float if it is a finite number above zero."""
    # On the log scale, so that neither a huge integer nor a float32 overflows in the comparison.
    if not is_number(value) or not -690 < math.log(max(value, 0) or 1e-310) < 690:
        raise LocalBayesError(f"{option} must be a positive number; got {value!r}.")
    return float(value)


def check_whole(option: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise LocalBayesError(
            f"{option} must be a whole number from {low:,} to {high:,}; got {value!r}."
        )
    return int(value)


def check_alpha(alpha: Any) -> float:
    """Return the share of probability left outside an interval."""
    if not is_number(alpha) or not 0 < alpha < 1:
        raise LocalBayesError(
            f"alpha must lie between 0 and 1, such as 0.05 for 95% intervals; got {alpha!r}."
        )
    return float(alpha)


def check_flag(option: str, value: Any) -> bool:
    if type(value).__name__ not in ("bool", "bool_"):
        raise LocalBayesError(f"{option} must be True or False; got {value!r}.")
    return bool(value)

"""Fitting on a user's behalf: the formula must see the user's names, not an adapter's."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from functools import partial
from types import FrameType
from typing import Any

from ..errors import LocalBayesWarning, ignoring
from ..model import fit
from ..results.results import Results


def frames() -> Iterator[FrameType]:
    """The calls that led here, the latest first."""
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def words_in(*texts: Any) -> set[str]:
    return {word for text in texts for word in re.findall(r"[^\W\d]\w*", str(text))}


def terms_among(*arguments: Any) -> list[str]:
    """Those of some arguments, such as variance=, that are one-sided formulas."""
    return [own for own in arguments if isinstance(own, str) and "~" in own]


def users_names(words: set[str]) -> dict[str, Any]:
    """What the words mean in the nearest caller that is neither this package nor its host."""
    hosts = {"localbayes", "sklearn", "joblib", "plotnine"}
    for frame in frames() if words else ():
        if frame.f_globals.get("__name__", "").partition(".")[0] not in hosts:
            names = {**frame.f_globals, **frame.f_locals}
            return {word: names[word] for word in words & names.keys()}
    return {}


def fit_among(names: Mapping[str, Any], formula: str, data: Any, **options: Any) -> Results:
    """As if `fit` were called where these are the visible names."""
    return eval("__fit()", {**names, "__fit": partial(fit, formula, data, **options)})


def extrapolating() -> AbstractContextManager[None]:
    """Without the warning for it: cross-validation and ``fullrange`` both ask for it."""
    return ignoring(LocalBayesWarning, ".* outside the data or in a gap")

"""Finding ids among a fit's levels, though a file or a join may have changed their type."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError, listing
from .cells import parse

_TRUTH = {"true": "1", "false": "0"}


def _number(text: str) -> Decimal | str:
    """Exactly, however long it is. Any other text stays as it is."""
    try:
        value = Decimal(_TRUTH.get(text.lower(), text))
    except InvalidOperation:
        return text
    return value if value.is_finite() else text


def _meanings(labels: Sequence[Any]) -> list[Hashable]:
    """What is left of each label without its type: a number, a time on the clock, or text."""
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in labels]
    found = parse(pd.Series(texts, dtype=object))
    dated = found["sort"].isin(["date", "zoned date", "month"])
    seconds = (86_400 * found["value"] + 60 * found["offset"].fillna(0)).round(3)
    return [("date", s) if d else _number(text) for text, d, s in zip(texts, dated, seconds)]


def _form(label: Any) -> tuple[type, bool]:
    return type(label), getattr(label, "tzinfo", None) is None


def places_among(labels: Sequence[Any], levels: Sequence[Any], name: str) -> Array:
    """Each label's level, or -1. Two labels of one type, such as '1' and '01', always differ."""
    exact = {level: k for k, level in enumerate(levels)}
    places = np.array([exact.get(label, -1) for label in labels], dtype=np.int64)
    strangers = [label for label in labels if label not in exact]
    if not strangers or len({*map(_form, strangers), *map(_form, levels)}) == 1:
        return places
    alike = defaultdict(list)
    for level, meaning in zip(levels, _meanings(levels)):
        alike[meaning].append(level)
    for k, label, meaning in zip(np.flatnonzero(places < 0), strangers, _meanings(strangers)):
        found = [level for level in alike[meaning] if _form(level) != _form(label)]
        if len(found) > 1:
            raise LocalBayesError(
                f"{name} has the level {label!r}, which could be any of the fit's levels "
                f"{listing(found)}. Give the column the type that it had in the fit."
            )
        places[k] = exact[found[0]] if found else -1
    return places

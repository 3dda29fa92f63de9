"""The functions that a formula may call: formulaic's, made safe at prediction, and R's habits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from .. import limits
from ..errors import LocalBayesError, is_number


@dataclass(frozen=True)
class Coded:
    """C(...): values that are labels, and how to code them. The arguments are formulaic's."""

    data: Any
    contrasts: Any = None
    _: KW_ONLY
    levels: Any = None
    spans_intercept: bool = True


def _basis(name: str, inner: Callable[..., Any], first: str, **defaults: Any) -> Any:
    """A basis with better defaults, which refuses a size that data or machine cannot bear."""

    def basis(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        sizes = {**dict(zip([first], args)), **options}
        size = max((sizes[k] for k in ("df", "degree") if is_number(sizes.get(k))), default=1)
        knots = np.size(options.get("knots", ()))
        if max([size, knots, *filter(is_number, args)]) > limits.COLUMNS:
            raise LocalBayesError(
                f"{name}(...) may have at most {limits.COLUMNS} columns. Use fewer."
            )
        if not _state:
            distinct = len(np.unique(x[:10_000]))
            if size >= distinct and size >= (distinct := len(np.unique(x))):
                raise LocalBayesError(
                    f"{name}(...) with {size} columns needs more than {size} distinct values, but "
                    f"the usable rows have {distinct}. Choose a simpler start."
                )
        columns = inner(x, *args, _state=_state, **{**defaults, **options})
        _state["checked"] = True
        return columns

    return stateful_transform(basis)


def _polynomial(x: Any, *args: Any, _state: Any, **options: Any) -> Any:
    """R's orthonormal polynomials. Standardising first keeps high powers of dates in range."""
    if options.get("raw") or args[1:2] == (True,):
        return TRANSFORMS["poly"](x, *args, _state=_state, **options)
    if "centre" not in _state:
        _state.update(centre=np.mean(x), spread=np.std(x))
    return TRANSFORMS["poly"](
        (x - _state["centre"]) / _state["spread"], *args, _state=_state, **options
    )


_NUMPY = ("sqrt", "sin", "cos", "tan", "tanh", "arctan", "abs", "floor", "ceil", "round", "sign")
_NATURAL = _basis("cr", TRANSFORMS["cr"], "df", constraints="center")
FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "hashed", "Q")},
    **{name: getattr(np, name) for name in (*_NUMPY, "log1p", "expm1", "minimum", "maximum", "pi")},
    "exp10": lambda x: 10.0**x,
    "ifelse": np.where,
    "C": Coded,
    "factor": Coded,
    "poly": _basis("poly", _polynomial, "degree"),
    "bs": _basis("bs", TRANSFORMS["bs"], "df", extrapolation="extend"),
    "cc": _basis("cc", TRANSFORMS["cc"], "df", constraints="center"),
    "cr": _NATURAL,
    "cs": _NATURAL,
    "ns": _NATURAL,
    **{kind.__name__: kind for kind in (bool, int, float, str)},
    "TRUE": True,
    "FALSE": False,
}

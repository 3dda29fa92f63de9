"""What stands inside a term's brackets: columns, values and options."""

from __future__ import annotations

import ast
from typing import Any

from ..errors import LocalBayesError, listing, suggestion
from .pieces import Piece
from .spec import (
    Deferred,
    check_option,
)

_OTHERS = {"bandwidth": "h", "bw": "h", "frac": "span", "degree": "order", "deg": "order"}


def read_variable(piece: Piece) -> str:
    node = piece.expression()
    if isinstance(node, ast.Constant | ast.Tuple):
        raise piece.error("A column or an expression is needed here, without quotes.")
    return piece.text


def read_crossed(piece: Piece) -> list[str]:
    return list(map(read_variable, piece.split(":")))


def read_value(piece: Piece) -> Any:
    """A literal's value. Anything else waits until the caller's scope is known."""
    node = piece.expression()
    try:
        value = ast.literal_eval(node)
    except (ValueError, TypeError, SyntaxError, RecursionError):
        return Deferred(piece.text)
    return tuple(value) if isinstance(value, list) else value


def read_options(
    call: str, named: dict[str, tuple[Piece, Piece]], known: tuple[str, ...], size: int
) -> dict[str, Any]:
    options = {}
    for name, (key, piece) in named.items():
        if name not in known:
            meant = _OTHERS.get(name, name)
            raise key.error(
                f"{call}(...) has no option {name!r}.{suggestion(meant, known)} "
                f"Its options are {listing(known)}."
            )
        options[name] = ":".join(read_crossed(piece)) if name == "by" else read_value(piece)
        try:
            if name != "by":
                check_option(name, options[name], size)
        except LocalBayesError as error:
            raise piece.error(str(error)) from None
        except (ValueError, TypeError, OverflowError):
            raise piece.error(f"This is not a possible value of {name}.") from None
    return options

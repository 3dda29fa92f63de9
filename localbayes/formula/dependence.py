"""The terms that say how rows belong together."""

from __future__ import annotations

from .arguments import read_crossed, read_options, read_variable
from .pieces import Piece
from .spec import (
    RandomSpec,
    SerialSpec,
)


def read_random(inside: Piece, parameters: set[str]) -> list[RandomSpec]:
    """As in lme4: a / b is a and a:b, and || leaves the effects uncorrelated.

    Effects on a nonlinear start's `parameters` come without an intercept.
    """
    sides = inside.split(r"\|\|?")
    if len(sides) != 2 or not all(sides):
        raise inside.error("A random effect is written like (1 | id) or (1 + x | id).")
    parts = sides[0].split(r"\+|(?=-\s*1\b)")
    texts = ["".join(part.text.split()) for part in parts]
    intercept = not {"0", "-1"} & set(texts)
    slopes = [read_variable(p) for p, text in zip(parts, texts) if text not in ("", "0", "1", "-1")]
    if parameters & set(slopes):
        if "1" in texts or not parameters >= set(slopes):
            raise sides[0].error(
                "Effects on the start's parameters take a term of their own, as in "
                "(A + k | id) + (1 | id)."
            )
        intercept = False
    if not (intercept or slopes):
        raise sides[0].error("This random effect has neither an intercept nor a slope.")
    nested = [read_crossed(level) for level in sides[1].split("/")]
    blocks = [(tuple(slopes), intercept)]
    if inside.find(r"\|\|"):
        blocks = [((), True)] * intercept + [((slope,), False) for slope in slopes]
    return [
        RandomSpec(tuple(name for level in nested[: depth + 1] for name in level), *block)
        for depth in range(len(nested))
        for block in blocks
    ]


def read_serial(inside: Piece) -> SerialSpec:
    plain, named = inside.arguments()
    if len(plain) != 1 or plain[0].text.isdigit():
        raise inside.error("ar(...) takes the column of times, as in ar(t) or ar(t, by=id).")
    if "order" in named and named["order"][1].text not in ("1", "2"):
        raise named["order"][1].error("The order of ar(...) is written as 1 or 2.")
    return SerialSpec(read_variable(plain[0]), **read_options("ar", named, ("by", "order"), 1))


def read_cluster(inside: Piece) -> tuple[str, ...]:
    plain, named = inside.arguments()
    if named or len(plain) != 1:
        raise inside.error(
            "cluster(...) takes one column, as in cluster(id) or cluster(site:plot)."
        )
    return tuple(read_crossed(plain[0]))


def read_strata(inside: Piece) -> list[str]:
    plain, named = inside.arguments()
    if named or not plain:
        raise inside.error("strata(...) takes one or more columns, as in strata(g).")
    return list(map(read_variable, plain))

"""The grammar of formulas."""

from __future__ import annotations

import ast
import math
import re
from typing import Any

from .. import limits
from ..errors import LocalBayesError, is_number, listing, suggestion
from .pieces import Piece
from .spec import (
    LOCAL_OPTIONS,
    Deferred,
    LocalSpec,
    ModelSpec,
    ResponseSpec,
    StartSpec,
    check_option,
)

_EXAMPLE = "as in 'y ~ local(x)'"
_OTHERS = {"bandwidth": "h", "bw": "h", "frac": "span", "degree": "order", "deg": "order"}
_SMOOTHS = ("s", "te", "ti", "t2", "lo", "lp", "loess")


def parse(formula: str) -> ModelSpec:
    """Read a formula into a frozen `ModelSpec`, without data and without evaluating anything.

    Examples
    --------
    >>> import localbayes as lbr
    >>> spec = lbr.parse("y~local(x,h=0.3)+start(poly(x,2))")
    >>> spec.local.h
    0.3
    >>> print(spec)
    y ~ local(x, h=0.3) + start(poly(x,2))
    """
    if not isinstance(formula, str):
        raise LocalBayesError(
            f"The formula must be text, {_EXAMPLE}; got {type(formula).__name__}."
        )
    if len(formula) > limits.FORMULA_LENGTH:
        raise LocalBayesError(
            f"A formula may have at most {limits.FORMULA_LENGTH:,} characters; this one has "
            f"{len(formula):,}. Compute long expressions as columns first."
        )
    whole = Piece.of(formula)
    sides = whole.split("~")
    if len(sides) != 2:
        raise whole.error(f"A formula needs exactly one ~ between response and terms, {_EXAMPLE}.")
    if not sides[0]:
        raise sides[0].error(f"The response is missing before the ~, {_EXAMPLE}.")
    found: dict[str, list[Piece]] = {"local": [], "start": [], "offset": [], "": []}
    for term in sides[1].split(r"(?<![\d.][eE])\+|\+(?!\d)"):
        name, inside = term.call() or ("", term)
        if name in ("local", "start") and found[name]:
            raise term.error(
                f"A formula has only one {name}(...). Put everything in one, as in "
                + ("local(x1, x2)." if name == "local" else "start(x1 + x2).")
            )
        if name and name in found:
            _refuse_misplaced(inside, global_term=False)
            found[name].append(inside)
        elif term.text != "1":
            _refuse_misplaced(term, global_term=True)
            found[""].append(term)
    if not found["local"]:
        raise sides[1].error(
            f"The formula needs a local(...) term to say what is smoothed, {_EXAMPLE}."
        )
    if sum(map(_count_terms, found[""])) > limits.TERMS:
        raise sides[1].error(f"The global terms expand to more than {limits.TERMS}. Use fewer.")
    return ModelSpec(
        _response(sides[0]),
        _local(found["local"][0]),
        _start(found["start"][0]) if found["start"] else None,
        tuple(term.text for term in found[""]),
        tuple(map(_variable, found["offset"])),
        formula,
    )


def _refuse_misplaced(term: Piece, global_term: bool) -> None:
    for match in re.compile(r"(?<![\w.])(\w+)\s*\(").finditer(term.masked, term.start, term.stop):
        spot, name = term.part(*match.span(1)), match[1]
        if name in ("local", "start", "offset"):
            raise spot.error(
                f"{name}(...) must be a term of its own, joined to the others by +. For a curve "
                "per group write local(x, by=g); the curve always includes its intercept."
            )
        if global_term and match.start() == term.start and name in _SMOOTHS:
            inside = (term.call() or ("", term))[1].arguments()[0]
            raise spot.error(
                f"The smooth term is written local({', '.join(p.text for p in inside)})."
            )
        if global_term and name.lower() in ("local", "start"):
            raise spot.error(f"Write {name.lower()}(...) in lower case.")
    if global_term and (term.text == "0" or term.find(r"-\s*1\b")):
        raise term.error("The local curve always includes its intercept, which cannot be removed.")


def _variable(piece: Piece) -> str:
    node = piece.expression()
    if isinstance(node, ast.Constant | ast.Tuple):
        raise piece.error("A column or an expression is needed here, without quotes.")
    return piece.text


def _response(piece: Piece) -> ResponseSpec:
    name, inside = piece.call() or ("", piece)
    if name not in ("cbind", "Surv"):
        return ResponseSpec("plain", (_variable(piece),))
    plain, named = inside.arguments()
    if len(plain) != 2 or named:
        form = "cbind(successes, failures)" if name == "cbind" else "Surv(time, event)"
        raise piece.error(f"This response takes exactly two columns, as in {form}.")
    return ResponseSpec(name, tuple(map(_variable, plain)))


def _value(piece: Piece) -> Any:
    """A literal's value. Anything else waits until the caller's scope is known."""
    node = piece.expression()
    try:
        value = ast.literal_eval(node)
    except (ValueError, TypeError, SyntaxError, RecursionError):
        return Deferred(piece.text)
    return tuple(value) if isinstance(value, list) else value


def _options(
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
        options[name] = _variable(piece) if name == "by" else _value(piece)
        try:
            if name != "by":
                check_option(name, options[name], size)
        except LocalBayesError as error:
            raise piece.error(str(error)) from None
        except (ValueError, TypeError, OverflowError):
            raise piece.error(f"This is not a possible value of {name}.") from None
    return options


def _local(inside: Piece) -> LocalSpec:
    plain, named = inside.arguments()
    if not plain:
        raise inside.error(f"local(...) needs a covariate, {_EXAMPLE}.")
    if len(plain) > limits.COVARIATES:
        raise plain[limits.COVARIATES].error(
            f"local(...) takes at most {limits.COVARIATES} covariates; got {len(plain)}. Beyond "
            "that, windows are empty: enter the others as global terms, as in local(x) + z."
        )
    covariates = tuple(map(_variable, plain))
    for k, piece in enumerate(plain):
        if covariates[k] in covariates[:k]:
            raise piece.error("This covariate is given twice.")
    options = _options("local", named, (*LOCAL_OPTIONS, "by"), len(plain))
    if options.get("h") is not None and options.get("span") is not None:
        raise named["span"][0].error("Give either h or span, not both.")
    return LocalSpec(covariates, **options)


def _start(inside: Piece) -> StartSpec:
    plain, named = inside.arguments()
    if len(plain) != 1:
        raise inside.error(
            "start(...) takes one description, as in start(x + z) or start(poly(x, 2))."
        )
    correction = _options("start", named, ("correction",), 1).get("correction")
    body = plain[0]
    if body.text in ("auto", "'auto'", '"auto"'):
        return StartSpec("auto", correction=correction)
    kind, inner = body.call() or ("", body)
    if kind not in ("fixed", "nonlinear", "knots"):
        if re.search(r"(?<![\w.])(fixed|nonlinear|knots)\s*\(", body.bare):
            raise body.error("fixed(...), nonlinear(...) and knots(...) must be the whole start.")
        if _count_terms(body) > limits.TERMS:
            raise body.error(f"The start expands to more than {limits.TERMS} terms. Use fewer.")
        return StartSpec("linear", body.text, correction=correction)
    plain, named = inner.arguments()
    if len(plain) != 1 or bool(named) != (kind == "nonlinear"):
        forms = {"fixed": "2 + 3*x", "nonlinear": "a*x/(b + x), a=1, b=0.1", "knots": "x"}
        raise body.error(f"This start is written like {kind}({forms[kind]}).")
    plain[0].expression()
    guesses = tuple((name, _value(piece)) for name, (_, piece) in named.items())
    for name, guess in guesses:
        key, piece = named[name]
        if not isinstance(guess, Deferred) and not (is_number(guess) and abs(guess) < 1e300):
            raise piece.error(f"The first guess for {name} must be a finite number.")
        if not re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", plain[0].bare):
            raise key.error(f"The parameter {name} does not appear in the curve.")
    return StartSpec(kind, plain[0].text, guesses, correction)


def _count_terms(piece: Piece) -> float:
    """Check formula language, and bound the number of terms that it expands to."""
    most = limits.TERMS + 1
    if len(parts := piece.split(r"[-+]")) > 1:
        return sum(map(_count_terms, parts if parts[0] else parts[1:]))
    if len(parts := piece.split(r"(?<!\*)\*(?!\*)|/")) > 1:
        return min(math.prod(min(_count_terms(part), most) + 1 for part in parts) - 1, most)
    if len(parts := piece.split(":")) > 1:
        return min(math.prod(min(_count_terms(part), most) for part in parts), most)
    name, inside = piece.call() or (None, piece)
    if len(parts := piece.split(r"\^|\*\*")) > 1:
        base, power = parts[0], parts[-1].text
        count = _count_terms(base)
        if len(parts) > 2 or count < 2 or not re.fullmatch(r"[1-9]", power):
            raise piece.error(
                "In formula language ^ crosses terms, and is not a power. Write "
                f"I({base.text}**{power}), or poly({base.text}, {power}) for all powers up to it."
            )
        # The expansion visits count ** power products before it drops the repeats.
        return max(
            sum(math.comb(int(count), k + 1) for k in range(int(power))), count ** int(power) / 100
        )
    if name == "":
        return _count_terms(inside)
    if not piece:
        raise piece.error("A term is missing here.")
    node = piece.expression()
    if isinstance(node, ast.Constant) and piece.text not in ("0", "1"):
        raise piece.error(
            "Terms get their coefficients from the data. For a known curve write "
            "start(fixed(2 + 3*x)), and for arithmetic I(2*x)."
        )
    if not isinstance(
        node, ast.Name | ast.Call | ast.Attribute | ast.Constant | ast.Set | ast.Subscript
    ):
        raise piece.error(f"Arithmetic and comparisons go inside I(...), as in I({piece.text}).")
    return 1

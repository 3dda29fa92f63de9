"""The grammar of formulas."""

from __future__ import annotations

import ast
import math
import re

from .. import limits
from ..errors import LocalBayesError, is_number
from .arguments import read_crossed, read_options, read_value, read_variable
from .dependence import read_cluster, read_random, read_serial, read_strata
from .pieces import Argument, Piece
from .spec import (
    LOCAL_OPTIONS,
    Deferred,
    LocalSpec,
    ModelSpec,
    ResponseSpec,
    StartSpec,
)

_EXAMPLE = "as in 'y ~ local(x)'"
_SPECIAL = ("local", "start", "offset", "ar", "strata", "cluster")
_SMOOTHS = ("s", "te", "ti", "t2", "lo", "lp", "loess")
_PLUS = r"(?<![\d.][eE])\+|\+(?!\d)"
_MINUS_ONE = r"(?=-\s*1$)"
_NO_INTERCEPT = "To remove the intercept, write - 1 last or 0 + first, and use no local(...)."
_LEVELS = {"1": True, "0": False, "-1": False}  # does the term leave the model an intercept?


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
    return _parse(formula)


def _parse(formula: str, argument: Argument | None = None) -> ModelSpec:
    if len(formula) > limits.FORMULA_LENGTH:
        raise LocalBayesError(
            f"A formula may have at most {limits.FORMULA_LENGTH:,} characters; this one has "
            f"{len(formula):,}. Compute long expressions as columns first."
        )
    whole = Piece.of(formula, argument)
    sides = whole.split("~")
    if len(sides) != 2 and argument is not None:
        raise whole.error("The terms follow a single ~, as in '~ local(x)'.")
    if len(sides) != 2:
        raise whole.error(f"A formula needs exactly one ~ between response and terms, {_EXAMPLE}.")
    if not sides[0]:
        raise sides[0].error(f"The response is missing before the ~, {_EXAMPLE}.")
    found: dict[str, list[Piece]] = {name: [] for name in (*_SPECIAL, "random", "")}
    removal = None  # the term that takes the intercept away
    for term in _terms(sides[1]):
        if (level := _LEVELS.get("".join(term.text.split()))) is not None:
            removal = None if level else term
            continue
        kind = _kind(term)
        if kind in ("start", "ar", "cluster") and found[kind]:
            remedy = "Put everything in one, as in start(x1 + x2)." * (kind == "start")
            raise term.error(f"A formula has only one {kind}(...). {remedy}".strip())
        found[kind].append(term)
    if removal is not None:
        _check_removal(removal, found)
    if not found["local"] and (hidden := next(filter(_hides_removal, found[""]), None)):
        raise hidden.error(_NO_INTERCEPT)
    if len(found["local"]) > limits.LOCAL_TERMS:
        raise found["local"][limits.LOCAL_TERMS].error(
            f"A formula may have at most {limits.LOCAL_TERMS} local(...) terms. Enter the least "
            "curved covariates as global terms."
        )
    if sum(map(_count_terms, found[""])) > limits.TERMS:
        raise sides[1].error(f"The global terms expand to more than {limits.TERMS}. Use fewer.")
    smooths = [_local(term) for term in found["local"]]
    _refuse_repeats(found["local"], smooths)
    start = _start(_inside(found["start"][0]), bool(smooths)) if found["start"] else None
    parameters = {name for name, _ in start.guesses} if start else set()
    return ModelSpec(
        response=_response(sides[0]),
        local=smooths[0] if smooths else None,
        start=start,
        terms=tuple(term.text for term in found[""]),
        offsets=tuple(read_variable(_inside(term)) for term in found["offset"]),
        text=formula,
        further=tuple(smooths[1:]),
        random=tuple(
            one for term in found["random"] for one in read_random(_inside(term), parameters)
        ),
        serial=read_serial(_inside(found["ar"][0])) if found["ar"] else None,
        strata=tuple(name for term in found["strata"] for name in read_strata(_inside(term))),
        cluster=read_cluster(_inside(found["cluster"][0])) if found["cluster"] else (),
        intercept=removal is None,
    )


def argument_of(name: str, response: ResponseSpec) -> Argument:
    return Argument(name, len(f"{response} "))


def parse_terms(argument: str, text: object, response: ResponseSpec) -> ModelSpec:
    """The one-sided formula of an argument such as variance=, beside the model's response."""
    if not isinstance(text, str) or not text.lstrip().startswith("~"):
        raise LocalBayesError(
            f"{argument}= takes terms after a ~, such as '~ 1' or '~ local(x) + g'; got {text!r}."
        )
    spec = _parse(f"{response} {text.strip()}", argument_of(argument, response))
    if spec.start or spec.offsets or spec.random or spec.serial or spec.strata or spec.cluster:
        raise LocalBayesError(
            f"{argument}= takes local(...) and global terms; got {text!r}. A start, an offset and "
            "any dependence belong in the main formula."
        )
    return spec


def _terms(side: Piece) -> list[Piece]:
    """What is joined by +. A closing - 1 is a term of its own."""
    terms = []
    for term in side.split(_PLUS):
        first, *rest = term.split(_MINUS_ONE)
        terms += [first, *rest] if first else [term]
    return terms


def _hides_removal(term: Piece) -> bool:
    """As (0 + g) does, which formula languages read in different ways."""
    if _name(term) == "":
        return _hides_removal(_inside(term))
    return bool(term.find(r"(?<![\w.])0(?![\w.])|-\s*1\b"))


def _check_removal(term: Piece, found: dict[str, list[Piece]]) -> None:
    if found["local"]:
        raise term.error("The local curve always includes its intercept, which cannot be removed.")
    if found["start"]:
        raise term.error("The start holds the level. For none, write it like start(0 + x).")
    if not found[""]:
        raise term.error("Without its intercept this model has no coefficient. Add a term.")


def _name(piece: Piece) -> str | None:
    return (piece.call() or (None,))[0]


def _inside(piece: Piece) -> Piece:
    return (piece.call() or ("", piece))[1]


def _kind(term: Piece) -> str:
    """Which part of the model a term is; '' for a global term."""
    name, sides = _name(term), term.split(":")
    if len(sides) == 2 and [_name(side) for side in sides].count("local") == 1:
        for side in sides:
            _refuse_misplaced(_inside(side) if _name(side) == "local" else side, global_term=False)
        return "local"
    kind = "random" if name == "" and _inside(term).find(r"\|") else name
    if kind not in (*_SPECIAL, "random"):
        kind = ""
    _refuse_misplaced(_inside(term) if kind else term, global_term=not kind)
    return kind or ""


def _refuse_misplaced(term: Piece, global_term: bool) -> None:
    for match in re.compile(r"(?<![\w.])(\w+)\s*\(").finditer(term.masked, term.start, term.stop):
        spot, name = term.part(*match.span(1)), match[1]
        if name in _SPECIAL:
            raise spot.error(
                f"{name}(...) must be a term of its own, joined to the others by +. For a curve "
                "per group write local(x, by=g), and for a coefficient that varies z:local(x); "
                "the curve always includes its intercept."
            )
        if global_term and match.start() == term.start and name in _SMOOTHS:
            inside = _inside(term).arguments()[0]
            raise spot.error(
                f"The smooth term is written local({', '.join(p.text for p in inside)})."
            )
        if global_term and name.lower() in ("local", "start"):
            raise spot.error(f"Write {name.lower()}(...) in lower case.")
    if global_term and term.find(r"-\s*1\b"):
        raise term.error(_NO_INTERCEPT)
    if global_term and term.find(r"\|"):
        raise term.error("A random effect goes in brackets, as in (1 | id) or (1 + x | id).")


def _refuse_repeats(terms: list[Piece], smooths: list[LocalSpec]) -> None:
    keys = [(set(s.covariates), s.factor, s.by, repr(s.period)) for s in smooths]
    for k, term in enumerate(terms):
        if keys[k] in keys[:k]:
            raise term.error("This smooth term is given twice. Remove one of the two.")


def factors_of(by: str) -> list[str]:
    """The a and the b of by=a:b."""
    return read_crossed(Piece.of(by))


def _response(piece: Piece) -> ResponseSpec:
    name, inside = piece.call() or ("", piece)
    if name not in ("cbind", "Surv"):
        return ResponseSpec("plain", (read_variable(piece),))
    plain, named = inside.arguments()
    if named or not 2 <= len(plain) <= 2 + (name == "Surv"):
        raise piece.error(
            "This response takes exactly two columns, as in cbind(successes, failures)."
            if name == "cbind"
            else "This response is written Surv(time, event), or Surv(entry, exit, event)."
        )
    return ResponseSpec(name, tuple(map(read_variable, plain)))


def _local(term: Piece) -> LocalSpec:
    *factors, call = sorted(term.split(":"), key=lambda side: _name(side) == "local")
    inside, factor = _inside(call), read_variable(factors[0]) if factors else None
    plain, named = inside.arguments()
    if not plain:
        raise inside.error(f"local(...) needs a covariate, {_EXAMPLE}.")
    if len(plain) > limits.COVARIATES:
        raise plain[limits.COVARIATES].error(
            f"local(...) takes at most {limits.COVARIATES} covariates; got {len(plain)}. Beyond "
            "that, windows are empty: give them terms of their own, as in local(x) + local(z)."
        )
    covariates = tuple(map(read_variable, plain))
    for k, piece in enumerate(plain):
        if covariates[k] in covariates[:k]:
            raise piece.error("This covariate is given twice.")
    options = read_options("local", named, (*LOCAL_OPTIONS, "by"), len(plain))
    if options.get("h") is not None and options.get("span") is not None:
        raise named["span"][0].error("Give either h or span, not both.")
    if options.get("shape") is not None and options.get("period") is not None:
        raise named["shape"][0].error("A cycle comes back round, so it cannot have a shape.")
    return LocalSpec(covariates, factor=factor, **options)


def _start(inside: Piece, corrected: bool) -> StartSpec:
    """`corrected` says that the formula has a local term."""
    start = _described_start(inside)
    if not corrected and (start.kind not in ("linear", "nonlinear") or start.correction):
        raise inside.error(
            f"This start needs a local(...) term to correct it, {_EXAMPLE}. Without one, a start "
            "is formula language or nonlinear(...), and a known curve goes in offset(...)."
        )
    return start


def _described_start(inside: Piece) -> StartSpec:
    plain, named = inside.arguments()
    if len(plain) != 1:
        raise inside.error(
            "start(...) takes one description, as in start(x + z) or start(poly(x, 2))."
        )
    correction = read_options("start", named, ("correction",), 1).get("correction")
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
    guesses = tuple((name, read_value(piece)) for name, (_, piece) in named.items())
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

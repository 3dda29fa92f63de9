"""What a formula asks for, and the checks on the options of `local(...)`."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import LocalBayesError, check_choice, check_flag, check_positive, check_whole
from ..terms.repairs import KIND_NAMES
from ..windows.kernels import KERNELS

RULES = ("auto", "cv", "gcv", "aicc", "bic", "cp", "plugin", "adaptive")
CORRECTIONS = ("additive", "multiplicative", "taylor")
LOCAL_OPTIONS = ("h", "span", "order", "kernel", "period", "shape", "repairs", "smooth", "df")
SHAPES = ("increasing", "decreasing")


@dataclass(frozen=True)
class Deferred:
    """An option's value that is looked up in the caller's scope when the model is built."""

    text: str

    def __repr__(self) -> str:
        return self.text


def _call(name: str, arguments: tuple[str, ...], options: dict[str, Any]) -> str:
    named = [f"{key}={value!r}" for key, value in options.items() if value is not None]
    return f"{name}({', '.join([*arguments, *named])})"


@dataclass(frozen=True)
class ResponseSpec:
    kind: str  # 'plain', 'cbind' or 'Surv'
    parts: tuple[str, ...]

    def __str__(self) -> str:
        return self.parts[0] if self.kind == "plain" else _call(self.kind, self.parts, {})


@dataclass(frozen=True)
class LocalSpec:
    covariates: tuple[str, ...]
    h: Any = None
    span: Any = None
    order: Any = None
    kernel: Any = None
    period: Any = None
    by: str | None = None
    shape: Any = None
    factor: str | None = None  # the z of z:local(x)
    repairs: Any = None
    smooth: Any = None
    df: Any = None

    def written(self, *names: str) -> str:
        """With only the options named."""
        options = {name: getattr(self, name) for name in names}
        if options.get("by"):
            options["by"] = Deferred(options["by"])
        return f"{self.factor}:" * bool(self.factor) + _call("local", self.covariates, options)

    def __str__(self) -> str:
        return self.written(*LOCAL_OPTIONS, "by")


@dataclass(frozen=True)
class RandomSpec:
    """(1 + x | id). Several `groups` mean a level for each of their combinations."""

    groups: tuple[str, ...]
    slopes: tuple[str, ...] = ()
    intercept: bool = True

    def __str__(self) -> str:
        return f"({' + '.join([str(int(self.intercept)), *self.slopes])} | {':'.join(self.groups)})"


@dataclass(frozen=True)
class SerialSpec:
    time: str
    by: str | None = None
    order: int = 1

    def __str__(self) -> str:
        options = {"by": self.by and Deferred(self.by), "order": 2 if self.order == 2 else None}
        return _call("ar", (self.time,), options)


@dataclass(frozen=True)
class StartSpec:
    kind: str  # 'linear', 'fixed', 'nonlinear', 'knots' or 'auto'
    body: str = ""
    guesses: tuple[tuple[str, Any], ...] = ()
    correction: Any = None

    @property
    def label(self) -> str:
        if self.kind in ("linear", "auto"):
            return self.body or "auto"
        return _call(self.kind, (self.body,), dict(self.guesses))

    def __str__(self) -> str:
        return _call("start", (self.label,), {"correction": self.correction})


@dataclass(frozen=True)
class ModelSpec:
    """A parsed formula. ``str(spec)`` is a formula that parses back to an equal spec.

    Attributes
    ----------
    response, local, start
        The left side; the first ``local(...)`` term, or None; and ``start(...)``, or None.
    terms : tuple of str
        The global terms.
    offsets : tuple of str
        The insides of any ``offset(...)`` terms.
    smooths : tuple
        All the ``local(...)`` terms.
    random, serial, strata
        The random effects, the ``ar(...)`` term or None, and the insides of ``strata(...)``.
    cluster : tuple of str
        The columns of ``cluster(...)``.
    intercept : bool
        False after ``0 +`` or ``- 1``.
    """

    response: ResponseSpec
    local: LocalSpec | None
    start: StartSpec | None = None
    terms: tuple[str, ...] = ()
    offsets: tuple[str, ...] = ()
    text: str = field(default="", compare=False, repr=False)
    further: tuple[LocalSpec, ...] = ()
    random: tuple[RandomSpec, ...] = ()
    serial: SerialSpec | None = None
    strata: tuple[str, ...] = ()
    cluster: tuple[str, ...] = ()
    intercept: bool = True

    @property
    def smooths(self) -> tuple[LocalSpec, ...]:
        return () if self.local is None else (self.local, *self.further)

    @property
    def labels(self) -> list[str]:
        """Each smooth's name: its covariates, and options only where two would be alike."""
        plain = [local.written().replace("`", "") for local in self.smooths]
        return [
            label if plain.count(label) == 1 else local.written("period", "by").replace("`", "")
            for label, local in zip(plain, self.smooths)
        ]

    def __str__(self) -> str:
        level = "1" * (not (self.smooths or self.start or self.terms)) if self.intercept else "0"
        parts = [level, *self.smooths, self.start, *self.terms, *self.random, self.serial]
        parts += [f"cluster({':'.join(self.cluster)})"] * bool(self.cluster)
        parts += [f"strata({s})" for s in self.strata] + [f"offset({o})" for o in self.offsets]
        return f"{self.response} ~ {' + '.join(str(part) for part in parts if part)}"


def is_duration(value: Any) -> bool:
    if isinstance(value, str):
        return re.match(r"\s*[\d.]+\s*[A-Za-z]", value) is not None
    return hasattr(value, "total_seconds") or isinstance(value, np.timedelta64)


def _widths(name: str, value: Any, dimension: int) -> tuple[Any, ...]:
    """One positive number or duration for each covariate; for `period`, None where not cyclic."""
    several = isinstance(value, tuple | list) or np.ndim(value) == 1
    if several and len(value) != dimension or (not several and name == "period" and dimension > 1):
        raise LocalBayesError(
            f"{name} needs one entry for each of the {dimension} local covariates"
            + (", with None where one is not cyclic" if name == "period" else "")
            + f"; got {value!r}."
        )
    return tuple(
        v if is_duration(v) or (v is None and name == "period") else check_positive(name, v)
        for v in (value if several else [value] * dimension)
    )


def _repairs(value: Any, dimension: int) -> tuple[str, ...]:
    """The names of the kinds that are allowed."""
    possible = KIND_NAMES if dimension == 1 else ("bump",) * (dimension == 2)
    if isinstance(value, bool | np.bool_):
        return possible * bool(value)
    names = tuple(value) if isinstance(value, tuple | list | set) else (value,)
    for name in names:
        if check_choice("repairs, if not True or False,", name, KIND_NAMES) not in possible:
            raise LocalBayesError(
                f"A {name} is a repair of a curve. A surface in two covariates can have only "
                "bumps, and one in more has no repairs. Leave repairs out."
            )
    return names


def check_option(name: str, value: Any, dimension: int) -> Any:
    """Return an option's value in standard form, whether it was typed or looked up."""
    if value is None or isinstance(value, Deferred):
        return value
    if name == "h" and isinstance(value, str) and not is_duration(value):
        return check_choice("h, if not a number or a duration such as '30D',", value, RULES)
    if name in ("h", "period"):
        return _widths(name, value, dimension)
    if name == "shape":
        if dimension > 1:
            raise LocalBayesError("shape= is for a curve in one covariate. Leave it out.")
        return check_choice(name, value, SHAPES)
    if name == "repairs":
        return _repairs(value, dimension)
    if name == "smooth":
        return check_flag(name, value)
    if name == "df":
        if dimension > 1 or check_positive(name, value) < 1:
            raise LocalBayesError(
                f"df is for a curve in one covariate, and is at least 1, a line; got {value!r}."
            )
        return float(value)
    if name == "span":
        return check_positive("span", value)
    if name == "order":
        if isinstance(value, str) and value == "auto":
            return value
        if dimension > 1:
            return check_whole("With several covariates, order", value, 0, 2)
        return check_whole("order, if not 'auto',", value, 0, 3)
    return check_choice(name, value, KERNELS if name == "kernel" else CORRECTIONS)

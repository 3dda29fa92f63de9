"""From a call's arguments and its formula's options to a checked `Plan`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import limits
from .errors import LocalBayesError, check_choice, check_whole, is_number
from .families import Family
from .fitting.plan import Plan, StartPlan, check_plan, is_flat
from .formula.spec import Deferred, ModelSpec, check_option, is_duration
from .frames.columns import in_days
from .frames.design import Design
from .frames.variables import Theory
from .priors.prior import Prior
from .priors.strengths import DIRECT, MODELLED


def find_prior(prior: Any) -> Prior | None:
    """None stands for 'auto'."""
    if isinstance(prior, str):
        check_choice(
            "prior, if not a number or a Prior,", prior, ["auto", "flat", *DIRECT, *MODELLED]
        )
        return None if prior == "auto" else Prior(0.0 if prior == "flat" else prior)
    return prior if isinstance(prior, Prior) else Prior(prior)


class Options:
    """The options written in a formula, with names looked up in the caller's scope."""

    def __init__(self, spec: ModelSpec, design: Design, caller: Mapping[str, Any]) -> None:
        self.spec, self.design = spec, design
        self._names = {"np": np, "pi": np.pi, **caller}

    def _look_up(self, name: str, value: Any) -> Any:
        if not isinstance(value, Deferred):
            return value
        try:
            return eval(value.text, self._names)
        except Exception as error:
            message = f"{name}={value.text} could not be evaluated: {error}."
            message += " A choice goes in quotes, as in kernel='tricube'."
            raise self.design.scope.error(message, value.text) from error

    def get(self, name: str) -> Any:
        holder = self.spec.start if name == "correction" else self.spec.local
        value = self._look_up(name, getattr(holder, name, None))
        return check_option(name, value, len(self.design.covariates))

    def widths(self, name: str) -> Any:
        """`h` or `period`, with durations in days."""
        values = self.get(name)
        if not isinstance(values, tuple):
            return values
        for value, covariate in zip(values, self.design.covariates):
            if is_duration(value) and not covariate.kind.timed:
                raise LocalBayesError(
                    f"{name}={value!r} is a duration, but {covariate.name} holds plain numbers. "
                    "Give a number, or convert the column with pandas.to_datetime."
                )
        return tuple(in_days(value, name) if is_duration(value) else value for value in values)

    def start(self, windowed: bool, local: bool) -> StartPlan:
        spec, design = self.spec.start, self.design
        if spec is None and windowed:
            return StartPlan.line(tuple(design.names), design.periods)
        if spec is None or spec.kind == "auto":
            return StartPlan("auto", "automatic", named=spec is not None)
        if spec.kind == "knots":
            covariates = ["".join(text.split()) for text in self.spec.local.covariates]
            if (body := "".join(spec.body.split())) not in covariates:
                raise design.scope.error(
                    f"knots(...) takes one of the local covariates; got {spec.body}.", "knots"
                )
            return StartPlan("knots", spec.label, covariate=covariates.index(body), named=True)
        assert design.start is not None
        guess = tuple(self._look_up(name, value) for name, value in spec.guesses)
        if not all(is_number(value) and np.isfinite(value) for value in guess):
            raise LocalBayesError(
                f"The first guesses in nonlinear(...) must be finite numbers; got {guess}."
            )
        curve = design.start if isinstance(design.start, Theory) else None
        guess = tuple(map(float, guess))
        return StartPlan(
            spec.kind, spec.label, design.start.names, curve, guess, local=local, named=True
        )

    def plan(
        self, family: Family, prior: Prior | None, variance: Any, seed: Any, local: bool
    ) -> Plan:
        h, span, order = self.widths("h"), self.get("span"), self.get("order")
        rule = h if isinstance(h, str) and h != "auto" else None
        h = None if isinstance(h, str) else h
        correlated = prior is not None and prior.structure == "correlated"
        flat = prior is not None and is_flat(prior)
        windowed = bool(
            h or rule or span or flat or correlated or (prior is not None and prior.cells)
        )
        if order is None and prior is not None and isinstance(prior.strength, tuple):
            order = min(len(prior.strength) - 1, 3 if len(self.design.names) == 1 else 2)
        elif order is None and (windowed or (prior is not None and callable(prior.structure))):
            order = 0 if correlated else 1
        start = self.start(windowed, local)
        plan = Plan(
            family,
            prior,
            start,
            self.get("correction") or ("taylor" if flat and not start.named else "additive"),
            h,
            rule,
            span,
            None if order == "auto" else order,
            self.get("kernel") or "epanechnikov",
            check_choice("variance", variance, ("auto", "constant", "local")),
            check_whole("seed", seed, 0, limits.SEED),
        )
        return check_plan(plan, len(self.design.names))

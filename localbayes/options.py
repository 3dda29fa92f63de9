"""From a call's arguments and its formula's options to a checked `Job`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from . import limits
from .errors import LocalBayesError, check_choice, check_whole, is_number
from .families import Family
from .families.cox import is_within
from .fitting.plan import Globals, Job, Plan, StartPlan, check_job, check_plan, is_flat
from .fitting.pool import Pool
from .formula.spec import Deferred, ModelSpec, check_option, is_duration
from .frames.columns import in_days
from .frames.design import Design
from .frames.variables import Theory
from .gam.serial import Timeline
from .priors.prior import Prior
from .priors.strengths import DIRECT, MODELLED
from .records import Rows
from .terms.random import Grouping
from .terms.smooth import Domain


def find_prior(prior: Any) -> Prior | None:
    """None stands for 'auto'."""
    if isinstance(prior, str):
        check_choice(
            "prior, if not a number or a Prior,", prior, ["auto", "flat", *DIRECT, *MODELLED]
        )
        return None if prior == "auto" else Prior(0.0 if prior == "flat" else prior)
    return prior if isinstance(prior, Prior) else Prior(prior)


def _check_strata(job: Job, rows: Rows) -> None:
    """The baseline hazards take up whatever is constant within each stratum."""
    points, strata = rows.points, rows.strata
    assert strata is not None
    columns = {name: points.x[:, [j]] for j, name in enumerate(job.covariates) if job.plans}
    for plan in job.plans:  # z:local(x) can still tell how the effect of z differs between strata
        if plan.domain.factor is not None or len(plan.domain.covariates) > 1:
            for j in plan.domain.covariates:
                columns.pop(job.covariates[j], None)
    if points.terms is not None:
        every = job.globals.columns()(points)
        columns |= {label: every[:, own] for label, own in job.globals.terms.items()}
    for label, own in columns.items():
        if any(is_within(column, strata) and np.ptp(column) for column in own.T):
            raise LocalBayesError(
                f"{label} is constant within each stratum, so the strata's baseline hazards "
                "already hold its effect. Remove it, or take it out of strata(...)."
            )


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

    def get(self, name: str, term: int) -> Any:
        local = self.spec.smooths[term]
        value = getattr(self.spec.start if name == "correction" else local, name, None)
        return check_option(name, self._look_up(name, value), len(local.covariates))

    def _widths(self, name: str, term: int) -> Any:
        """`h` or `period`, with durations in days."""
        values = self.get(name, term)
        if not isinstance(values, tuple):
            return values
        for value, j in zip(values, self.design.readings[term].covariates):
            if is_duration(value) and not self.design.covariates[j].kind.timed:
                raise LocalBayesError(
                    f"{name}={value!r} is a duration, but {self.design.names[j]} holds plain "
                    "numbers. Give a number, or convert the column with pandas.to_datetime."
                )
        return tuple(in_days(value, name) if is_duration(value) else value for value in values)

    def periods(self) -> tuple[float | None, ...]:
        periods: dict[int, float | None] = {}
        for term, reading in enumerate(self.design.readings):
            periods.update(zip(reading.covariates, self._widths("period", term) or ()))
        return tuple(periods.get(j) for j in range(len(self.design.covariates)))

    def _start(self, local: bool) -> StartPlan:
        spec, design = self.spec.start, self.design
        if spec is None or spec.kind == "auto":
            return StartPlan("auto", "automatic", named=spec is not None)
        if spec.kind == "knots":
            for smooth, reading in zip(self.spec.smooths, design.readings):
                for text, j in zip(smooth.covariates, reading.covariates):
                    if "".join(text.split()) == "".join(spec.body.split()):
                        return StartPlan("knots", spec.label, covariate=j, named=True)
            raise design.scope.error(
                f"knots(...) takes one of the local covariates; got {spec.body}.", "knots"
            )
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

    def _domain(self, term: int, pool: Pool) -> Domain:
        (covariates, by, factor), groups = self.design.readings[term], self.design.by
        domain = Domain(covariates, tuple(pool.axes[j] for j in covariates), factor=factor)
        if by is None or groups is None:
            return domain
        return replace(domain, groups=groups.shape[by], stride=groups.stride(by))

    def _plan(self, term: int, job: Job, pool: Pool) -> Plan:
        h, span, order = self._widths("h", term), self.get("span", term), self.get("order", term)
        prior, domain, correction = (
            job.prior,
            self._domain(term, pool),
            self.get("correction", term),
        )
        rule = h if isinstance(h, str) and h != "auto" else None
        h = None if isinstance(h, str) else h
        correlated = prior is not None and prior.structure == "correlated"
        flat = prior is not None and is_flat(prior)
        windowed = bool(
            h or rule or span or flat or correlated or (prior is not None and prior.cells)
        )
        if order is None and prior is not None and isinstance(prior.strength, tuple):
            order = min(len(prior.strength) - 1, 3 if len(domain.axes) == 1 else 2)
        elif order is None and (windowed or (prior is not None and callable(prior.structure))):
            order = 0 if correlated else 1
        start = job.start
        if len(self.spec.smooths) > 1 or domain.factor is not None:
            if correction not in (None, "additive"):
                raise LocalBayesError(
                    f"correction={correction!r} is for a model with one plain local(...) term. In "
                    "a sum the terms are added to the start: leave correction out."
                )
            start = StartPlan("auto", "automatic")
        if windowed and not start.named:
            names = tuple(self.design.names[j] for j in domain.covariates)
            start = StartPlan.line(names, tuple(axis.period for axis in domain.axes))
        plan = Plan(
            label=self.spec.labels[term],
            domain=domain,
            shape=self.get("shape", term),
            family=job.family,
            prior=prior,
            start=start,
            correction=correction or ("taylor" if flat and not start.named else "additive"),
            h=h,
            rule=rule,
            span=span,
            order=None if order == "auto" else order,
            kernel=self.get("kernel", term) or "epanechnikov",
            variance=job.variance,
            seed=job.seed,
            repairs=self.get("repairs", term),
            smooth=self.get("smooth", term),
            df=self.get("df", term),
        )
        return check_plan(plan)

    def _groupings(self, pool: Pool) -> tuple[Grouping, ...]:
        design, rows = self.design, pool.rows
        if rows is None:  # a Dask table has no random effects
            return ()
        groupings = []
        for k, (effect, own) in enumerate(zip(design.random, design.slopes.slices)):
            names = design.start.names if design.start else ()
            parameters = tuple(map(names.index, effect.parameters))
            groupings.append(Grouping.of(effect.label, k, own, parameters, rows))
        return tuple(groupings)

    def _times(self, pool: Pool) -> Timeline | None:
        serial, rows = self.design.serial, pool.rows
        if serial is None or rows is None or rows.clock is None or rows.series is None:
            return None
        serial.check(times := Timeline.of(rows.clock, rows.series, rows.count, serial.order))
        return times

    def _check_shape(self, term: int, job: Job) -> None:
        """A term's shape is the curve's only if nothing else in the model moves with its x."""
        design, plan = self.design, job.plans[term]
        (j,) = plan.domain.covariates
        own = design.columns_of(design.covariates[j].aliases)
        others = {
            other.label: [a for i in other.domain.covariates for a in design.covariates[i].aliases]
            for other in job.plans
            if other is not plan
        }
        if design.terms is not None:
            others["a global term"] = design.terms.aliases
        if design.start is not None and not job.single:
            others["the start of the whole sum"] = design.start.aliases
        for label, aliases in others.items():
            if shared := own & design.columns_of(aliases):
                raise LocalBayesError(
                    f"{min(shared)} is in {plan.label} and also in {label}, so shape="
                    f"{plan.shape!r} would not hold for the curve. Take it out of {label}, or "
                    "leave shape out."
                )
        if job.single and not job.start.local:
            raise LocalBayesError(
                f"shape={plan.shape!r} needs a start that is a function of {design.names[j]} "
                "alone. Make its other columns global terms."
            )

    def job(self, family: Family, prior: Prior | None, variance: str, seed: Any, pool: Pool) -> Job:
        terms = self.design.terms
        job = Job(
            family=family,
            prior=prior,
            start=self._start(pool.binnable),
            plans=(),
            covariates=tuple(self.design.names),
            globals=Globals()
            if terms is None
            else Globals(terms.names, terms.owners, terms.expansion),
            groupings=self._groupings(pool),
            times=self._times(pool),
            clusters=0 if self.design.cluster is None else len(self.design.cluster.seen),
            intercept=self.spec.intercept or "Surv" in family.forms,
            variance=variance,
            seed=check_whole("seed", seed, 0, limits.SEED),
        )
        plans = tuple(self._plan(term, job, pool) for term in range(len(self.spec.smooths)))
        job = check_job(replace(job, plans=plans))
        for term in job.shaped:
            self._check_shape(term, job)
        if pool.rows is not None and pool.rows.strata is not None:
            _check_strata(job, pool.rows)
        return job

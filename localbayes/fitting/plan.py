"""The estimator that a call asks for, with its defaults filled in and its conflicts refused."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import LocalBayesError
from ..families.base import Family
from ..families.multi.base import MEAN, MultiFamily, Role
from ..gam.serial import Timeline
from ..priors.prior import Prior
from ..terms.products import GlobalColumns, Product
from ..terms.random import Grouping
from ..terms.smooth import Domain


@dataclass(frozen=True)
class StartPlan:
    kind: str  # 'auto', 'line', 'linear', 'fixed', 'nonlinear' or 'knots'
    label: str
    names: tuple[str, ...] = ()  # of its parameters; for 'line', of the covariates
    curve: Callable[[Array, Array], Array] | None = None
    guess: tuple[float, ...] = ()
    covariate: int = 0  # for 'knots'
    local: bool = True  # a function of the local covariates alone
    named: bool = False  # written in the formula

    @classmethod
    def line(cls, covariates: tuple[str, ...], periods: tuple[float | None, ...]) -> StartPlan:
        """The start of 4.1. A cyclic covariate has no line, so the start is constant along it."""
        straight = len(covariates) - sum(map(bool, periods))
        return cls("line", ["constant", "line", "plane"][min(straight, 2)], covariates)


@dataclass(frozen=True)
class Plan:
    """One local term's estimator."""

    label: str
    domain: Domain
    shape: str | None
    family: Family
    prior: Prior | None  # None is 'auto'
    start: StartPlan
    correction: str
    h: tuple[float, ...] | None
    rule: str | None  # as the user named it
    span: float | None
    order: int | None  # None where it is chosen from the data
    kernel: str
    variance: str
    seed: int
    # Of the automatic fit, where they were given:
    repairs: tuple[str, ...] | None = None
    smooth: bool | None = None
    df: float | None = None

    @property
    def flat(self) -> bool:
        return self.prior is not None and is_flat(self.prior)

    @property
    def automatic(self) -> bool:
        """Is the joint model's fit the answer, rather than the paper's estimator in one window?"""
        given = self.h or self.rule or self.span
        return self.prior is None and not given and self.correction == "additive"

    @property
    def fixed(self) -> bool:
        """Are the window and the order given, so that no rule has to choose them?"""
        prior = self.prior
        cells = prior is not None and (prior.cells or prior.structure == "correlated")
        return bool(self.h or self.span or cells) and not self.rule and self.order is not None

    def with_local_variance(self) -> Plan:
        """Each window with a sigma of its own, if the prior can have one."""
        shared = self.prior is not None and self.prior.structure == "correlated"
        return self if shared else replace(self, variance="local")


class Globals(NamedTuple):
    """The global terms' columns, and the term that each belongs to."""

    names: tuple[str, ...] = ()
    owners: tuple[str, ...] = ()
    products: tuple[Product, ...] = ()

    def columns(self, kept: Array | None = None) -> GlobalColumns:
        return GlobalColumns(self.products, np.arange(len(self.names)) if kept is None else kept)

    @property
    def terms(self) -> dict[str, list[int]]:
        return {o: [k for k, own in enumerate(self.owners) if own == o] for o in self.owners}


@dataclass(frozen=True)
class Job:
    """The whole model."""

    family: Family
    prior: Prior | None  # None is 'auto'
    start: StartPlan  # of the whole sum
    plans: tuple[Plan, ...]
    covariates: tuple[str, ...]
    globals: Globals
    groupings: tuple[Grouping, ...]
    times: Timeline | None  # of ar(...)
    clusters: int  # of cluster(...); 0 without it
    variance: str
    seed: int
    intercept: bool = True
    separated: bool = False  # of a plain job: the likelihood turned out to have no maximum
    multi: MultiFamily | None = None  # the family with its several predictors, if it has those
    others: tuple[Job, ...] = ()  # of the predictors after the first
    role: Role = MEAN
    follows: bool = False  # its terms are the main formula's, which gave it none of its own

    @property
    def each(self) -> tuple[Job, ...]:
        """Of the predictors that the joint fit has."""
        # Under a named prior each window has a variance of its own, and the joint fit has none.
        idle = self.variance == "local" and (self.prior is not None or self.plain)
        return (self,) if idle and self.family.name == "gaussian" else (self, *self.others)

    @property
    def several(self) -> bool:
        return self.multi is not None and len(self.each) == len(self.multi.roles)

    @property
    def classical(self) -> bool:
        """Has no predictor a local term?"""
        return all(job.plain for job in self.each)

    @property
    def prefix(self) -> str:
        """Of its terms' labels."""
        return f"{self.role.name}: " * bool(self.role.name)

    @property
    def plain(self) -> bool:
        """Is it a classical regression, without any local term?"""
        return not self.plans

    @property
    def single(self) -> bool:
        """Is there one local term, and that a plain curve or surface?"""
        return len(self.plans) == 1 and self.plans[0].domain.factor is None

    @property
    def levelled(self) -> bool:
        """Has the start a level of its own, to which the global terms' means can be left?"""
        start, informed = self.start, self.prior is not None and self.prior.start_prior is not None
        own = start.kind in ("auto", "knots") or (
            start.kind == "linear" and "Intercept" in start.names
        )
        return (own and self.intercept and not informed) or self.family.name == "cox"

    @property
    def serial(self) -> bool:
        return self.times is not None

    @property
    def subjects(self) -> bool:
        """Do the start's parameters have random effects?"""
        return any(grouping.parameters for grouping in self.groupings)

    @property
    def dependent(self) -> bool:
        return self.serial or bool(self.groupings or self.clusters)

    @property
    def automatic(self) -> bool:
        return all(plan.automatic for plan in self.plans)

    @property
    def joint_variance(self) -> str:
        """What the joint fit does about a changing spread.

        Under a named prior that is left to the windows, unless the likelihood itself needs it.
        """
        if self.plain:
            return "constant"
        needed = self.family.uneven and not self.family.pools
        return self.variance if self.prior is None or needed else "constant"

    @property
    def shaped(self) -> list[int]:
        """The local terms that must only rise, or only fall."""
        return [k for k, plan in enumerate(self.plans) if plan.shape]

    @property
    def flat(self) -> bool:
        return self.prior is not None and is_flat(self.prior)


def is_flat(prior: Prior) -> bool:
    return not isinstance(prior.strength, str) and not np.any(prior.strength)


def _refuse(condition: object, message: str) -> None:
    if condition:
        raise LocalBayesError(message)


def _check_family(plan: Plan) -> None:
    family, prior, name = plan.family, plan.prior, repr(plan.family.name)
    _refuse(
        plan.correction == "multiplicative" and family.link.name == "logit",
        "A multiplicative correction could take a probability above 1. Use correction='additive', "
        "which multiplies the odds.",
    )
    if prior is not None and (prior.sigma or prior.sigma_prior):
        _refuse(
            family.name != "gaussian",
            f"sigma and sigma_prior are for family='gaussian'; got family={name}.",
        )
        _refuse(
            plan.variance == "local",
            "sigma and sigma_prior describe one constant sigma. Leave out variance='local'.",
        )


def _check_start(plan: Plan) -> None:
    prior, start = plan.prior, plan.start
    multiplies = plan.correction == "multiplicative" and plan.family.linear
    _refuse(
        multiplies and (plan.order or 0) > 1, "A multiplicative correction (5.2) has order 0 or 1."
    )
    structure = None if prior is None else prior.structure
    _refuse(
        not start.local and (plan.correction == "taylor" or structure == "start"),
        "correction='taylor' and structure='start' need a start that is a function of the local "
        "covariates alone. Make its other columns global terms.",
    )
    _refuse(
        multiplies and structure == "start",
        "structure='start' is on the scale of the curve, and a multiplicative correction is a "
        "factor. Use another structure, or another correction.",
    )
    _refuse(
        prior is not None and prior.start_prior and start.kind in ("auto", "knots", "fixed"),
        "start_prior needs a start with named parameters, such as start(x).",
    )


def _check_prior(plan: Plan, prior: Prior, dimension: int) -> None:
    if prior.cells is not None:
        _refuse(
            prior.cells**dimension > limits.CELLS,
            f"cells={prior.cells} along {dimension} covariates makes more than {limits.CELLS:,} "
            "cells. Use fewer.",
        )
    _refuse(
        prior.strength == "stein"
        and prior.cells
        and prior.cells**dimension < 3
        and plan.order == 0,
        "The Stein estimator (8.1) needs at least 3 cells.",
    )
    if isinstance(prior.strength, tuple):
        _refuse(
            plan.order is None or len(prior.strength) != plan.order + 1,
            f"{len(prior.strength)} strengths, one per degree, need "
            f"order={len(prior.strength) - 1}.",
        )
    _refuse(
        callable(prior.structure) and plan.order is None,
        "A structure given as a function needs order= in local(...).",
    )
    _refuse(
        plan.family.counts
        and plan.correction == "taylor"
        and dimension == 1
        and plan.order == 1
        and prior.structure != "level",
        "The local log-linear model (7.2) has a Gamma prior on its level alone, so it takes only "
        "structure='level'. Use correction='additive' for a prior on level and slope.",
    )
    if prior.structure == "correlated":
        about = "structure='correlated' (5.4) "
        _refuse(plan.order != 0, about + "is a prior for local levels. Use order=0.")
        _refuse(dimension > 2, about + "is for one or two covariates.")
        _refuse(plan.flat, about + "needs a strength above zero.")
        _refuse(
            plan.span or plan.rule, about + "works on equal cells. Give cells= or a number for h."
        )
        _refuse(
            plan.h and prior.cells,
            about + "has each cell as its window. Give either h or cells, not both.",
        )
        _refuse(
            plan.variance == "local", about + "has one constant sigma. Leave out variance='local'."
        )
        _refuse(
            plan.correction != "additive"
            and not (plan.correction == "taylor" and plan.family.linear),
            about + "takes correction='additive', or 'taylor' for normal errors.",
        )


def _check_parts(plan: Plan) -> None:
    given = [name for name in ("repairs", "smooth", "df") if getattr(plan, name) is not None]
    if given and not plan.automatic:
        raise LocalBayesError(
            f"{given[0]}= describes the automatic fit, but {plan.label} has a window, a named "
            "prior or another correction, and so gets the paper's estimator. Leave out one of them."
        )
    _refuse(
        plan.smooth is False and plan.repairs == (),
        f"With smooth=False and no repairs, nothing is left of {plan.label}. Leave one out.",
    )
    _refuse(
        plan.smooth is False and len(plan.domain.axes) > 2,
        "A surface in three or more covariates has no repairs, so smooth=False leaves nothing.",
    )
    if plan.df is not None:
        _refuse(
            plan.repairs or plan.smooth is False,
            "df= gives a smooth curve and no repairs. Leave out repairs= and smooth=.",
        )
        _refuse(
            plan.domain.groups > 1 or plan.domain.factor is not None,
            "df= is for one plain curve, without by= or a multiplier. Leave it out.",
        )
        most = min(plan.domain.axes[0].distinct - 1, limits.DF)
        _refuse(
            plan.df > most,
            f"df={plan.df:g} is more than {plan.label} can have, which is {most}: one less than "
            f"its distinct values, and at most {limits.DF}. Give a smaller df.",
        )


def check_plan(plan: Plan) -> Plan:
    _check_parts(plan)
    _check_family(plan)
    _check_start(plan)
    if plan.prior is not None:
        _check_prior(plan, plan.prior, len(plan.domain.axes))
    return plan


def check_job(job: Job) -> Job:
    _refuse(
        job.plain and job.prior is not None,
        "prior= describes the local terms, and this formula has none. Leave it out, or add one, "
        "as in 'y ~ local(x)'.",
    )
    _refuse(
        job.plain and job.variance == "local",
        "variance='local' follows the local terms, and this formula has none. Give its terms, as "
        "in variance='~ x', or give known precisions as weights=.",
    )
    _refuse(
        job.serial and job.family.name == "cox",
        "ar(...) describes errors in a response, and a Cox model has none. For survival times "
        "that are alike within groups, write (1 | id).",
    )
    _refuse(
        job.clusters and (job.serial or job.groupings),
        "cluster(...) allows for any dependence within its levels without a model of it. Remove "
        "either it, or the random effects and ar(...).",
    )
    _refuse(
        job.clusters == 1,
        "cluster(...) needs at least 2 levels, and the usable rows have 1. Remove it.",
    )
    _refuse(
        not job.single and job.prior is not None and job.prior.start_prior,
        "start_prior is for a model with one local(...) term. Leave it out.",
    )
    _refuse(
        job.dependent and job.prior is not None and job.prior.start_prior,
        "start_prior is for independent rows. Leave it out.",
    )
    return job

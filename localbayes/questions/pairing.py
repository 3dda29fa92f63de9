"""Two fits, predictor by predictor: is each sum within its counterpart, and what does that add?"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from ..arrays import Array
from ..families.multi.base import MEAN, Role
from ..frames.reader import Query
from ..gam.significance import TestResult
from ..results.views import Views
from .nesting import Constant, NotNested, Side, within

_CONSTANTS = ("tails", "cut")  # the kinds of predictor that never have terms


class Added(NamedTuple):
    test: TestResult
    df: float  # in the predictors that `df_resid` leaves out


def sides_of(views: Views, order: Array) -> dict[Role, Side]:
    """The levels of a multinomial fit go by their places, since any of them may be the first."""
    query, sides = views.whole.own_rows, {}
    for k, own in enumerate(views.predictors):
        role = own.fit.job.role
        role = MEAN._replace(name=str(k)) if role.kind == MEAN.kind else role
        rows = Query.of(replace(query.points.for_predictor(k), offsets=None)) if k else query
        sides[role] = Side(own.fit, own.design, rows, order)
    return {role: side for role, side in sides.items() if role.kind not in _CONSTANTS}


def _tested(role: Role, small: Side | None, large: Side | None) -> Added | None:
    """A model that lacks a predictor has a constant in its place."""
    either = small or large
    assert either is not None
    constant = Constant(either.fit, either.design, either.query, either.order)
    try:
        if large is not None:
            found = within(small or constant, large)
        elif within(constant, either) is None:
            return None
        else:
            raise NotNested("it has no terms")
    except NotNested as reason:
        if role.kind not in ("variance", "zero"):
            raise
        raise NotNested(f"in {role.kind}=, {reason}") from None
    df = large.fit.curve.df - (small.fit.curve.df if small else 1)
    return None if found is None else Added(found, df * (role.kind != MEAN.kind))


def added(small: dict[Role, Side], large: dict[Role, Side]) -> Added | None:
    """The clearest of the predictors' tests. They are dependent, so it has Bonferroni's p-value.

    A variance='local' is only allowed for, unless it is all that the larger model adds.
    """
    roles = list(dict.fromkeys([*large, *small]))
    jobs = [next(iter(sides.values())).fit.job for sides in (small, large)]
    implied = all(job.variance != "formula" and job.family.name != "lms" for job in jobs)
    aside = [role for role in roles if implied and role.kind == "variance"]
    each = (_tested(role, small.get(role), large.get(role)) for role in roles if role not in aside)
    if not (found := [own for own in each if own]):
        each = (_tested(role, None, large[role]) for role in aside if role not in small)
        found = [own for own in each if own]
    if not found:
        return None
    best = min((own.test for own in found), key=lambda test: (test.pvalue, -test.statistic))
    pvalue = min(len(found) * best.pvalue, 1.0)
    return Added(best._replace(pvalue=pvalue), sum(own.df for own in found))

"""Does a larger model add anything to a smaller one? The smaller is fitted within the larger.

What it lacks is of two sorts. Columns with flat priors get Wald's test. Smooth components and
repairs get the test of `res.terms`, given those columns. The two are independent if the smaller
model is right, so Fisher's rule combines them.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..arrays import Array, chunks, generalised_inverse, independent, scaled_inverse
from ..fitting.fit import Fit
from ..fitting.terms import GLOBALS
from ..frames.design import Design
from ..frames.reader import Query
from ..gam.layout import Component, components_of
from ..gam.mixture import Average
from ..gam.normal import NormalPosterior, NormalPrior, solve
from ..gam.significance import Sufficient, TestResult
from ..terms.flat import FOLLOWED
from ..terms.repairs import KIND_NAMES
from ..terms.smooth import Smooth
from ..terms.surface import Interaction, Surface

# The share of a column's variance that may lie outside the larger model, if that has no curve, and
# if it has one: splines follow log(x) or x ** 4 closely, but not exactly.
_EXACT, _CLOSE = 1e-9, 1e-3
_RIDGE = 1e-8  # on the smooth columns, some of which repeat others
_HELD = 1e-7  # the share of a column that others may leave, and still be said to make it
_SWEEPS = 3
_UNSEEN = 0.01  # a chi-squared so small that a start which is out by so much makes no difference


class NotNested(Exception):
    """Says why the larger model does not hold the smaller."""


class Meaning(NamedTuple):
    """What a component is a function of, in words that are the same in any formula."""

    covariates: frozenset[tuple[str, float | None]]  # with their periods
    factor: str | None
    by: str | None


@dataclass(frozen=True)
class Side:
    """One of the two models."""

    fit: Fit
    design: Design
    query: Query
    order: Array  # of its rows, so that they match the other's

    @property
    def sufficient(self) -> Sufficient:
        return self.fit.automatic.sufficient

    @cached_property
    def _smooths(self) -> dict[int, Smooth]:
        """As the formula has them, though unlike groups were fitted without their common curve."""
        smooth = {plan.label: plan.smooth is not False for plan in self.fit.job.plans}
        terms = enumerate(self.sufficient.terms)
        return {j: replace(t, smooth=smooth[t.label]) for j, t in terms if isinstance(t, Smooth)}

    def _meaning(self, term: Smooth, used: Iterable[int]) -> Meaning:
        design, domain = self.design, term.domain
        names = ["".join(design.names[j].split()) for j in domain.covariates]
        by = design.groups_of([plan.label for plan in self.fit.job.plans].index(term.label))
        return Meaning(
            frozenset((names[k], domain.axes[k].period) for k in used),
            None if domain.factor is None else design.factors[domain.factor].name,
            by.name if by is not None and domain.groups > 1 else None,
        )

    @cached_property
    def components(self) -> list[tuple[Meaning, Component]]:
        terms = [self._smooths.get(j, term) for j, term in enumerate(self.sufficient.terms)]
        found, every = [], components_of(terms)
        for j, term in self._smooths.items():
            own = [component for component in every if component.term == j]
            found += [(self._meaning(term, used), c) for used, c in zip(_reads(term, own), own)]
        return found

    @cached_property
    def repairs(self) -> dict[int, set[tuple[Meaning, str]]]:
        """For each smooth term, the kinds of repair that it may have, and along what."""
        found = {}
        for j, term in self._smooths.items():
            size = len(term.domain.axes)
            usual = {1: KIND_NAMES, 2: ("bump",)}.get(size, ())
            kinds = usual if term.repairs is None else term.repairs
            found[j] = {(self._meaning(term, range(size)), kind) for kind in kinds}
        return found

    @property
    def all_repairs(self) -> set[tuple[Meaning, str]]:
        return set().union(*self.repairs.values())

    @property
    def flat(self) -> Array:
        """The columns that have a flat prior, and the global terms that a spread follows."""
        terms, flat = self.sufficient.terms, np.asarray(self.sufficient.priors[-2].columns)
        followed = (c.columns for c in components_of(terms) if terms[c.term].label == FOLLOWED)
        return np.r_[(flat, *followed)]

    def degrees(self, columns: Array) -> float:
        """For a test of some flat columns: the least of their coefficients', as in `res.terms`."""
        automatic, found = self.fit.automatic, self.fit.coefficients.degrees
        slices = [automatic.posterior.slices[j] for j in automatic.blocks(GLOBALS)]
        own = np.flatnonzero(np.isin(np.r_[(np.zeros(0), *slices)], columns))
        others = automatic.curve.degrees if len(own) < len(columns) else np.inf
        return min(found[own - len(automatic.kept)].min(initial=others), 1e9)

    def read(self, used: Array, part: slice) -> tuple[Array, Array]:
        """At some rows: some of its terms' columns, and all that has no coefficient."""
        points, known = self.query.points.take(self.order[part]), self.fit.automatic.curve.known
        assert known is not None
        columns = np.hstack([term.columns(points) for term in self.sufficient.terms])
        return columns[:, used], known(points)[:, 0] + self.query.offset[self.order[part]]


class Constant(Side):
    """The same predictor without any of its terms."""

    @cached_property
    def _smooths(self) -> dict[int, Smooth]:
        return {}

    def read(self, used: Array, part: slice) -> tuple[Array, Array]:
        size = len(self.order[part])
        return np.ones((size, 1)), np.zeros(size)


def _reads(term: Smooth, components: list[Component]) -> list[tuple[int, ...]]:
    """The covariates of each of a term's components. The z of z:local(x) has one with none."""
    curves = sum(component.mixture.name != "level" for component in components)
    reads = [tuple(range(len(term.domain.axes)))] * curves
    if isinstance(term, Surface) and curves:
        parts = enumerate(term.parts)
        reads = [part.covariates if isinstance(part, Interaction) else (k,) for k, part in parts]
    return [()] * (len(components) - curves) + reads


def _check_curves(small: Side, large: Side) -> None:
    """A surface holds its covariates' curves, though it has no jumps or kinks."""
    terms, known = small.sufficient.terms, dict(large.components)
    for meaning, component in small.components:
        label, other = terms[component.term].label, known.get(meaning)
        if other is None:
            raise NotNested(f"it lacks the curve of {label}")
        if other.mixture.df != component.mixture.df:
            raise NotNested(f"{label} has another smoothness there")
    surfaces = {
        m for m, c in large.components if isinstance(large.sufficient.terms[c.term], Surface)
    }
    for j, kinds in small.repairs.items():
        if {meaning for meaning, _ in kinds - large.all_repairs} - surfaces:
            raise NotNested(f"it lacks the repairs of {terms[j].label}")
    if small.components and small.fit.job.start.label != large.fit.job.start.label:
        raise NotNested("their curves have different starts")
    shapes = {plan.label: plan.shape for plan in small.fit.job.plans}
    if any(plan.shape not in (None, shapes.get(plan.label)) for plan in large.fit.job.plans):
        raise NotNested("shape= restricts it")


def embedded(small: Side, large: Side) -> tuple[Array, Array]:
    """The larger model's coefficients that make each of the smaller's flat columns.

    Then those that make what the larger takes as known, such as an offset, less the smaller's.
    """
    _check_curves(small, large)
    used = np.r_[(large.flat, *(component.columns for _, component in large.components))]
    gram, equations = np.zeros(()), large.sufficient.equations
    for part in chunks(len(large.order), len(equations.moment)):
        (columns, known), (flat, given) = large.read(used, part), small.read(small.flat, part)
        both = np.c_[np.ones(len(known)), columns, flat, known - given]
        gram = gram + both.T @ both
    own, other = slice(1, len(used) + 1), slice(len(used) + 1, None)
    sizes, squares = gram.diagonal()[own] + 1e-300, gram.diagonal()[other]
    ridge = _RIDGE * sizes * (np.arange(len(used)) >= len(large.flat))
    coef = scaled_inverse(gram[own, own] + np.diag(ridge)) @ gram[own, other]
    left = squares - np.sum(coef * (2 * gram[own, other] - gram[own, own] @ coef), axis=0)
    varying = squares - gram[0, other] ** 2 / gram[0, 0]
    outside = left > (_CLOSE if large.components else _EXACT) * varying + 1e-10 * squares
    if outside[:-1].any():
        raise NotNested("it lacks a term or a start")
    weight = np.max(equations.gram.diagonal()[used] / sizes)  # of a row
    if outside[-1] and left[-1] * weight > _UNSEEN * large.sufficient.scale:
        raise NotNested("their offsets or starts differ")
    found = np.zeros((len(equations.moment), coef.shape[1]))
    found[used] = coef
    return found[:, :-1], found[:, -1]


def _shifted(sufficient: Sufficient, coef: Array) -> Sufficient:
    """With so much of the columns added to the response."""
    old = sufficient.equations
    moved = old.gram @ coef
    total = old.total + coef @ (2 * old.moment + moved)
    return replace(sufficient, equations=replace(old, moment=old.moment + moved, total=total))


@dataclass(frozen=True)
class Null:
    """The smaller model, in the columns and the equations of the larger."""

    sufficient: Sufficient
    flat: Array  # (coefficients, k)
    curves: list[NormalPrior]  # of the components that it shares
    repairs: NormalPrior

    @cached_property
    def posterior(self) -> NormalPosterior:
        weak = np.full(self.flat.shape[1], self.sufficient.weak)
        flat = NormalPrior(slice(0, len(self.flat)), self.flat, weak)
        return solve(self.sufficient.equations, [*self.curves, flat, self.repairs])

    def averaged(self, components: list[Component]) -> Null:
        """With these curves. The larger model's priors would not do: a new term may mimic one."""
        curves, equations = list[NormalPrior](), self.sufficient.equations
        for k, (_, own, mixture) in [*enumerate(components)] * _SWEEPS:
            others = replace(self, curves=curves[:k] + curves[k + 1 :])
            given = equations.given(others.posterior, own)
            given = (
                given
                if mixture.coding is None
                else replace(given, dispersion=self.sufficient.scale)
            )
            curves[k : k + 1] = [Average.of(mixture, own, given, self.sufficient.largest).seen]
        return replace(self, curves=curves)

    def lacks(self, columns: Array) -> Array:
        """Those of some flat columns that its own do not make."""
        both = np.c_[self.flat, np.eye(len(self.flat))[:, columns]]
        gram = both.T @ self.sufficient.equations.gram @ both
        return columns[independent(gram, self.flat.shape[1], _HELD)]

    def with_flat(self, columns: Array) -> Null:
        return replace(self, flat=np.c_[self.flat, np.eye(len(self.flat))[:, columns]])

    def wald(self, columns: Array, degrees: float) -> TestResult:
        moment = self.sufficient.equations.given(self.posterior, columns).moment
        variance, df = self.sufficient.moment_variance(self.posterior, columns), len(columns)
        statistic = float(moment @ generalised_inverse(variance) @ moment / self.sufficient.scale)
        return TestResult(statistic, df, float(fdtrc(df, degrees, statistic / df)))


def within(small: Side, large: Side) -> TestResult | None:
    """None if the larger model has nothing more."""
    flat, shift = embedded(small, large)
    sufficient = _shifted(large.sufficient, shift)
    known = dict(small.components)
    shared = [component for meaning, component in large.components if meaning in known]
    further = [component for meaning, component in large.components if meaning not in known]
    kinds = {j: {kind for _, kind in own & small.all_repairs} for j, own in large.repairs.items()}
    old = np.array([repair.kind in kinds[repair.term] for repair in sufficient.repairs], dtype=bool)
    null, tests = Null(sufficient, flat, [], sufficient.priors[-1].take(old)), []
    null = null.with_flat(added := null.lacks(large.flat)).averaged(shared)
    if len(added):
        tests.append(replace(null, flat=flat).wald(added, large.degrees(added)))
    new = [component for component in further if len(null.lacks(np.r_[component.columns]))]
    if new or (not further and large.all_repairs - small.all_repairs):
        n = sufficient.equations.n + len(large.flat) - null.flat.shape[1]
        found = list(compress(sufficient.repairs, ~old))
        tests.append(sufficient.against(null.posterior, n, new, found))
    if not tests:
        return None
    statistics, dfs, pvalues = zip(*tests)
    combined = chdtrc(2 * len(tests), -2 * np.log(np.maximum(pvalues, 1e-300)).sum())
    return TestResult(sum(statistics), sum(dfs), float(combined))

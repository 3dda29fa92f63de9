"""Where a fit stands, and the moves that take it further. Each gives a new state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..batches import Sum
from ..families.base import Likelihood
from ..progress import track
from ..terms.base import Recipe
from ..terms.smooth import Smooth
from .averaging import Average, Penalty, Solved, average, given_others, solve_jointly, without
from .equations import Equations, Repair
from .layout import Layout, Normal
from .predictor import Inside, Predictor
from .problem import Posed, Problem
from .visits import Linearised
from .working import Integrated

_QUICK_UPDATES = 4


@dataclass(frozen=True)
class State:
    posed: Posed
    recipes: list[list[Recipe]]
    averages: tuple[Average | None, ...]  # None for a term that has not been fitted yet
    repairs: tuple[Repair, ...] = ()
    imposed: dict[int, Penalty] = field(default_factory=dict)  # by term, in place of its average

    @classmethod
    def of(cls, problem: Problem) -> State:
        posed = Posed.of(problem, 1)
        recipes = problem.layout.recipes(posed.bare.normal.gram)
        return cls(posed, recipes, (None,) * len(recipes))

    @property
    def problem(self) -> Problem:
        return self.posed.problem

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def equations(self) -> Equations:
        return self.posed.equations

    @property
    def integrated(self) -> Integrated | None:
        return self.posed.integrated

    @property
    def rows(self) -> Linearised:
        """All of them if they are one batch, and otherwise a sample."""
        return self.posed.rows

    @cached_property
    def normal(self) -> Normal:
        return self.equations.extended(self.repairs)

    def _penalty(self, j: int, seen: bool) -> Penalty:
        recipe, found = self.recipes[j][0], self.averages[j]
        if j in self.imposed:
            return self.imposed[j]
        if found is None:
            return Penalty.flat(recipe.transform[:, ~recipe.held], self.normal.weak)
        return found.seen if seen else found.penalty

    def penalties(self, seen: bool = False) -> list[Penalty]:
        """Of the terms and then the repairs; if `seen`, only as far as the data can tell."""
        terms = [self._penalty(j, seen) for j in range(len(self.recipes))]
        return [*terms, *(repair.penalty for repair in self.repairs)]

    @cached_property
    def solved(self) -> Solved:
        return solve_jointly(self.normal, self.penalties())

    @property
    def df(self) -> float:
        return self.solved.df + sum(repair.placing for repair in self.repairs)

    @property
    def scale(self) -> float:
        return self.normal.scale(self.solved.rss, self.df)

    @cached_property
    def effects(self) -> Array:
        """The random effects' posterior mean."""
        coupling = self.equations.tables.coupling
        assert self.integrated is not None and coupling is not None
        taken = sum(part @ values for part, values in zip(coupling.by_term, self.cells))
        return self.integrated.root.T @ (coupling.pull - taken)

    @cached_property
    def effects_df(self) -> float:
        """Their degrees of freedom, less what they share with the terms."""
        if self.integrated is None:
            return 0.0
        bare, tables, root, _ = self.integrated
        shared = np.sum(
            self.solved.root
            * ((bare.extended(self.repairs).gram - self.normal.gram) @ self.solved.root)
        )
        own = float((root @ tables.inner).multiply(root).sum())
        return max(own - min(shared, self.solved.df), 0.0)

    @cached_property
    def cells(self) -> list[Array]:
        """Each term at its cells, with its repairs."""
        coef, layout = self.solved.coef, self.layout
        cells = [laid.basis.times(coef[own]) for laid, own in zip(layout.laid, layout.slices)]
        for repair, size in zip(self.repairs, coef[layout.size :]):
            cells[repair.track.term] += size * self.equations.values(repair)
        return cells

    @cached_property
    def fitted(self) -> Predictor:
        problem, coef, inside = self.problem, self.solved.coef, {}
        for j, (laid, own) in enumerate(zip(self.layout.laid, self.layout.slices)):
            if problem.inside_bins and laid.cells.spread is not None:
                assert isinstance(laid.term, Smooth)
                function = partial(laid.term.combined, coef=coef[own])
                inside[j] = Inside.of(function, laid.basis.times(coef[own]), laid.cells)
        for repair, size in zip(self.repairs, coef[self.layout.size :]):
            if (j := repair.track.term) in inside:
                inside[j] = inside[j].plus(self.equations.inside(repair), size)
        effects = None if problem.effects is None else problem.effects.columns @ self.effects
        return Predictor(dict(enumerate(self.cells)), inside, effects)

    @cached_property
    def eta(self) -> Array:
        """The whole linear predictor at `rows`."""
        return self.rows.predictor(self.fitted)

    def visit(self, function: Callable[[Likelihood, Array], Sum]) -> Sum:
        """Add up a function of the likelihood and the linear predictor over all the rows."""
        return self.posed.visit(self.fitted, function)

    def alone(self, j: int, penalties: Sequence[Penalty]) -> tuple[Normal, Solved]:
        """Term j's equations with the others integrated out, and the others' fit without it."""
        others = solve_jointly(self.normal, without(penalties, j))
        return given_others(self.normal, others, self.layout.slices[j]), others

    def averaged(self, quick: bool = False) -> State:
        """Average each term's candidates given the others; if `quick`, its first and simplest."""
        penalties, averages = self.penalties(seen=True), list(self.averages)
        for j in track(range(len(averages)), "Terms"):
            recipes, optional = self.recipes[j], self.layout.terms[j].optional
            if not optional and len(recipes) == 1 and not recipes[0].held.any():
                continue
            if quick and len(recipes) > 1:  # on few rows the first may interpolate
                recipes = [recipes[0], min(recipes[1:], key=lambda r: r.transform.shape[1])]
            updates = {"updates": _QUICK_UPDATES} if quick else {}
            found = average(recipes, self.alone(j, penalties)[0], optional and not quick, **updates)
            averages[j], penalties[j] = found, found.seen
        return replace(self, averages=tuple(averages))

    @cached_property
    def meat(self) -> Array | None:
        """The variance of the score, if the weights are not one over the rows' variances."""
        precision, ratio = self.problem.precision, self.problem.ratio
        if precision is None or ratio is None:
            return None
        return self.changed(precision=precision.times(ratio)).normal.gram

    def changed(self, **changes: Any) -> State:
        """The same priors, for a changed problem or an approximation about another predictor."""
        problem = replace(self.problem, **changes)
        return replace(self, posed=Posed.of(problem, self.df + self.effects_df))

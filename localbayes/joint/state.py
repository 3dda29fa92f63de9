"""Where a fit stands, and the moves that take it further. Each gives a new state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, constant
from ..families.base import Likelihood
from ..progress import track
from ..terms.base import Recipe
from .averaging import Average, Penalty, Solved, average, given_others, solve_jointly, without
from .effects import Effects
from .equations import Equations, Repair
from .layout import Layout, Normal
from .serial import Serial
from .working import Integrated, Linearised, coupled, equations_of

_QUICK_UPDATES = 4
_TRUST = 0.9  # the share of a step's promised gain that the true likelihood may take back


@dataclass(frozen=True)
class Problem:
    """What makes the least squares problem at a given linear predictor."""

    likelihood: Likelihood
    layout: Layout
    known: Array  # the offset, plus the start or a level
    precision: Array
    serial: Serial | None = None
    effects: Effects | None = None
    ratio: Array | None = None  # each row's variance over what its weight implies, if they differ
    dispersion: float | None = None  # if it is to be held fixed

    def equations(self, rows: Linearised) -> tuple[Equations, Integrated | None]:
        bare = equations_of(self.layout, self.likelihood, self.known, rows, self.serial)
        return coupled(bare, self.likelihood, self.known, rows, self.effects)


@dataclass(frozen=True)
class State:
    problem: Problem
    rows: Linearised
    equations: Equations
    integrated: Integrated | None
    recipes: list[list[Recipe]]
    averages: tuple[Average | None, ...]  # None for a term that has not been fitted yet
    repairs: tuple[Repair, ...] = ()
    imposed: dict[int, Penalty] = field(default_factory=dict)  # by term, in place of its average

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        layout: Layout,
        known: Array,
        serial: Serial | None = None,
        effects: Effects | None = None,
    ) -> State:
        precision = constant(1.0, len(known))
        problem = Problem(likelihood.updated(known, 1), layout, known, precision, serial, effects)
        rows = Linearised.of(problem.likelihood, known, known, 1, precision)
        equations, integrated = problem.equations(rows)
        recipes = layout.recipes((integrated.bare if integrated else equations).normal.gram)
        return cls(problem, rows, equations, integrated, recipes, (None,) * len(recipes))

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def count(self) -> Array:
        return self.problem.likelihood.rows.count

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
        cells = [laid.times(coef[own]) for laid, own in zip(layout.laid, layout.slices)]
        for repair, size in zip(self.repairs, coef[layout.size :]):
            cells[repair.track.term] += size * self.equations.values(repair)
        return cells

    @cached_property
    def fitted(self) -> Array:
        """At the rows, less the known part."""
        effects = self.problem.effects
        total = np.zeros(len(self.rows.z)) if effects is None else effects.columns @ self.effects
        for rows, values in zip(self.layout.maps, self.cells):
            total += rows.spread(values)
        return total

    @property
    def eta(self) -> Array:
        return self.problem.known + self.fitted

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

    def posed(self, eta: Array | None = None, **changes: object) -> State:
        """The same priors, for a changed problem or a new approximation about `eta`."""
        problem = replace(self.problem, **changes)  # type: ignore[arg-type]
        eta = problem.known + self.rows.eta if eta is None else eta
        df = self.df + self.effects_df
        rows = Linearised.of(problem.likelihood, problem.known, eta, df, problem.precision)
        rows = replace(rows, dispersion=problem.dispersion or rows.dispersion)
        equations, integrated = problem.equations(rows)
        return replace(self, problem=problem, rows=rows, equations=equations, integrated=integrated)

    @property
    def movement(self) -> float:
        """The squared length of Newton's step, in standard errors for each degree of freedom."""
        return float(self.rows.weight @ (self.fitted - self.rows.eta) ** 2) / (
            max(self.df, 1) * self.scale
        )

    def safe_step(self) -> Array:
        """The linear predictor, as far along Newton's step as the penalised likelihood rises.

        The step minimises the quadratic approximation plus a convex penalty. So a share a of it
        gains at least (2a - a^2) times its weighted square there, whatever the penalty is, and
        is safe if the true loss exceeds its approximation by less than that.
        """
        rows, likelihood = self.rows, self.problem.likelihood
        eta, step, share = self.problem.known + rows.eta, self.fitted - rows.eta, 1.0
        weighted = rows.weight * step
        slope, square, loss = weighted @ (rows.z - rows.eta), weighted @ step, likelihood.loss(eta)
        while share > 1e-6:
            with np.errstate(over="ignore", invalid="ignore"):
                excess = (
                    likelihood.loss(eta + share * step)
                    - loss
                    + share * (2 * slope - share * square)
                )
            if excess <= _TRUST * share * (2 - share) * square + 1e-11 * abs(loss):
                break
            share /= 2
        return eta + share * step

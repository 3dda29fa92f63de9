"""The posterior as arrays: a normal distribution, and the doubts that are not normal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from ..arrays import Array, square_root
from ..terms.base import Term
from ..terms.bases import Matrix
from ..terms.random import Grouping
from ..terms.repairs import Repair, coordinates
from .correlations import over_correlations
from .layout import slices_of
from .normal import compact, solve
from .sandwich import Meat
from .serial import Correlation
from .sets import LEAST, total_score, without
from .solution import Solution

_NO_WEIGHT = 0.02  # taken off each set of repairs, so that one leaves the average without a jump
_CERTAIN = 0.999


class Alternatives(NamedTuple):
    """Exactly one of these is true: one set of repairs, or one window of a repair in one set."""

    weight: Array  # (a,) their probabilities
    apart: Array  # (a, coefficients) how each moves the coefficients from their mean
    repair: int | None = None  # if given, the first alternatives each add a window of this repair
    given: int | None = None  # the set of repairs in which they arise


class RandomPart(NamedTuple):
    """The effects are normal round `mean`, less `slope` times the coefficients' error."""

    groupings: tuple[Grouping, ...]
    mean: Array  # (q,)
    slope: Array  # (q, coefficients)
    root: Matrix  # root.T @ root is that normal's covariance
    factors: list[Array]  # times its transpose, each is the covariance of one level's effects
    logdet: float  # of the covariance that they give the rows, over that of the errors
    squares: float  # of the effects, once they are made independent and like the errors

    @property
    def by_level(self) -> list[Array]:
        """For each grouping, (levels, width) the means of its effects as they are written."""
        ends = np.cumsum([g.levels * g.width for g in self.groupings])
        each = zip(self.groupings, np.split(self.mean, ends[:-1]))
        return [own.reshape(g.levels, -1) @ g.standardising.T for g, own in each]


class Weights(NamedTuple):
    """The posterior of one component's mixture."""

    term: int
    component: str
    shapes: list[str]
    weight: Array  # of each shape; what is left over is the probability of absence
    df: Array
    bends: float  # the mean square, under the posterior, of the prior of all that is not a line
    slope: float  # and of that prior's slope, per range


@dataclass(frozen=True)
class Posterior:
    """The coefficients are those of the terms, then one for each repair of each set."""

    terms: tuple[Term, ...]
    repairs: tuple[Repair, ...]
    coef: Array
    root: Array  # root @ root.T is the normal part's covariance
    alternatives: list[Alternatives]  # the sets of repairs come first
    random: RandomPart | None
    weights: list[Weights]
    df: Array  # of each term, with its repairs
    effects_df: float
    scale: float
    correlation: Correlation  # of any serial errors, at its mean
    noisy: float  # the probability that they have independent noise on top

    @property
    def phi(self) -> float:
        return self.correlation.phi

    @cached_property
    def slices(self) -> list[slice]:
        return slices_of(self.terms)

    def _loadings(self, own: slice | Array) -> Array:
        spread = (one.apart[:, own].T * np.sqrt(one.weight) for one in self.alternatives)
        return np.hstack([self.root[own], *spread])

    @property
    def loadings(self) -> Array:
        """(coefficients, errors) on what `noise` draws."""
        return self._loadings(slice(None))

    def covariance(self, own: slice | Array) -> Array:
        return (root := self._loadings(own)) @ root.T

    def noise(self, size: int, rng: np.random.Generator) -> Array:
        """(size, loadings) draws whose second moments are those of white noise."""
        draws, sets = [rng.standard_normal((size, self.root.shape[1]))], np.zeros(size)
        for weight, _, _, given in self.alternatives:
            chosen = np.searchsorted(np.cumsum(weight), rng.uniform(size=size) * weight.sum())
            sets, chosen = (
                (chosen, chosen) if given is None else (sets, np.where(sets == given, chosen, -1))
            )
            draws.append((chosen[:, None] == np.arange(len(weight))) / np.sqrt(weight + 1e-300))
        return np.hstack(draws)


def _root(solution: Solution, excess: Array | None) -> Array:
    """Within and among each component's alternatives. `excess` is the meat less the bread."""
    equations, seen = solution.equations, solution.priors()
    root = solve(equations, solution.priors(seen=False)).root
    if excess is not None:
        root = root @ square_root(np.eye(root.shape[1]) + root.T @ excess @ root)
    parts = [root * np.sqrt(solution.scale)]
    for k, found in enumerate(solution.averages):
        assert found is not None
        others, spread = solve(equations, seen[:k] + seen[k + 1 :]).root, found.spread()
        parts.append(-others @ (others.T @ (equations.gram[:, found.columns] @ spread)))
        parts[-1][found.columns] += spread
    return compact(np.hstack(parts))


def _over_phi(nodes: list[tuple[float, Solution]], excess: Array | None) -> tuple[Array, Array]:
    """The coefficients' mean and root, for one set of repairs that all exist."""
    coef = np.sum([weight * node.posterior.coef for weight, node in nodes], axis=0)
    each = (
        np.sqrt(w) * np.c_[_root(node, excess), node.posterior.coef - coef] for w, node in nodes
    )
    return coef, compact(np.hstack(list(each)))


def _among_windows(solution: Solution, k: int) -> Array:
    """(windows, coefficients) how they move if one window takes the place of repair k's column."""
    model, repair, place = solution.model, solution.repairs[k], solution.layout.size + k
    j, tables, sites = repair.term, model.tables, solution.layout.cells[repair.term].sites
    assert sites is not None
    near = repair.windows.touched(coordinates(repair.domain, sites))
    windows = np.zeros((len(sites), len(repair.size)))
    windows[near] = repair.each_window(sites.take(near)).T * repair.size
    terms = [tables.times(other, j, windows).T for other in range(len(model.layout.terms))]
    others = [model.column(other).cells[j] @ windows for other in solution.repairs]
    cross, root = np.column_stack([model.layout.after(terms), *others]), solution.posterior.root
    unit = root[place] / np.linalg.norm(root[place])
    root = root - np.outer(root @ unit, unit)  # with this repair's coefficient held
    moved = -((cross - solution.equations.gram[place]) @ root) @ root.T
    moved[:, place] = -1
    return moved


class _Set(NamedTuple):
    """The posterior given one set of repairs, of which each may still be absent."""

    coef: Array
    root: Array
    alternatives: list[Alternatives]
    df: Array  # by term
    solution: Solution  # at the mean of phi
    noisy: float


def _df(solution: Solution) -> Array:
    """Of each term, with its repairs."""
    layout, fit, (flat, factor, weak) = solution.layout, solution.posterior, solution.model.flat
    variances, ends = np.einsum("ij,ij->i", fit.root, fit.root), [own.stop for own in layout.slices]
    owners = np.searchsorted(ends, np.arange(layout.size), "right")
    standard = solve_triangular(factor, fit.root[flat])
    df = np.bincount(owners[flat], 1 - weak * np.einsum("ij,ij->i", standard, standard), len(ends))
    df = df + [solution.component_df(j).sum() for j in range(len(ends))]
    for repair, variance in zip(solution.repairs, variances[layout.size :]):
        df[repair.term] += repair.placing + 1 - repair.precision * variance
    return df


def _one_set(solution: Solution, meat: Meat | None) -> _Set:
    solution, nodes = over_correlations(solution)
    excess = None if meat is None else meat(solution) - solution.equations.gram
    (coef, root), df = _over_phi(nodes, excess), _df(solution)
    mean, spent, alternatives, roots, odds = coef.copy(), df.copy(), [], [root], [1.0]
    for k, repair in enumerate(solution.repairs):
        # Faded in from `LEAST`, so that the fit does not jump as a repair appears.
        present, change = (repair.probability - LEAST) / (1 - LEAST), 0 * coef
        if present < _CERTAIN:
            fewer, place = without(solution, repair), solution.layout.size + k
            own = None if excess is None else np.delete(np.delete(excess, place, 0), place, 1)
            roots.append(np.insert(_root(fewer, own), place, 0, axis=0))
            odds.append((1 - present) / present)
            change = np.insert(fewer.posterior.coef, place, 0) - coef
            mean, spent = mean + (1 - present) * change, spent + (1 - present) * (_df(fewer) - df)
        apart = np.vstack([_among_windows(solution, k), change]) - (1 - present) * change
        alternatives.append(Alternatives(np.r_[present * repair.weight, 1 - present], apart, k))
    root = compact(np.hstack([np.sqrt(w / sum(odds)) * own for w, own in zip(odds, roots)]))
    noisy = sum(w for w, node in nodes if node.model.serial and node.model.serial.correlation.rough)
    return _Set(mean, root, alternatives, spent, solution, noisy)


def _weights(solution: Solution) -> list[Weights]:
    found = []
    for (j, _, mixture), average in zip(solution.layout.components, solution.averages):
        assert average is not None
        shapes = [mixture.shapes[k] for k in average.tried]
        names, slopes = zip(*((shape.name, shape.slope) for shape in shapes))
        sizes, slope = average.weight @ (solution.sigma * average.amplitudes) ** 2, np.array(slopes)
        moments = float(sizes @ (slope > 0)), float(sizes @ slope**2)
        found.append(
            Weights(j, mixture.name, list(names), average.weight.sum(1), average.df, *moments)
        )
    return found


def _random_part(best: Solution, repairs: Sequence[Repair], coef: Array) -> RandomPart | None:
    model, sd = best.model, np.sqrt(best.scale)
    effects, coupling, root = model.effects, model.tables.coupling, model.effects_root
    if effects is None or coupling is None:
        return None
    slope = root.T @ model.with_effect_columns(repairs, coupling.by_term)
    factors = [g.standardising @ f * sd for g, f in zip(effects.groupings, effects.factors)]
    mean = root.T @ coupling.pull - slope @ coef
    pull = model.rows.inverse_covariance(model.serial).times(model.rows.residual(best.fitted))
    squares = float(np.sum(best.fitted.rest * pull))
    given = effects.groupings, mean, slope, root * sd, factors
    return RandomPart(*given, model.effects_logdet, squares)


def posterior_of(solutions: Sequence[Solution], meat: Meat | None) -> tuple[Posterior, Solution]:
    """The average of some solutions, the best first, which differ in their repairs.

    Given a `meat`, the covariance is a sandwich. With the
    posterior comes the best solution at the mean of phi, for tests and coefficients.
    """
    weight = np.maximum(softmax([total_score(one) for one in solutions]) - _NO_WEIGHT, 0)
    solutions = [one for one, own in zip(solutions, weight) if own]
    weight, size = weight[weight > 0] / weight.sum(), solutions[0].layout.size
    repairs = tuple(
        replace(repair, probability=share * repair.probability)
        for share, one in zip(weight.tolist(), solutions)
        for repair in one.repairs
    )
    ends = np.cumsum([0, *(len(one.repairs) for one in solutions)])
    sets, picks = [_one_set(one, meat) for one in solutions], np.eye(size + len(repairs))
    places = [picks[np.r_[:size, size + a : size + b]] for a, b in zip(ends, ends[1:])]
    means = np.array([one.coef @ place for one, place in zip(sets, places)])
    coef = weight @ means
    alternatives = [Alternatives(weight, means - coef)] + [
        Alternatives(weight[e] * own.weight, own.apart @ places[e], int(ends[e]) + k, e)
        for e, one in enumerate(sets)
        for k, own in enumerate(one.alternatives)
    ]
    roots = [np.sqrt(w) * place.T @ one.root for w, one, place in zip(weight, sets, places)]
    solutions = [one.solution for one in sets]
    best, serials = solutions[0], (one.model.serial for one in solutions)
    correlations = [Correlation() if serial is None else serial.correlation for serial in serials]
    posterior = Posterior(
        terms=best.layout.terms,
        repairs=repairs,
        coef=coef,
        root=compact(np.hstack(roots)),
        alternatives=alternatives,
        random=_random_part(best, repairs, coef),
        weights=_weights(best),
        df=weight @ [one.df for one in sets],
        effects_df=best.effects_df,
        scale=float(weight @ [one.noise for one in solutions]),
        correlation=Correlation(*(weight @ correlations).tolist()),
        noisy=float(weight @ [one.noisy for one in sets]),
    )
    return posterior, best

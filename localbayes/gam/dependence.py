"""How the rows depend on each other, by the score: the random effects' variances, and phi."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ..arrays import Array, log_sum, whitening
from .solution import Solution

_SPACING = 1.5  # of the values of arcsin(phi) that are tried, in its standard errors
_SCAN = (0.0, 0.3, 0.6, 0.8, 0.93)  # where the first search looks, since there may be two modes
_FLATTEST = 0.1  # the least curvature of the score, for each step squared
_UNLIKELY = 4.0  # below the best score: a value of phi that adds nothing to the average


def with_variances(solution: Solution) -> Solution:
    """The random effects' variances at the greatest score, given the terms' priors.

    That is restricted maximum likelihood, within the bound on all amplitudes. A Cox model's
    baseline hazard is taken as known for it.
    """
    model, priors = solution.model, solution.priors()
    if model.effects is None:
        return solution
    equations, tables = model.uncoupled.extended(solution.repairs), model.effect_tables
    picks = np.eye(len(equations.moment))
    transform = np.hstack([picks[:, prior.columns] @ prior.transform for prior in priors])
    system = transform.T @ equations.gram @ transform
    system += np.diag(np.concatenate([prior.precision for prior in priors]))
    cross = model.with_effect_columns(solution.repairs, tables.by_term) @ transform
    moment = equations.moment @ transform

    def deviance(absorbed: Array) -> float:
        root = whitening(system - absorbed[:-1, :-1])
        explained = absorbed[-1, -1] + np.sum(((moment - absorbed[-1, :-1]) @ root) ** 2)
        return float(-2 * (equations.gain(explained) + np.log(root.diagonal()).sum()))

    effects = model.effects.tuned(
        tables.inner,
        np.c_[cross, tables.score],
        deviance,
        information=model.sums.weight / model.sums.n,
        largest=solution.largest,
    )
    return replace(solution, model=model.with_effects(effects))


class _Lattice:
    """Solutions at even steps of arcsin(phi), on which scale its standard error is constant."""

    def __init__(self, solution: Solution) -> None:
        serial = solution.model.serial
        assert serial is not None
        self.solution, self.found = (
            replace(solution, phi_charge=0.0),
            dict[int, Solution](),
        )
        self.highest = int(max(np.pi / 2 * np.sqrt(len(serial.steps)) / _SPACING, 6))
        self.lowest, self.step = -self.highest * serial.whole, np.pi / 2 / (self.highest + 0.5)

    def node(self, phi: float) -> int:
        return int(np.clip(np.round(np.arcsin(phi) / self.step), self.lowest, self.highest))

    def at(self, phi: float) -> Solution:
        return replace(self.solution, model=self.solution.model.with_phi(phi)).swept()

    def __call__(self, node: int) -> float:
        """The score, with phi uniform over the values that it may have."""
        if not self.lowest <= node <= self.highest:
            return -np.inf
        phi = float(np.sin(node * self.step))
        if node not in self.found:
            self.found[node] = self.at(phi)
            self.solution.model.variants[phi] = self.found[node].model
        return self.found[node].score + float(np.log(np.cos(node * self.step) * self.step))

    def climb(self, node: int, stride: int) -> int:
        """To a local maximum, with strides that grow on the way up and shrink near the top."""
        while stride:
            best = max((node, node - stride, node + stride), key=self)
            node, stride = best, stride // 2 if best == node else 2 * stride
        return node


def with_correlation(solution: Solution, scan: bool = False) -> Solution:
    """At the best phi, with every component averaged anew at each value that is tried.

    The score is integrated over phi by Laplace's method. The search begins at the present value
    or, if told to `scan`, at the best of several.
    """
    if (serial := solution.model.serial) is None:
        return solution
    lattice = _Lattice(solution)
    first = max(map(lattice.node, (serial.phi, *_SCAN * scan)), key=lattice)
    best = lattice.climb(first, max(scan * lattice.highest // 12, 1))
    below, top, above = (lattice(best + k) for k in (-1, 0, 1))
    total = float(log_sum(np.array([below, top, above])))
    if np.isfinite(below + above):
        bend = max(2 * top - below - above, _FLATTEST)
        total = top + (above - below) ** 2 / 8 / bend + np.log(2 * np.pi / bend) / 2
    return replace(lattice.found[best], phi_charge=total - lattice.found[best].score)


def over_correlations(solution: Solution) -> tuple[Solution, list[tuple[float, Solution]]]:
    """The solution at phi's posterior mean; and those at its likely values, with their weights."""
    if (serial := solution.model.serial) is None:
        return solution, [(1.0, solution)]
    lattice = _Lattice(solution)
    nodes = [best := lattice.climb(lattice.node(serial.phi), 1)]
    for side in (-1, 1):
        node = best + side
        while lattice(node) > lattice(best) - _UNLIKELY:
            nodes.append(node)
            node += side
    weight = softmax([lattice(node) for node in nodes])
    middle = lattice.at(float(weight @ np.sin(np.array(nodes) * lattice.step)))
    return middle, [(float(own), lattice.found[node]) for own, node in zip(weight, nodes)]

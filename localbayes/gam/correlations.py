"""The serial errors' correlation under the score: its prior, its best value, and the average.

Its values lie on a lattice. At each node that is tried, every component is averaged anew, since a
curve and a large phi can explain the same rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, softmax

from ..arrays import Array, log_sum
from ..terms.priors import PRIOR
from .serial import Correlation, Timeline
from .solution import Solution

_SPACING = 1.5  # of the lattice, in standard errors
_SCAN = (0.0, 0.3, 0.6, 0.8, 0.93)  # where the first search looks, since there may be two modes
_ROUGH = (-9.0, 3.5)  # the ends of the log odds of `Correlation.rough`
_FLATTEST = 0.1  # the least curvature of the score, for each step squared
_UNLIKELY = 4.0  # below the best score: a node that adds nothing to the average


class Node(NamedTuple):
    """Steps on the scales of arcsin, arcsin and logit, where standard errors are about constant."""

    phi: float
    second: float
    rough: float
    noisy: bool  # if not, `rough` is 0 and means nothing

    def with_values(self, axes: Iterable[int], values: Iterable[float]) -> Node:
        return self._replace(**{self._fields[k]: value for k, value in zip(axes, values)})  # type: ignore[arg-type]

    def beside(self, axis: int, stride: int) -> list[Node]:
        return [self.with_values([axis], [self[axis] + k]) for k in (-stride, stride)]


def log_prior(correlation: Correlation, times: Timeline, has_curves: bool) -> float:
    """Beside that of a uniform prior. What lasts for much of a lone series is the curve's."""
    stretches = len(times.gaps) / correlation.memory + len(times.clock) - len(times.gaps)
    return -has_curves * PRIOR.stretches / stretches


class _Lattice:
    def __init__(self, solution: Solution) -> None:
        serial = solution.model.serial
        assert serial is not None
        self.solution, self.times = replace(solution, phi_charge=0.0), serial.times
        self.found, pairs = dict[Node, Solution](), len(serial.times.gaps)
        self.highest = int(max(np.pi / 2 * np.sqrt(pairs) / _SPACING, 6))
        self.step = np.pi / 2 / (self.highest + 0.5)
        self.rough_step = _SPACING * min(np.sqrt(8 / min(pairs, serial.times.repeats + 1)), 1)
        # Many rows at each time can show that the noise is nearly all.
        self.ends = np.add(_ROUGH, [0, 2 * np.log(serial.times.copies.mean())])
        most, ends = self.highest + 0.45, tuple(self.ends / self.rough_step)
        self.bounds = [(-most * serial.times.whole, most), (-most, most), ends]

    def node(self, correlation: Correlation) -> Node:
        most, (phi, second, rough) = self.highest, correlation
        a, b = np.clip(np.round(np.arcsin([phi, second]) / self.step), -most, most).tolist()
        steps = int(np.clip(logit(rough), *self.ends) / self.rough_step) if rough else 0
        return Node(a, b, steps, rough > 0)

    def correlation(self, node: Node) -> Correlation:
        phi, second = np.sin(self.step * np.array(node[:2])).tolist()
        return Correlation(phi, second, node.noisy * float(expit(node.rough * self.rough_step)))

    def at(self, correlation: Correlation) -> Solution:
        model = self.solution.model.with_correlation(correlation)
        return replace(self.solution, model=model).swept()

    def _allowed(self, node: Node) -> bool:
        inside = all(low <= value <= high for value, (low, high) in zip(node, self.bounds))
        return inside and (node.noisy or not self.times.repeats)

    def __call__(self, node: Node) -> float:
        """The score, with the prior probability of the node's cell."""
        if not self._allowed(node):
            return -np.inf
        correlation = self.correlation(node)
        if node not in self.found:
            self.found[node] = self.at(correlation)
            self.solution.model.variants[correlation] = self.found[node].model
        mass = np.prod(np.cos(self.step * np.array(node[: self.times.order])) * self.step)
        noisy = PRIOR.noise * correlation.rough * (1 - correlation.rough) * self.rough_step
        mass *= noisy if node.noisy else 1 - PRIOR.noise
        lasting = log_prior(correlation, self.times, bool(self.solution.layout.smooths))
        return self.found[node].score + float(np.log(mass)) + lasting

    def axes(self, node: Node) -> list[int]:
        return [*range(self.times.order)] + [2] * node.noisy

    def around(self, node: Node, stride: int = 1) -> Iterator[Node]:
        """Its neighbours. One of the nearest has noise if it has none, and none if it has."""
        for axis in self.axes(node):
            yield from node.beside(axis, stride)
        if stride == 1:
            yield node._replace(rough=0, noisy=not node.noisy)

    def climb(self, node: Node, stride: int) -> Node:
        """To a local maximum, with strides that grow on the way up and shrink near the top."""
        while stride:
            best = max((node, *self.around(node, stride)), key=self)
            node, stride = best, stride // 2 if best == node else 2 * stride
        return node

    def integral(self, best: Node) -> float:
        """Of the score round a maximum, by Laplace's method along each axis."""
        total = top = self(best)
        for axis in self.axes(best):
            below, above = (self(node) - top for node in best.beside(axis, 1))
            if np.isinf(below + above):
                total += float(log_sum(np.array([below, 0, above])))
            else:
                bend = max(-below - above, _FLATTEST)
                total += (above - below) ** 2 / 8 / bend + np.log(2 * np.pi / bend) / 2
        return total

    def likely(self, best: Node) -> list[Node]:
        """The nodes round the best that are not far below it."""
        nodes = [best]
        for node in nodes:
            near = (own for own in self.around(node) if own not in nodes)
            nodes += [own for own in near if self(own) > self(best) - _UNLIKELY]
        return nodes

    def mode(self, best: Node) -> Solution:
        """At the greatest restricted likelihood near a node, on or off the lattice."""
        axes = self.axes(best)

        def at(values: Array) -> Solution:
            return self.at(self.correlation(best.with_values(axes, values.tolist())))

        found = minimize(
            lambda values: -at(values).score,
            [best[k] for k in axes],
            method="L-BFGS-B",
            bounds=[self.bounds[k] for k in axes],
            options={"eps": 1e-5},
        )
        return at(found.x)


def with_correlation(solution: Solution, scan: bool = False) -> Solution:
    """At the best node, and with the score integrated over them all.

    The search begins at the present correlation or, if told to `scan`, at the best of several.
    """
    if (serial := solution.model.serial) is None:
        return solution
    lattice, others = _Lattice(solution), _SCAN * scan
    rough = 0.5 * bool(serial.times.repeats)
    starts = serial.correlation, *(Correlation(phi, rough=rough) for phi in others)
    first = max(map(lattice.node, starts), key=lattice)
    best = lattice.climb(first, max(scan * lattice.highest // 12, 1))
    total = lattice.integral(best)
    return replace(lattice.found[best], phi_charge=total - lattice.found[best].score)


def over_correlations(solution: Solution) -> tuple[Solution, list[tuple[float, Solution]]]:
    """The solution at the posterior mean; and those at the likely nodes, with their weights.

    A model without curves is the classical one, and has its correlation at the mode.
    """
    if (serial := solution.model.serial) is None:
        return solution, [(1.0, solution)]
    lattice = _Lattice(solution)
    best = lattice.climb(lattice.node(serial.correlation), 1)
    if not solution.layout.smooths:
        return (mode := lattice.mode(best)), [(1.0, mode)]
    nodes = lattice.likely(best)
    weight = softmax([lattice(node) for node in nodes])
    mean = Correlation(*(weight @ [lattice.correlation(node) for node in nodes]).tolist())
    return lattice.at(mean), [(float(w), lattice.found[node]) for w, node in zip(weight, nodes)]

"""Estimating how rows depend on each other, by the restricted likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

from ..arrays import Array, log_sum, softmin, whitening
from ..terms.bases import dense
from ..terms.smooth import Smooth
from .averaging import Penalty, solve_jointly
from .state import State
from .strengths import Ladder, split
from .working import coupled

_LIMIT = 0.999  # of |phi|: nearer 1, the errors cannot be told from the level
_RUNGS = np.logspace(-10, 1.5, 47)  # the trend's stiffness, over its top information
_NODES = np.array([-2.0, -1, 0, 1, 2, 3, 4.5])  # in standard errors; the upper tail is the long one


def with_variances(state: State) -> State:
    """The random effects' variances at their best, given the terms' priors."""
    effects, integrated = state.problem.effects, state.integrated
    if effects is None or integrated is None:
        return state
    # A Cox model's baseline hazard is taken as known for this.
    bare, tables, penalties = integrated.bare, integrated.tables, state.penalties(seen=True)
    normal = bare.extended(state.repairs)
    transform = block_diag(*(p.transform for p in penalties if len(p.transform)))
    repairs = [tables.by_term[r.track.term] @ bare.values(r) for r in state.repairs]
    cross = np.column_stack([dense(state.layout.after(tables.by_term)), *repairs]) @ transform
    system = transform.T @ normal.gram @ transform
    system += np.diag(np.concatenate([p.precision for p in penalties]))
    moment, left = normal.moment @ transform, replace(normal, n=normal.n - state.solved.free)

    def deviance(absorbed: Array) -> float:
        root = whitening(system - absorbed[:-1, :-1])
        rss = normal.total - absorbed[-1, -1] - np.sum(((moment - absorbed[-1, :-1]) @ root) ** 2)
        return float(left.misfit(rss) - 2 * np.log(root.diagonal()).sum())

    information = state.posed.sums.weight / normal.n
    effects = effects.tuned(tables.inner, np.c_[cross, tables.score], deviance, information)
    problem = replace(state.problem, effects=effects)
    equations, integrated = coupled(bare, state.rows, problem.serial, effects, tables)
    posed = replace(state.posed, problem=problem, equations=equations, integrated=integrated)
    return replace(state, posed=posed)


def _at(state: State, fisher: float) -> State:
    """With phi at the hyperbolic tangent of `fisher`."""
    assert state.problem.serial is not None
    problem = replace(state.problem, serial=replace(state.problem.serial, phi=np.tanh(fisher)))
    return replace(state, posed=state.posed.with_serial(problem))


def _trend(state: State) -> int:
    """The smooth term that runs most nearly with time, and so competes with the errors."""
    clock, closeness = state.problem.likelihood.rows.clock, {}
    assert clock is not None
    for j, laid in enumerate(state.layout.laid):
        if isinstance(laid.term, Smooth) and laid.sites is not None:
            rows = laid.sites.x[state.rows.placed.maps[j].index][:: len(clock) // 10_000 + 1]
            together = np.corrcoef(clock[:: len(clock) // 10_000 + 1], rows.T)[0, 1:]
            closeness[j] = round(float(np.abs(np.nan_to_num(together)).max()), 6)
    return max(closeness, key=closeness.__getitem__)


class _Profile:
    """Minus twice the log marginal likelihood of phi, averaged over the trend's stiffness."""

    def __init__(self, state: State) -> None:
        assert state.problem.serial is not None
        self.state, self.trend = state, _trend(state)
        free, self.held = split(state.recipes[self.trend][0])
        self.penalties = state.penalties(seen=True)
        self.penalties[self.trend] = Penalty.flat(free, state.normal.weak)
        self.bounds = -np.arctanh(_LIMIT) * state.problem.serial.whole, np.arctanh(_LIMIT)

    def __call__(self, fisher: float) -> float:
        state = _at(self.state, fisher)
        normal, serial = state.normal, state.problem.serial
        assert serial is not None
        stiff = solve_jointly(normal, self.penalties)
        ladder = Ladder.of(normal, stiff.root, self.held, state.layout.slices[self.trend])
        strength = ladder.information.max(initial=normal.weak) * _RUNGS
        rss = normal.total - stiff.coef @ normal.moment - ladder.gains(strength) @ ladder.score**2
        values = replace(normal, n=normal.n - stiff.free).misfit(rss) + ladder.complexity(strength)
        rest = stiff.logdet + serial.logdet() + (state.integrated.logdet if state.integrated else 0)
        # The last term is a prior even in arcsin(phi), Jeffreys's for a stationary series.
        return float(rest - 2 * log_sum(-values / 2) + 2 * np.log(np.cosh(fisher)))

    @property
    def error(self) -> float:
        """A rough standard error."""
        assert self.state.problem.serial is not None
        serial = self.state.problem.serial
        return float((len(serial.steps) * (1 - serial.phi**2) + 2) ** -0.5)


def with_correlation(state: State) -> State:
    """phi at its best."""
    if state.problem.serial is None:
        return state
    profile, now = _Profile(state), np.arctanh(state.problem.serial.phi)
    low, high = profile.bounds
    if now:  # a later estimate lies near an earlier one, unless the search says otherwise
        low, high = (
            max(low, now - 0.1 - 6 * profile.error),
            min(high, now + 0.1 + 6 * profile.error),
        )
    while True:
        options = {"xatol": profile.error / 20}
        best = minimize_scalar(profile, bounds=(low, high), method="bounded", options=options).x
        if (low, high) == profile.bounds or min(best - low, high - best) > profile.error / 5:
            return _at(state, best)
        low, high = profile.bounds


def likely_correlations(state: State) -> tuple[list[State], Array]:
    """The fit at some likely values of phi, and their posterior probabilities."""
    if state.problem.serial is None:
        return [state], np.ones(1)
    profile = _Profile(state)
    if profile.error < 0.02:  # too well known for the doubt to matter
        return [state], np.ones(1)
    nodes = np.arctanh(state.problem.serial.phi) + 1.3 * profile.error * _NODES
    inside = (nodes >= profile.bounds[0]) & (nodes <= profile.bounds[1])
    nodes, widths = nodes[inside], np.gradient(_NODES)[inside]
    weight = softmin(np.array([profile(node) for node in nodes]) - 2 * np.log(widths), 2)
    weight = np.maximum(weight - 0.01, 0)
    states = [with_variances(_at(state, node)).averaged() for node in nodes[weight > 0]]
    return states, weight[weight > 0] / weight.sum()

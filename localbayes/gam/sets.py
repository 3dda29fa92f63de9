"""Solutions as sets of repairs: how one is scored after a change, and which are distinct."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..terms.repairs import Repair
from .correlations import with_correlation
from .solution import Solution

LEAST = 0.1  # the probability at which a repair begins to enter the fit


def without(solution: Solution, repair: Repair) -> Solution:
    """The solution that lacks one of its repairs, with that repair's term averaged anew."""
    others = [r for r in solution.repairs if r is not repair]
    if not solution.layout.smooths[repair.term].may_hide:
        return replace(solution, repairs=tuple(others))  # which would cost much, and change little
    return rescored(solution, others, {repair.term})


def rescored(solution: Solution, repairs: Sequence[Repair], terms: set[int]) -> Solution:
    new = replace(solution, repairs=tuple(repairs))
    return new.swept(terms) if new.model.serial is None else with_correlation(new)


def total_score(solution: Solution) -> float:
    """Of a set of repairs together with its subsets that lack the doubtful ones."""
    return solution.score + sum(float(np.logaddexp(0, -r.gain)) for r in solution.repairs)


def differences(first: Solution, second: Solution) -> int:
    """The repairs that only one of the two has."""
    unmatched = list(second.repairs)
    for one in first.repairs:
        alike = (other for other in unmatched if one.overlaps(other) and one.kind == other.kind)
        if (twin := next(alike, None)) is not None:
            unmatched.remove(twin)
    return len(first.repairs) - len(second.repairs) + 2 * len(unmatched)


def distinct(solutions: Sequence[Solution]) -> list[Solution]:
    """Best first. One that differs from a better one by a single repair is counted in that one."""
    kept: list[Solution] = []
    for solution in sorted(solutions, key=total_score, reverse=True):
        if all(differences(solution, other) > 1 for other in kept):
            kept.append(solution)
    return kept

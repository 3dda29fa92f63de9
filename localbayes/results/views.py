"""The curves of a fit that can be asked for: its mean, its other quantities, and its terms.

Each is shown as a fit of one curve, so that bands, derivatives and plots need nothing more.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from ..errors import LocalBayesError, check_choice
from ..fitting.fit import Fit
from ..fitting.multi import level_of, spread_of, zeros_of
from ..frames.intake import Intake
from .places import Places
from .posterior import Target
from .prediction import stacked


class View(NamedTuple):
    places: Places
    which: str = "mean"  # or 'link'
    term: str | None = None  # by the label that it has there
    level: Any = None  # of a category

    @property
    def levelled(self) -> bool:
        return self.level is not None

    def target(self, deriv: Any = 0, reference: Any = None, serial: Any = False) -> Target:
        target = self.places.target(deriv, self.which, self.term, reference)
        return self.places.carrying(target, serial)


def by_level(views: list[View], table: Callable[[View], pd.DataFrame]) -> pd.DataFrame:
    """The one view's table, or those of all the levels."""
    if not views[0].levelled:
        return table(views[0])
    return stacked(list(map(table, views)), [view.level for view in views])


def _bare(label: object) -> str:
    return "".join(str(label).split()).replace("`", "")


@dataclass(frozen=True)
class Views:
    intake: Intake
    fit: Fit

    @cached_property
    def whole(self) -> Places:
        return Places(self.intake, self.fit)

    def _seen_by(self, k: int, fit: Fit) -> Places:
        return Places(self.intake.for_predictor(k, fit.pool.axes), fit)

    @cached_property
    def predictors(self) -> list[Places]:
        """Each linear predictor as a fit of its own."""
        each = [self._seen_by(k, fit) for k, fit in enumerate(self.fit.each)]
        return each if self.fit.curve.whole else [self.whole, *each[1:]]

    @cached_property
    def _terms(self) -> dict[str, tuple[Places, str]]:
        return {
            own.fit.job.prefix + label: (own, label)
            for own in self.predictors
            for label in (*(plan.label for plan in own.fit.job.plans), *own.fit.job.globals.terms)
        }

    def _term(self, term: Any, which: str) -> View:
        if which not in ("mean", "link"):
            raise LocalBayesError(
                "A term is on the scale of its own predictor, as in term='variance: local(x)'. "
                f"Leave out which={which!r}."
            )
        alike = {_bare(label): label for label in self._terms}
        places, label = self._terms[
            alike.get(_bare(term)) or check_choice("term", term, self._terms)
        ]
        return View(places, which, label)

    def _has(self, *kinds: str) -> bool:
        return any(one.job.role.kind in kinds for one in self.fit.each)

    @cached_property
    def _spread(self) -> Places:
        if not self._has("variance", "zero"):
            remedy = "Fit with variance='local' or variance='~ local(x)', and without a window."
            remedy = "Use which='mean' for probabilities." if self.fit.family.labelled else remedy
            raise LocalBayesError(f"which='sd' needs a spread that has terms of its own. {remedy}")
        if (df := self.fit.family.params.get("df", 3)) <= 2:
            raise LocalBayesError(
                f"Student's t with {df:.2g} degrees of freedom has no standard deviation. For the "
                "spread, use quantiles() or a term of the variance."
            )
        return self._seen_by(*spread_of(self.fit))

    @cached_property
    def _zeros(self) -> Places:
        if not self._has("zero"):
            raise LocalBayesError("which='zero' needs terms for the zeros. Fit with zero='~ 1'.")
        return self._seen_by(*zeros_of(self.fit))

    @cached_property
    def _levels(self) -> list[View]:
        each = enumerate(self.fit.family.levels)
        return [View(self._seen_by(0, level_of(self.fit, k)), level=level) for k, level in each]

    def of(self, which: Any = "mean", term: Any = None) -> list[View]:
        """One view, or one for each level of a category."""
        which, levels = (
            check_choice("which", which, ("mean", "link", "sd", "zero")),
            self.fit.family.levels,
        )
        if term is not None:
            return [self._term(term, which)]
        if which in ("sd", "zero"):
            return [View(self._spread if which == "sd" else self._zeros)]
        if which == "mean":
            return self._levels if levels else [View(self.whole)]
        if self.fit.job.prefix:  # the log odds of each level on the first
            return [
                View(own, which, level=level) for own, level in zip(self.predictors, levels[1:])
            ]
        return [View(self.predictors[0], which)]

"""The area under a curve on the response scale, by Gauss's rule and the delta method."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csc_array

from ..errors import LocalBayesError, warn
from ..results.posterior import quantile
from ..results.views import Views
from .sections import Section, sections_of, table_of

_NODES = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
_FINENESS = 3  # of the grid, so that the cell that holds a jump is too narrow to matter
_SLACK = 0.03  # the share of the data's range by which a limit may pass it without a warning


def _area(section: Section, low: float, high: float, alpha: float) -> dict[str, float]:
    """The interval is the mean height's on the link scale, so it holds no impossible value."""
    fit, edges = section.places.fit, section.grid(low, high, _FINENESS)
    link, widths = fit.family.link, np.diff(edges)
    posterior = section.posterior((edges[:-1, None] + widths[:, None] * _NODES).ravel())
    eta, share = posterior.eta(), np.repeat(widths / widths.sum() / 2, 2)
    height = np.array([share @ link.inverse(eta)])
    centre = np.clip(link(height), eta.min(), eta.max())
    gradient = csc_array((share * link.slope(eta) / link.slope(centre))[None])
    sd = np.sqrt(fit.curve.sum_variance(posterior.query.points, gradient))
    limits = link.inverse(centre + quantile(fit.curve.degrees, 1 - alpha / 2) * sd * [-1, 1])
    return dict(zip(("area", "lower", "upper"), (high - low) * np.r_[height, limits]))


def area(views: Views, low: Any, high: Any, along: Any, at: Any, alpha: float) -> pd.DataFrame:
    sections = sections_of(views, along, at)
    first, last = sections[0].along.given(low, high)[sections[0].along.alias].data
    if not -np.inf < first < last < np.inf:
        raise LocalBayesError(
            f"low and high must be finite, with low the lesser; got {low!r} and {high!r}."
            + " To pass the end of a cycle, add the period to high." * bool(sections[0].period)
        )
    groups = [replace(own, level=None) for own in sections if own.level == sections[0].level]
    for section in (section for section in groups if not section.period):
        if max(section.ends[0] - first, last - section.ends[1]) > _SLACK * np.ptp(section.ends):
            ends = " to ".join(map(section.show, section.ends))
            warn(
                f"{section.subject} has data only for {section.along.name} from {ends}. Beyond "
                "that its area is an extrapolation."
            )
    return table_of([(section, _area(section, first, last, alpha)) for section in sections])

"""Random effects as the user wrote them: by level, and their standard deviations."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..fitting.fit import Fit
from ..frames.design import Design
from ..gam.posterior import RandomPart
from ..records import Points


class Spread(NamedTuple):
    """One grouping's effects."""

    group: str
    levels: int
    names: list[str]
    cov: Array


def _random(fit: Fit) -> RandomPart | None:
    return None if fit.joint is None else fit.joint.curve.posterior.random


def spreads(fit: Fit, design: Design) -> Iterator[Spread]:
    if (random := _random(fit)) is not None:
        for effect, grouping, factor in zip(design.random, random.groupings, random.factors):
            yield Spread(effect.members.name, grouping.levels, effect.names, factor @ factor.T)


def effects_by_level(fit: Fit, design: Design) -> dict[str, pd.DataFrame]:
    tables = dict[str, pd.DataFrame]()
    if (random := _random(fit)) is not None:
        for effect, values in zip(design.random, random.by_level):
            table = pd.DataFrame(values, index=effect.members.index, columns=effect.names)
            name = effect.members.name
            tables[name] = pd.concat([tables[name], table], axis=1) if name in tables else table
    return tables


def unknown_level_variance(fit: Fit, points: Points) -> Array:
    """What the effects add, on the link scale, where a row's level is not one of the fit's."""
    total = np.zeros(len(points))
    if (random := _random(fit)) is not None and points.slopes is not None:
        for grouping, factor in zip(random.groupings, random.factors):
            unknown = True if points.members is None else ~grouping.known(points)
            total += unknown * ((grouping.written(points) @ factor) ** 2).sum(axis=1)
    return total

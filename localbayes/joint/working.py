"""One visit to the rows for a likelihood's least squares problem, and the equations it gives."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ..arrays import Array, whitening
from ..families.base import Likelihood
from ..families.links import WEAK_PRECISION
from ..terms.bases import Matrix
from .effects import Effects, EffectTables
from .equations import Equations
from .layout import Layout, Normal
from .serial import Serial
from .tables import Coupling, Precision, Tables, as_matrix
from .visits import Linearised


class RowSums(NamedTuple):
    """All that a least squares problem keeps of the rows. Those of several batches add."""

    tables: Tables
    weight: float
    n: float
    loss: float  # at the predictor, unless the approximation is exact
    misfit: Any  # for the dispersion


def precision_of(rows: Linearised, serial: Serial | None) -> Precision:
    return Precision(rows.weight) if serial is None else serial.precision(rows.weight)


def sums_of(serial: Serial | None, paired: bool, rows: Linearised) -> RowSums:
    """With the errors independent or serial, before any random effects or risk sets."""
    placed, likelihood, precision = rows.placed, rows.likelihood, precision_of(rows, serial)
    scatter, about = (
        0.0 if rows.scatter is None else float(rows.scatter.sum()),
        rows.approximation.about,
    )
    tables = Tables.of(placed.maps, precision, rows.at_sites(rows.z), scatter, paired)
    score = precision.times(rows.z - rows.eta) if about.inside else None
    for j in about.inside:
        # The residuals' tilt inside a bin speaks of the slope there, and so of its neighbours.
        tilts = [placed.maps[j].gather(score * apart) for apart in placed.apart(j)]
        extra = placed.placing.cells[j].through_slopes(tilts)
        tables.scores[j] += extra
        tables = tables._replace(total=tables.total + 2 * float(about.cells[j] @ extra))
    loss, misfit = 0.0, None
    if not likelihood.quadratic:
        eta = rows.known + rows.eta
        loss, misfit = likelihood.loss(eta), likelihood.misfit(eta)
    return RowSums(
        tables, float(rows.weight.sum()), float(likelihood.rows.count.sum()), loss, misfit
    )


def equations_of(
    layout: Layout,
    likelihood: Likelihood,
    sums: RowSums,
    dispersion: float | None,
    gram: Array | None,
) -> Equations:
    """The `gram` is that of the same two-way tables, if it is known."""
    tables, weight, linear = sums.tables, sums.weight, likelihood.family.linear
    size = float(np.abs(likelihood.rows.y[:1000]).max()) if linear else 1.0
    normal = Normal(
        gram=layout.gram(tables) if gram is None else gram,
        moment=layout.after([score[None] for score in tables.scores.values()])[0],
        total=tables.total,
        n=sums.n,
        dispersion=dispersion,
        floor=1e-13 * abs(tables.total) + weight * (1e-14 * size) ** 2 or 1e-30,
        weak=1e-12 * weight + (0 if linear else WEAK_PRECISION * (dispersion or 1)),
    )
    return Equations(layout, tables, normal)


class Integrated(NamedTuple):
    """The random effects' side of some equations."""

    bare: Equations  # before they were integrated out
    tables: EffectTables
    root: Matrix
    logdet: float


def _risk_sets(rows: Linearised) -> Coupling | None:
    if rows.batch.rows.time is None:
        return None
    eta, coupling = rows.known + rows.eta, rows.likelihood.coupling
    pull = np.asarray(coupling(eta, rows.at_sites(rows.eta)[:, None]))
    return Coupling([coupling(eta, as_matrix(m)) for m in rows.placed.maps], pull[:, 0])


def coupled(
    bare: Equations,
    rows: Linearised,
    serial: Serial | None,
    effects: Effects | None,
    tables: EffectTables | None = None,
) -> tuple[Equations, Integrated | None]:
    """With any risk sets allowed for, and any random effects integrated out.

    Either ties the `rows` together, which are then all in one batch.
    """
    risks = _risk_sets(rows)
    if effects is None:
        return bare if risks is None else bare.coupled(risks), None
    tables = tables or effects.tables(
        rows.placed.maps, precision_of(rows, serial), rows.at_sites(rows.z)
    )
    root, logdet = effects.root(tables.inner)
    coupling = Coupling([root @ table for table in tables.by_term], root @ tables.score)
    if risks is not None:  # by Woodbury's identity they add a few rows to the effects' own
        theirs: Array = np.asarray(rows.likelihood.coupling(rows.known + rows.eta, effects.columns))
        shared = (root @ theirs.T).T
        scaling = whitening(np.eye(len(shared)) - shared @ shared.T).T
        by_term = [
            vstack([csr_array(own), csr_array(scaling @ (risk - shared @ own))], "csr")
            for own, risk in zip(coupling.by_term, risks.by_term)
        ]
        pull = np.r_[coupling.pull, scaling @ (risks.pull - shared @ coupling.pull)]
        root = csr_array(vstack([root, csr_array(-scaling @ shared @ root)]))
        coupling = Coupling(list(map(csr_array, by_term)), pull)
    return bare.coupled(coupling), Integrated(bare, tables, root, logdet)

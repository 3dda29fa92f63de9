"""A likelihood's least squares approximation at the rows, and the equations that it gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ..arrays import Array, is_constant, whitening
from ..families.base import Likelihood
from ..families.links import WEAK_PRECISION
from .effects import Effects, EffectTables
from .equations import Equations
from .layout import Layout, Normal
from .serial import Serial
from .tables import Coupling, Matrix, Precision, Tables, as_matrix


@dataclass(frozen=True)
class Linearised:
    """Weighted least squares for `z`, which like `eta` is measured from the model's known part."""

    eta: Array
    z: Array
    weight: Array
    scatter: Array | None  # inside each row, where it stands for many
    dispersion: float | None

    @classmethod
    def of(
        cls, likelihood: Likelihood, known: Array, eta: Array, df: float, precision: Array
    ) -> Linearised:
        """`precision` multiplies the weights, where the variance changes along the curve."""
        rows = likelihood.rows
        scatter = rows.scatter if likelihood.quadratic else None
        if likelihood.quadratic:
            z, weight = rows.y - known, rows.mass
        else:
            score, weight = likelihood.derivatives(eta)
            weight = np.maximum(weight, 1e-12 * weight.mean())
            z = eta - known + score / weight
        if not is_constant(precision, 1):
            weight, scatter = weight * precision, None if scatter is None else scatter * precision
        return cls(eta - known, z, weight, scatter, likelihood.dispersion(eta, df))


class Integrated(NamedTuple):
    """The random effects' side of some equations."""

    bare: Equations  # before they were integrated out
    tables: EffectTables
    root: Matrix
    logdet: float


def equations_of(
    layout: Layout, likelihood: Likelihood, known: Array, rows: Linearised, serial: Serial | None
) -> Equations:
    """With the errors independent or serial, before any random effects or risk sets."""
    precision = Precision(rows.weight) if serial is None else serial.precision(rows.weight)
    scatter = 0.0 if rows.scatter is None else float(rows.scatter.sum())
    tables, weight = Tables.of(layout.maps, precision, rows.z, scatter), float(rows.weight.sum())
    linear = likelihood.family.linear
    size = float(np.abs(likelihood.rows.y[:1000]).max()) if linear else 1.0
    normal = Normal(
        gram=layout.gram(tables),
        moment=layout.after([score[None] for score in tables.scores])[0],
        total=tables.total,
        n=float(likelihood.rows.count.sum()),
        dispersion=rows.dispersion,
        floor=1e-13 * tables.total + weight * (1e-14 * size) ** 2 or 1e-30,
        weak=1e-12 * weight + (0 if linear else WEAK_PRECISION * (rows.dispersion or 1)),
    )
    return Equations(layout, tables, normal)


def _risk_sets(
    layout: Layout, likelihood: Likelihood, known: Array, rows: Linearised
) -> Coupling | None:
    eta = known + rows.eta
    if (pull := likelihood.coupling(eta, rows.eta[:, None])) is None:
        return None
    return Coupling([likelihood.coupling(eta, as_matrix(m)) for m in layout.maps], pull[:, 0])


def coupled(
    bare: Equations,
    likelihood: Likelihood,
    known: Array,
    rows: Linearised,
    effects: Effects | None,
    tables: EffectTables | None = None,
) -> tuple[Equations, Integrated | None]:
    """With any risk sets allowed for, and any random effects integrated out."""
    risks = _risk_sets(bare.layout, likelihood, known, rows)
    if effects is None:
        return bare if risks is None else bare.coupled(risks), None
    tables = tables or effects.tables(bare.tables, rows.z)
    root, logdet = effects.root(tables.inner)
    coupling = Coupling([root @ table for table in tables.by_term], root @ tables.score)
    if risks is not None:  # by Woodbury's identity they add a few rows to the effects' own
        shared = (root @ np.asarray(likelihood.coupling(known + rows.eta, effects.columns)).T).T
        scaling = whitening(np.eye(len(shared)) - shared @ shared.T).T
        by_term = [
            vstack([csr_array(own), csr_array(scaling @ (risk - shared @ own))], "csr")
            for own, risk in zip(coupling.by_term, risks.by_term)
        ]
        pull = np.r_[coupling.pull, scaling @ (risks.pull - shared @ coupling.pull)]
        root = csr_array(vstack([root, csr_array(-scaling @ shared @ root)]))
        coupling = Coupling(list(map(csr_array, by_term)), pull)
    return bare.coupled(coupling), Integrated(bare, tables, root, logdet)

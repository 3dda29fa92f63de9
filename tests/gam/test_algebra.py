"""The short cuts that the joint fit multiplies by give the plain products."""

import numpy as np
import pytest
from cases import close
from scipy.sparse import csr_array, diags_array

from localbayes.gam.elimination import Elimination
from localbayes.terms.bases import ByGroup, Remade, Stored


@pytest.mark.parametrize("which", [slice(None), np.arange(3, 9), np.arange(5, 25, 2)])
def test_every_way_of_holding_a_basis_is_the_same_matrix(which):
    rng = np.random.default_rng(0)
    coding, group, shapes = rng.normal(size=(3, 2)), np.arange(30) // 10, rng.normal(size=(30, 4))
    values = np.array([np.kron(coding[g], own) for g, own in zip(group, shapes)])
    coef, weight = rng.normal(size=(8, 5)), rng.uniform(size=30)
    matrix = rng.normal(size=(6, len(values[which])))
    for basis in (
        Stored(values),
        Remade(values.__getitem__, (30, 8)),
        ByGroup(coding, group, shapes),
    ):
        close(basis.times(coef, which), values[which] @ coef)
        close(basis.times(coef[:, 0], which), values[which] @ coef[:, 0])
        for form in (matrix, csr_array(matrix)):
            close(basis.after(form, which), matrix @ values[which])
        close(basis.weighted(weight), values.T @ np.diag(weight) @ values)


@pytest.mark.parametrize("second", ["none", "nested", "crossed"])
def test_elimination_gives_the_inverse_and_the_determinant(second):
    rng = np.random.default_rng(0)
    level = rng.integers(150, size=900)
    other = {"nested": level // 5, "crossed": rng.integers(120, size=900)}.get(second)
    columns = np.hstack([np.eye(c.max() + 1)[c] for c in (level, other) if c is not None])
    inner, sd = columns.T @ columns, rng.uniform(0.5, 2, columns.shape[1])
    found = Elimination.of(csr_array(inner), csr_array(diags_array(sd)), slice(0, 150), 1)
    system, root = np.outer(sd, sd) * inner + np.eye(len(sd)), found.times(np.eye(len(sd)))
    close(root.T @ root, np.outer(sd, sd) * np.linalg.inv(system))
    close(found.absorbed(np.eye(len(sd))), root.T @ root)
    close(found.logdet, np.linalg.slogdet(system)[1])

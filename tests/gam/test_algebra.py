"""The short cuts that the joint fit multiplies by give the plain products."""

import numpy as np
import pytest
from cases import close
from scipy.sparse import csr_array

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

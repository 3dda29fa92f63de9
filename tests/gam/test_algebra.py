"""The short cuts that the joint fit multiplies by give the plain products."""

import numpy as np
import pytest
from cases import close
from localbayes.joint.cross import Cross, Own
from scipy.sparse import csr_array

from localbayes.arrays import after, before
from localbayes.terms.bases import ByGroup, Remade, Stored
from localbayes.windows.margins import bsplines, spline_at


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


@pytest.mark.parametrize("spoilt", [None, (3, 7), (3, -1)])
def test_products_that_only_pick_columns(spoilt):
    rng = np.random.default_rng(0)
    transform = np.eye(130)[:, rng.permutation(130)[:110]] * rng.uniform(1, 2, 110)
    if spoilt:
        transform[spoilt] += 1
    matrix = rng.normal(size=(110, 130))
    close(after(matrix, transform), matrix @ transform)
    close(before(transform, matrix), transform @ matrix)


@pytest.mark.parametrize("intervals", [8, 8.4])
def test_a_spline_by_its_pieces(intervals):
    unit = np.linspace(0, 1, 101)
    basis = bsplines(unit, intervals)
    coef = np.random.default_rng(0).normal(size=basis.shape[1])
    close(spline_at(unit, intervals, coef), basis @ coef, 1e-12)


@pytest.mark.parametrize("which", [slice(None), np.arange(3, 9)])
def test_cross_products_in_blocks(which):
    rng = np.random.default_rng(0)
    whole, weight, coef = rng.normal(size=(12, 7)), rng.uniform(size=12), rng.normal(size=(7, 3))
    own = Own(weight, Stored(whole[:, 2:6] / weight[:, None]))
    cross, matrix = Cross((Stored(whole[:, :2]), own)).beside(whole[:, 6:]), whole[which].T
    close(cross.times(coef, which), whole[which] @ coef)
    close(cross.times(coef[:, 0], which), whole[which] @ coef[:, 0])
    close(cross.after(csr_array(matrix), which), matrix @ whole[which])

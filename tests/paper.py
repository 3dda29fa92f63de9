"""The paper's quantities, transcribed slowly and plainly. Nothing here comes from the package."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import brentq

KERNELS = {
    "uniform": lambda z: 1.0 * (abs(z) <= 0.5),
    "epanechnikov": lambda z: max(1 - 4 * z * z, 0),
    "triangular": lambda z: max(1 - 2 * abs(z), 0),
    "biweight": lambda z: max(1 - 4 * z * z, 0) ** 2,
    "triweight": lambda z: max(1 - 4 * z * z, 0) ** 3,
    "tricube": lambda z: max(1 - 8 * abs(z) ** 3, 0) ** 3,
    "gaussian": lambda z: np.exp(-z * z / (2 / 20)),
}


def weights(x, at, h, kernel):
    """(1.3)"""
    return np.array([KERNELS[kernel]((xi - at) / h) for xi in x])


def local(x, y, at, w, order):
    """The flat-prior fit of 3.1, with S, T, Q0 and its degrees of freedom."""
    terms = np.array([[(xi - at) ** k for k in range(order + 1)] for xi in x])
    S = sum(wi * np.outer(u, u) for wi, u in zip(w, terms))
    T = sum(wi**2 * np.outer(u, u) for wi, u in zip(w, terms))
    beta = np.linalg.solve(S, sum(wi * u * yi for wi, u, yi in zip(w, terms, y)))
    Q0 = sum(wi * (yi - u @ beta) ** 2 for wi, u, yi in zip(w, terms, y))
    dof = w.sum() - np.trace(np.linalg.solve(S, T))
    return SimpleNamespace(
        at=at, w=w, S=S, T=T, s0=w.sum(), t0=T[0, 0], beta=beta, m=beta[0], Q0=Q0, dof=dof
    )


def sliding(x, y, places, h, order, kernel):
    return [local(x, y, at, weights(x, at, h, kernel), order) for at in places]


def cells(x, y, k, order, kernel="uniform"):
    """2.2: k equal cells over the data, each its own window."""
    h = np.ptp(x) / k
    member = np.minimum(((x - x.min()) / h).astype(int), k - 1)
    fits = []
    for j in range(k):
        at = x.min() + (j + 0.5) * h
        w = np.ones(len(x)) if kernel == "uniform" else weights(x, at, h, kernel)
        fits.append(local(x, y, at, w * (member == j), order))
    return fits


def sigma2(fits):
    """(2.5) and (3.6)"""
    return sum(f.Q0 for f in fits) / sum(f.dof for f in fits)


def sandwich(Z, y, mean, information):
    """(2.10) and its Poisson form, divided by n."""
    bread = np.linalg.inv(sum(i * np.outer(z, z) for i, z in zip(information, Z)))
    return bread @ sum((yi - m) ** 2 * np.outer(z, z) for yi, m, z in zip(y, mean, Z)) @ bread


def posterior(fit, centre, W0):
    """(3.1), and the matrix of (3.2)."""
    inverse = np.linalg.inv(W0 + fit.S)
    return inverse @ (W0 @ centre + fit.S @ fit.beta), inverse


def marginal(fits, centres, precisions, variance):
    """Twice the log of (3.5), as in 4.1."""
    total = 0.0
    for fit, centre, W0 in zip(fits, centres, precisions):
        d = fit.beta - centre
        total += np.log(np.linalg.det(W0) / np.linalg.det(W0 + fit.S))
        total -= d @ np.linalg.inv(np.linalg.inv(W0) + np.linalg.inv(fit.S)) @ d / variance
    return total


def argmax(function, low, high):
    """The peak of a smooth function of a positive number, from the root of its slope in the log."""

    def slope(t, step=2e-3):
        values = [function(np.exp(t + k * step)) for k in (-2, -1, 1, 2)]
        return np.dot(values, [1, -8, 8, -1])

    return np.exp(brentq(slope, np.log(low), np.log(high), xtol=1e-13))

"""The user's description of a local prior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import limits
from ..errors import (
    LocalBayesError,
    check_choice,
    check_flag,
    check_positive,
    check_whole,
    is_number,
)
from .strengths import DIRECT, MODELLED

STRUCTURES = ("level", "start", "diagonal", "correlated")


@dataclass(frozen=True)
class Prior:
    """A local prior with precision W0(x) = w0 A(x), giving one of the paper's own estimators.

    Parameters
    ----------
    strength : float, sequence of float, or str
        A known w0, in rows' worth of information (one per degree with
        ``structure="diagonal"``), or how to estimate it: ``"pointwise"`` (2.6, 7.3),
        ``"pooled"`` (2.7, 3.8, 7.4), ``"stein"`` (8.1), ``"smoothed"`` (3.7), ``"moments"``
        (2.8, 4.1) or ``"ml"`` (2.2, 3.5, 4.1, 7.1).
    structure : str or callable
        A(x): ``"level"``, ``"start"`` (4.1, 4.3), ``"diagonal"`` (3.3), ``"correlated"`` (5.4),
        or a function from x to the matrix, for the coefficients of 1, (t - x), (t - x)^2, ...
    cells : int, optional
        Estimate sigma and the strength on this many equal cells along each covariate (2.2),
        rather than in a window round every row (8.5).
    sigma : float, optional
        A known error standard deviation.
    sigma_prior : (float, float), optional
        (alpha, beta) of the Gamma(alpha/2, beta/2) prior on 1/sigma^2 (8.2); gives t bands.
    start_uncertainty : bool
        Average over the start's posterior (2.9), or plug in its estimate.
    start_prior : (mean, covariance), optional
        An informative normal prior on the start's parameters (2.3).

    Examples
    --------
    >>> import localbayes as lbr
    >>> prior = lbr.Prior("stein", cells=8, start_uncertainty=False)
    >>> res = lbr.fit("accel ~ local(times, order=0)", lbr.datasets.load("mcycle"), prior=prior)
    >>> round(res.h, 1)
    6.9
    """

    strength: float | Sequence[float] | str
    _: KW_ONLY
    structure: str | Callable[[Any], Any] = "level"
    cells: int | None = None
    sigma: float | None = None
    sigma_prior: tuple[float, float] | None = None
    start_uncertainty: bool = True
    start_prior: tuple[Any, Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.structure):
            check_choice("structure", self.structure, STRUCTURES)
        self._check_strength()
        if self.cells is not None:
            check_whole("cells", self.cells, 1, limits.CELLS)
        if self.sigma is not None:
            check_positive("sigma", self.sigma)
        if self.sigma_prior is not None:
            if self.sigma is not None:
                raise LocalBayesError("Give sigma or sigma_prior, not both.")
            pair = _numbers(self.sigma_prior)
            if len(pair) != 2 or not np.isfinite(pair).all():
                raise LocalBayesError(
                    "sigma_prior must be (alpha, beta), two numbers of at least zero; "
                    f"got {self.sigma_prior!r}."
                )
            object.__setattr__(self, "sigma_prior", pair)
        check_flag("start_uncertainty", self.start_uncertainty)
        if self.start_prior is not None:
            object.__setattr__(self, "start_prior", _normal_prior(self.start_prior))

    def _check_strength(self) -> None:
        strength = self.strength
        if isinstance(strength, str):
            check_choice("strength", strength, [*DIRECT, *MODELLED])
            if strength in DIRECT and self.structure != "level":
                raise LocalBayesError(
                    f"The {strength!r} strength estimates the start's weight directly, so it has "
                    "no use for a structure. Leave structure out, or use 'ml', or a known w0."
                )
            if self.structure == "correlated" and strength != "ml":
                raise LocalBayesError(
                    "structure='correlated' estimates its range by marginal likelihood, so its "
                    "strength must be 'ml' or a known w0."
                )
            return
        known = _numbers([strength] if is_number(strength) else strength)
        if not known:
            raise LocalBayesError(
                "strength must be a number of at least zero, or a name such as 'ml'; got "
                f"{strength!r}."
            )
        if not is_number(strength):
            if self.structure != "diagonal":
                raise LocalBayesError("One strength per degree needs structure='diagonal'.")
            object.__setattr__(self, "strength", known)


def _numbers(values: Any) -> tuple[float, ...]:
    """A sequence of numbers of at least zero as a tuple, and anything else as an empty one."""
    if (
        not isinstance(values, tuple | list | np.ndarray)
        or np.ndim(np.array(values, dtype=object)) != 1
    ):
        return ()
    return tuple(map(float, values)) if all(is_number(v) and v >= 0 for v in values) else ()


def _normal_prior(given: Any) -> tuple[tuple[float, ...], tuple[tuple[float, ...], ...]]:
    problem = LocalBayesError(
        "start_prior must be (mean, covariance): a finite vector with one entry for each of the "
        "start's parameters, and a symmetric positive semi-definite matrix to match."
    )
    try:
        mean, covariance = given
        mean = np.atleast_1d(np.asarray(mean, dtype=float))
        covariance = np.atleast_2d(np.asarray(covariance, dtype=float))
    except (TypeError, ValueError):
        raise problem from None
    if (
        mean.ndim != 1
        or not len(mean)
        or covariance.shape != (len(mean), len(mean))
        or not np.isfinite(np.c_[mean, covariance]).all()
        or not np.allclose(covariance, covariance.T, atol=0)
        or np.linalg.eigvalsh(covariance)[0] < -1e-12 * np.abs(covariance).max()
    ):
        raise problem
    return tuple(mean.tolist()), tuple(map(tuple, covariance.tolist()))

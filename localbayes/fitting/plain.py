"""A model without local terms: the joint fit, repeated until it is the classical estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import LocalBayesError
from .automatic import Automatic
from .jointly import fit_automatic
from .outcome import Finding
from .plan import Job
from .pool import Pool
from .terms import START

_ROUNDS = 50
# The last step, in standard errors: of a plain likelihood, and where other estimates move with it.
_STILL, _NEARLY_STILL = 1e-6, 1e-2
_UNBOUNDED = 10.0  # a linear predictor's standard error over its size, once it has run off


def _relinearised(job: Job, pool: Pool) -> Automatic:
    """Gauss and Newton's method: the joint fit is linear in a theory curve's parameters."""
    automatic = fit_automatic(job, pool)
    if job.start.kind != "nonlinear":
        return automatic
    tolerance = _STILL if job.family.pools and not job.dependent else _NEARLY_STILL
    for _ in range(_ROUNDS):
        starts = automatic.starts
        assert starts is not None
        step, cov = automatic.flat(START)
        if (step**2 <= tolerance**2 * cov.diagonal()).all():
            return automatic
        start = replace(starts.whole, params=starts.whole.params + step)
        if not np.isfinite(start.gradient(pool.some.points)).all():
            break
        automatic = fit_automatic(job, pool, replace(starts, whole=start))
    raise LocalBayesError(
        "The nonlinear start did not converge beside the other terms. Give first guesses nearer "
        "the data, and check that no parameter repeats another term."
    )


def _is_separated(automatic: Automatic) -> bool:
    """Have Newton's steps never ended, or ended only where the likelihood is flat?"""
    if automatic.family.linear:
        return False
    if any(finding.kind == "unsettled" for finding in automatic.findings):
        return True
    mean, cov, *_ = automatic.curve.jet(replace(automatic.pool.some.points, members=None))
    errors = np.sqrt(cov[:, 0, 0] / automatic.scale)
    return not (errors < _UNBOUNDED * (1 + np.abs(mean[:, 0]))).all()


def fit_plain(job: Job, pool: Pool) -> Automatic:
    """By maximum likelihood, with Wald's bands; or under the weak prior, if there is no maximum."""
    automatic = _relinearised(job, pool)
    if not _is_separated(automatic):
        return replace(automatic, curve=replace(automatic.curve, walls=None))
    automatic = _relinearised(replace(job, separated=True), pool)
    return replace(automatic, findings=[*automatic.findings, Finding("separated")])

"""A model without local terms: the joint fit, repeated until it is the classical estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .automatic import Automatic
from .checks import eventless
from .linearised import fit_linearised
from .outcome import Finding
from .plan import Job
from .pool import Pool

_UNBOUNDED = 10.0  # a linear predictor's standard error over its size, once it has run off


def _runs_off(automatic: Automatic) -> bool:
    mean, cov, *_ = automatic.curve.jet(replace(automatic.pool.some.points, members=None))
    errors = np.sqrt(cov[:, 0, 0] / automatic.scale)
    return not (errors < _UNBOUNDED * (1 + np.abs(mean[:, 0]))).all()


def _separated(automatic: Automatic) -> list[str]:
    """The kinds of predictor whose steps have never ended, or only where the likelihood is flat."""
    if automatic.family.linear or not automatic.job.classical:
        return []
    kinds = [own.job.role.kind for own in (automatic, *automatic.others) if _runs_off(own)]
    unsettled = any(finding.kind == "unsettled" for finding in automatic.findings)
    return kinds or [automatic.job.role.kind] * unsettled


def fit_plain(job: Job, pool: Pool) -> Automatic:
    """By maximum likelihood, with Wald's bands; or under the weak prior, if there is no maximum."""
    # Two predictors can share the way to infinity, so that neither seems to run off.
    if job.several and job.classical and eventless(job, pool.batches(len(job.globals.names))):
        return fit_linearised(replace(job, separated=True), pool)
    automatic = fit_linearised(job, pool)
    if not (kinds := _separated(automatic)):
        return replace(automatic, curve=replace(automatic.curve, walls=None))
    automatic = fit_linearised(replace(job, separated=True), pool)
    if any(finding.kind == "vanished" for finding in automatic.findings):  # which says why
        return automatic
    return replace(automatic, findings=[*automatic.findings, Finding("separated", kinds[0])])

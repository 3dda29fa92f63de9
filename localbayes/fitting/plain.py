"""A model without local terms: the joint fit, repeated until it is the classical estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .automatic import Automatic
from .linearised import fit_linearised
from .outcome import Finding
from .plan import Job
from .pool import Pool

_UNBOUNDED = 10.0  # a linear predictor's standard error over its size, once it has run off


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
    automatic = fit_linearised(job, pool)
    if not _is_separated(automatic):
        return replace(automatic, curve=replace(automatic.curve, walls=None))
    automatic = fit_linearised(replace(job, separated=True), pool)
    return replace(automatic, findings=[*automatic.findings, Finding("separated")])

"""The log likelihood of dependent rows, from that of independent ones at the same fitted values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..fitting.fit import Fit
from .goodness import scores
from .residuals import RowFit


class Dependence(NamedTuple):
    """It adds `squares` over the dispersion, and `logdet`, to minus twice the log likelihood."""

    squares: float = 0.0
    logdet: float = 0.0

    @classmethod
    def of(cls, fit: Fit, rows: RowFit | None) -> Dependence:
        """Random effects are integrated out. Serial errors that are not normal have its copula."""
        squares = logdet = 0.0
        if fit.joint is not None and (random := fit.joint.posterior.random) is not None:
            squares, logdet = random.squares, random.logdet
        if fit.serial is not None and rows is not None:
            score, information = scores(rows)
            errors = score / np.sqrt(information)
            if fit.family.name != "gaussian":
                errors *= np.sqrt(fit.scale * fit.pool.n / (errors @ errors + 1e-300))
            fresh = fit.serial.innovations(errors)
            squares, logdet = squares + fresh @ fresh - errors @ errors, logdet + fit.serial.logdet
        return cls(float(squares), logdet)

    def loglik(self, scale: float) -> float:
        return -(self.squares / scale + self.logdet) / 2

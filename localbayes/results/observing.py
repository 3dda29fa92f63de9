"""The part of the results object that describes single observations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import LocalBayesError, is_number
from ..frames.reader import Query, Wanted
from ..progress import busy
from .observations import Observations, normal_scores, observations
from .predicting import Predicting
from .prediction import spread_out


def _shares(q: Any) -> list[float]:
    shares = list(q) if np.iterable(q) else [q]
    if not shares or not all(is_number(share) and 0 < share < 1 for share in shares):
        raise LocalBayesError(
            "q must be one or more numbers strictly between 0 and 1, such as (0.03, 0.5, 0.97); "
            f"got {q!r}."
        )
    return list(map(float, shares))


class Observing(Predicting):
    """Where a new observation will lie, and how unusual a given one is."""

    def _observations(
        self, method: str, new: Any, wanted: Wanted, **keywords: Any
    ) -> tuple[Query, Observations | None]:
        """The rows, and their distribution if any of them is complete."""
        family, places = self._fit.family, self._places
        if family.no_distribution:
            raise LocalBayesError(
                f"{method}() needs the distribution of an observation, but under "
                f"family={family.name!r} {family.no_distribution}."
            )
        query = places.query(new, wanted=wanted, **keywords)
        if not len(query.points):
            return query, None
        posterior = places.plain(query)
        marginal = posterior.marginal()
        if new is not None:
            places.warn_of(query, posterior.target, posterior.jet)
        return query, observations(posterior, marginal)

    def quantiles(
        self,
        new: Any = None,
        q: Any = (0.03, 0.5, 0.97),
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Quantiles of a new observation at each row, with the doubt about the curve.

        Parameters
        ----------
        new, offset, exposure : optional
            As in `predict`.
        q : float or sequence of float
            Each strictly between 0 and 1.
        weights : str, float or array, optional
            The precision of each new observation. For the binomial families, whose quantiles are
            of the share of successes, the trials: by default those of ``cbind(...)``, if the rows
            have its columns.

        Returns
        -------
        DataFrame
            With a column for each q, and NaN for an incomplete row. An ordinal one holds levels.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("disasters ~ local(year)", lbr.datasets.load("coal"), family="poisson")
        >>> res.quantiles({"year": [1870, 1920]}, q=(0.5, 0.97))
           0.50  0.97
        0   3.0   7.0
        1   1.0   3.0
        """
        shares = _shares(q)
        with busy(self._progress):
            query, found = self._observations(
                "quantiles", new, "trials", offset=offset, exposure=exposure, weights=weights
            )
            table = np.transpose([found.limit(share) if found else [] for share in shares])
        frame = pd.DataFrame(spread_out(query, table), index=query.index, columns=shares)
        if not (levels := self._fit.family.levels):
            return frame
        codes = frame.fillna(-1).astype(int)
        kind = pd.CategoricalDtype(list(levels), ordered=True)
        named = [pd.Categorical.from_codes(own, dtype=kind) for own in codes.to_numpy().T]
        return pd.DataFrame(dict(enumerate(named)), index=query.index).set_axis(shares, axis=1)

    def zscores(
        self, new: Any = None, *, offset: Any = None, exposure: Any = None, weights: Any = None
    ) -> pd.Series:
        """The normal score of each row's response, as a new observation: `quantiles` in reverse.

        A response that has a probability of its own, such as a count, is at the middle of it.

        Parameters
        ----------
        new : DataFrame or dict, optional
            The columns that the formula reads, those of the response included.
        offset, exposure, weights : optional
            As in `quantiles`.

        Returns
        -------
        Series
            With NaN for a row that is incomplete, or has no weight, trials or exposure.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("flow ~ local(year)", lbr.datasets.load("nile"))
        >>> res.zscores({"year": [1880, 1950], "flow": [1100, 1100]}).round().abs().tolist()
        [0.0, 2.0]
        """
        table = self._intake.table
        if new is not None and table is not None and table.query.columns is not None:
            self._intake.reader.check_response(table.query.columns)  # few new rows may not show it
        with busy(self._progress):
            query, found = self._observations(
                "zscores", new, "response", offset=offset, exposure=exposure, weights=weights
            )
            y = query.response
            scores = np.zeros(0) if found is None or y is None else normal_scores(found, y)
        return pd.Series(spread_out(query, scores), index=query.index, name="zscore")

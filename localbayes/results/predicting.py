"""The part of the results object that evaluates the curve."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .. import limits
from ..arrays import Array
from ..errors import LocalBayesError, check_whole, listing
from ..frames.partitions import refuse
from ..frames.reader import Query
from ..frames.tables import is_dask
from ..progress import busy
from .difference import Difference
from .fitted import Fitted
from .places import Places
from .posterior import Target, TargetPosterior, pointwise_level
from .prediction import Prediction, spread_out
from .residuals import portable
from .survival import survival_table


def _predict(
    places: Places, target: Target, keywords: dict[str, Any], warns: bool, new: Any
) -> pd.Series:
    query, values = places.query(new, target, **keywords), np.zeros(0)
    if len(query.points):
        posterior = places.direct(query, target)
        quick = places.fit.job.automatic and not target.order
        values = posterior.link.inverse(posterior.eta()) if quick else posterior.linearised()[0]
        if warns and new is not None:
            places.warn_of(query, target, None if quick else posterior.jet)
    return pd.Series(spread_out(query, values), index=query.index, name="mean")


class Predicting(Fitted):
    """Predictions, bands and draws, at new rows or the fit's own."""

    @cached_property
    def _places(self) -> Places:
        return Places(self._intake, self._fit)

    def predict(
        self,
        new: Any = None,
        *,
        deriv: Any = 0,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        term: str | None = None,
        serial: bool = False,
    ) -> pd.Series:
        """The curve at each row of `new`, or of the fit's data.

        Parameters
        ----------
        new : DataFrame or dict, optional
            The columns that the formula reads, or just the values if that is one column.
        deriv : int, str or (str, int)
            The order of a derivative (8.7); with several covariates, a name or (name, order).
        which : str
            ``"mean"`` for the response scale (for Cox, the hazard ratio), or ``"link"``.
        offset, exposure : str, float or array, optional
            In place of the columns that the fit named.
        term : str, optional
            One term alone, by its label in `terms`: on the link scale, with mean 0 over the rows
            of the fit. For ``z:local(x)`` it is the coefficient. `new` needs only its columns.
        serial : bool
            Add the error of ``ar(t)`` that the rows of the fit lead one to expect: a forecast.

        Returns
        -------
        Series
            With NaN for an incomplete row. It is lazy for a Dask table.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("disasters ~ local(year)", lbr.datasets.load("coal"), family="poisson")
        >>> res.predict({"year": [1870, 1920]}).round().tolist()
        [3.0, 1.0]
        """
        places, keywords = self._places, {"offset": offset, "exposure": exposure}
        target = places.carrying(places.target(deriv, which, term), serial)
        partitions = self._intake.partitions
        new = partitions.frame if new is None and partitions is not None else new
        if not is_dask(new):
            with busy(self._progress):
                return _predict(places, target, keywords, True, new)
        if target.serial:
            refuse("serial=True")
        if any(np.ndim(value) for value in keywords.values()):
            raise LocalBayesError(
                "For a Dask table, offset and exposure are a column's name or one number."
            )
        places.query(new._meta, target, **keywords)  # so that a wrong column is reported now
        curves = {} if target.term is None else {target.term: places.curve(target)}
        intake = replace(self._intake, table=None, sample=None, partitions=None)
        places = Places(intake, portable(self._fit), curves)
        return new.map_partitions(
            partial(_predict, places, target, keywords, False), meta=("mean", float)
        )

    def _level(self, target: Target, alpha: float) -> float:
        if target.serial:
            raise LocalBayesError(
                "A forecast's band is pointwise. Leave out simultaneous=True, or serial=True."
            )
        places, rng = self._places, np.random.default_rng(self._fit.job.seed)
        whole = places.everywhere(target)
        with busy(self._progress):
            return pointwise_level(partial(places.posterior(whole, target).errors, rng=rng), alpha)

    def _prediction(self, query: Query, target: Target, warns: bool) -> Prediction:
        posterior, marginal = self._places.posterior(query, target), None
        plain = posterior if isinstance(posterior, TargetPosterior) else None
        if len(query.points):
            with busy(self._progress):
                marginal = posterior.marginal()
            if warns:
                self._places.warn_of(query, target, None if plain is None else plain.jet)
        return Prediction(query, marginal, partial(self._level, target), plain)

    def get_prediction(
        self,
        new: Any = None,
        *,
        deriv: Any = 0,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        term: str | None = None,
        serial: bool = False,
    ) -> Prediction:
        """The curve with its uncertainty.

        Parameters
        ----------
        new, deriv, which, offset, exposure, term, serial : optional
            As in `predict`. With `serial`, the interval of a new observation is the forecast's.
        weights : str, float or array, optional
            The precision of each new observation.

        Returns
        -------
        Prediction
            With `predicted_mean`, `se_mean`, `conf_int()` and `summary_frame()`.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("accel ~ local(times)", lbr.datasets.load("mcycle"))
        >>> low, high = res.get_prediction({"times": [21]}).conf_int(obs=True)[0]
        >>> bool(low < -120 < high < 0)
        True
        """
        target = self._places.carrying(self._places.target(deriv, which, term), serial)
        query = self._places.query(new, target, offset=offset, exposure=exposure, weights=weights)
        return self._prediction(query, target, new is not None)

    def _with_covariates(
        self, query: Query, target: Target, frame: pd.DataFrame, with_group: bool = True
    ) -> pd.DataFrame:
        given, taken = self._places.covariates(query, target, with_group), set(frame)
        found = pd.DataFrame(
            {f"{name}_" if name in taken else name: values for name, values in given.items()},
            index=np.flatnonzero(query.complete),
        )
        return pd.concat([found.reindex(range(len(frame))).set_axis(frame.index), frame], axis=1)

    def bands(
        self,
        new: Any = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        deriv: Any = 0,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        term: str | None = None,
        reference: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The curve and its band as a table, ready for any plotting library.

        Parameters
        ----------
        new : DataFrame or dict, optional
            By default an even grid for each group, with other columns at their means or reference
            levels. In a sum it runs along each term in turn, with the rest at their medians.
            Without local terms it runs along each column in turn, a factor's levels included.
        alpha : float
            The band holds the curve with probability 1 - alpha.
        simultaneous : bool
            The band holds the whole curve at once.
        deriv, which, offset, exposure, weights, term : optional
            As in `get_prediction`.
        reference : dict, optional
            Such as ``{"age": 60}``. Each row is relative to the same row with those values: a ratio
            under a log link and for Cox, an odds ratio under the logit, and otherwise a difference.

        Returns
        -------
        DataFrame
            The covariates, then the columns of `summary_frame()`.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("disasters ~ local(year)", lbr.datasets.load("coal"), family="poisson")
        >>> ratio = res.bands({"year": [1950]}, reference={"year": 1860})
        >>> bool(ratio["mean_ci_upper"].iloc[0] < 1)
        True
        """
        target = self._places.target(deriv, which, term, reference)
        query = self._places.query(
            new, target, grid=True, offset=offset, exposure=exposure, weights=weights
        )
        frame = self._prediction(query, target, new is not None).summary_frame(
            alpha, simultaneous=simultaneous
        )
        return self._with_covariates(query, target, frame)

    def contrast(
        self,
        a: Any,
        b: Any,
        new: Any = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        which: str = "mean",
    ) -> pd.DataFrame:
        """One group's curve less another's.

        Parameters
        ----------
        a, b : label
            Two levels of the ``by=`` variable.
        new, alpha, simultaneous, which : optional
            As in `bands`. `new` needs no group column.

        Returns
        -------
        DataFrame
            As from `bands`, for `a` less `b`.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("weight ~ local(day, by=diet)", lbr.datasets.load("chicks"))
        >>> bool(res.contrast(3, 1, {"day": [21]})["mean"].iloc[0] > 50)
        True
        """
        places, design = self._places, self._intake.design
        if design.by is None:
            raise LocalBayesError(
                "contrast() compares groups. Fit with local(x, by=g), or for a global factor use "
                "bands(reference=...)."
            )
        for level in (a, b):
            if not isinstance(level, Hashable) or level not in design.levels:
                raise LocalBayesError(
                    f"{design.by.name} has no level {level!r}. The known levels are "
                    f"{listing(design.levels)}."
                )
        if a == b:
            raise LocalBayesError(f"contrast() needs two different groups; got {a!r} twice.")
        target, groups = places.target(0, which), [design.levels.index(level) for level in (a, b)]

        def difference(query: Query, link: bool) -> Difference:
            first, second = (places.plain(places.in_group(query, g), link) for g in groups)
            return Difference(first, second)

        def pointwise(alpha: float) -> float:
            whole = difference(places.for_groups(places.whole(target), [0]), True)
            rng = np.random.default_rng(self._fit.job.seed)
            return pointwise_level(partial(whole.errors, rng=rng), alpha)

        query = places.for_groups(places.mesh(target), [0])
        if new is not None:
            query = self._intake.reader.query(new, {}, design.predictors_of(grouped=False))
        with busy(self._progress):
            marginal = difference(query, target.link).marginal() if len(query.points) else None
            if new is not None and marginal is not None:
                places.warn_of(query, target, None)
            frame = Prediction(query, marginal, pointwise).summary_frame(
                alpha, simultaneous=simultaneous
            )
            return self._with_covariates(query, target, frame, False)

    def decompose(
        self, new: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> pd.DataFrame:
        """The ingredients of (2.2) at each row, on the response scale.

        Parameters
        ----------
        new, offset, exposure : optional
            As in `predict`.

        Returns
        -------
        DataFrame
            `start`; `local`, the flat-prior estimate, NaN where the window is empty;
            `start_weight`, rho(x); `local_n`, s0(x); and `mean`.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("disasters ~ local(year)", lbr.datasets.load("coal"), family="poisson")
        >>> res.decompose({"year": [1900]}).columns.tolist()
        ['start', 'local', 'start_weight', 'local_n', 'mean']
        """
        self._fit.need_local_term("decompose()", "use predict()")
        query, fit = self._places.query(new, offset=offset, exposure=exposure), self._fit
        table, inverse = np.zeros((0, 5)), fit.family.link.inverse
        if len(query.points):
            with busy(self._progress):
                posterior, parts = self._places.plain(query), fit.parts(query.points)
                shift, mean = posterior.shift(), inverse(posterior.eta())
            table = np.c_[
                inverse(parts.start + shift),
                inverse(parts.local + shift),
                parts.start_weight,
                parts.local_n,
                mean,
            ]
        columns = ["start", "local", "start_weight", "local_n", "mean"]
        return pd.DataFrame(spread_out(query, table), index=query.index, columns=columns)

    def sample(
        self,
        new: Any = None,
        *,
        size: int = 100,
        seed: int | None = None,
        deriv: Any = 0,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
    ) -> Array:
        """Curves drawn from the posterior.

        Parameters
        ----------
        new, deriv, which, offset, exposure : optional
            As in `predict`.
        size : int
            The number of curves.
        seed : int, optional
            The default is the fit's.

        Returns
        -------
        ndarray
            Of shape (size, rows).

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("accel ~ local(times)", lbr.datasets.load("mcycle"))
        >>> res.sample({"times": [10, 20, 30]}, size=500).shape
        (500, 3)
        """
        target, size = self._places.target(deriv, which), check_whole("size", size, 1, limits.DRAWS)
        rng = np.random.default_rng(
            self._fit.job.seed if seed is None else check_whole("seed", seed, 0, limits.SEED)
        )
        query = self._places.query(new, offset=offset, exposure=exposure)
        if size * len(query.index) > limits.DRAWN_VALUES:
            raise LocalBayesError(
                f"{size:,} curves at {len(query.index):,} rows exceed the limit of "
                f"{limits.DRAWN_VALUES:,} values. Ask for fewer of either."
            )
        posterior, draws = (
            TargetPosterior(self._fit, self._fit.curve, query, target),
            np.zeros((size, 0)),
        )
        if len(query.points):
            with busy(self._progress):
                draws = posterior.draws(size, rng)
            if new is not None:
                self._places.warn_of(query, target, posterior.jet)
        return spread_out(query, draws.T).T

    def survival_function(
        self, new: Any = None, times: Any = None, *, offset: Any = None
    ) -> pd.DataFrame:
        """For Cox, each row's probability of surviving past each time.

        Parameters
        ----------
        new, offset : optional
            As in `predict`.
        times : sequence of float, optional
            The default is the event times.

        Returns
        -------
        DataFrame
            With a column for each time.

        Examples
        --------
        >>> import localbayes as lbr
        >>> veteran = lbr.datasets.load("veteran")
        >>> res = lbr.fit("Surv(time, status) ~ local(karno)", veteran, family="cox")
        >>> res.survival_function({"karno": [30, 90]}, times=[90])[90].gt(0.5).tolist()
        [False, True]
        """
        eta = partial(self.predict, new, which="link", offset=offset)
        return survival_table(self._places, self._rows, new, times, eta)

"""The part of the results object that evaluates the curve."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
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
from .prediction import ByLevel, Prediction, spread_out
from .residuals import portable
from .survival import survival_table
from .views import View, by_level


def _predict(
    views: list[View], targets: list[Target], keywords: dict[str, Any], warns: bool, new: Any
) -> Any:
    query = views[0].places.query(new, targets[0], alone=True, **keywords)
    columns = [np.zeros(0)] * len(views)
    for k, ((places, *_), target) in enumerate(zip(views, targets)) if len(query.points) else ():
        posterior = places.direct(query, target)
        quick = places.fit.job.automatic and not target.order
        columns[k] = posterior.link.inverse(posterior.eta()) if quick else posterior.linearised()[0]
        if warns and new is not None and not k:
            places.warn_of(query, target, None if quick else posterior.jet)
    if not views[0].levelled:
        return pd.Series(spread_out(query, columns[0]), index=query.index, name="mean")
    levels = [view.level for view in views]
    return pd.DataFrame(spread_out(query, np.transpose(columns)), query.index, levels)


def _for_workers(view: View, target: Target) -> View:
    places = view.places
    curves = {} if target.term is None else {target.term: places.curve(target)}
    return view._replace(places=Places(places.intake.without_rows(), portable(places.fit), curves))


def _with_covariates(
    places: Places, query: Query, target: Target, frame: pd.DataFrame, with_group: bool = True
) -> pd.DataFrame:
    """The frame may have all the rows several times over."""
    given, taken = places.covariates(query, target, with_group), set(frame)
    found = pd.DataFrame(
        {f"{name}_" if name in taken else name: values for name, values in given.items()},
        index=np.flatnonzero(query.complete),
    )
    rows = np.arange(len(frame)) % max(len(query.index), 1)
    both = [found.reindex(rows).reset_index(drop=True), frame.reset_index(drop=True)]
    return pd.concat(both, axis=1).set_axis(frame.index)


class Predicting(Fitted):
    """Predictions, bands and draws, at new rows or the fit's own."""

    @property
    def _places(self) -> Places:
        return self._views.whole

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
    ) -> Any:
        """The curve at each row of `new`, or of the fit's data.

        Parameters
        ----------
        new : DataFrame or dict, optional
            The columns that the formula reads, or just the values if that is one column.
        deriv : int, str or (str, int)
            The order of a derivative (8.7); with several covariates, a name or (name, order).
        which : str
            ``"mean"`` for the response scale (for Cox, the hazard ratio), or ``"link"``. Where
            they have terms, ``"sd"`` for the response's standard deviation and ``"zero"`` for the
            probability of an extra zero.
        offset, exposure : str, float or array, optional
            In place of the columns that the fit named.
        term : str, optional
            One term alone, by its label in `terms`: on the link scale, with mean 0 over the rows
            of the fit. For ``z:local(x)`` it is the coefficient. `new` needs only its columns.
        serial : bool
            Add the error of ``ar(t)`` that the rows of the fit lead one to expect: a forecast.

        Returns
        -------
        Series or DataFrame
            With NaN for an incomplete row. It is lazy for a Dask table. Categories have a column
            of probabilities for each level.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("disasters ~ local(year)", lbr.datasets.load("coal"), family="poisson")
        >>> res.predict({"year": [1870, 1920]}).round().tolist()
        [3.0, 1.0]
        """
        views, keywords = self._views.of(which, term), {"offset": offset, "exposure": exposure}
        targets = [view.target(deriv, serial=serial) for view in views]
        partitions = self._intake.partitions
        new = partitions.frame if new is None and partitions is not None else new
        if not is_dask(new):
            with busy(self._progress):
                return _predict(views, targets, keywords, True, new)
        if serial:
            refuse("serial=True")
        if any(np.ndim(value) for value in keywords.values()):
            raise LocalBayesError(
                "For a Dask table, offset and exposure are a column's name or one number."
            )
        meta = _predict(views, targets, keywords, False, new._meta)  # a wrong column shows now
        views = list(map(_for_workers, views, targets))
        return new.map_partitions(partial(_predict, views, targets, keywords, False), meta=meta)

    def _level(self, places: Places, target: Target, alpha: float) -> float:
        if target.serial:
            raise LocalBayesError(
                "A forecast's band is pointwise. Leave out simultaneous=True, or serial=True."
            )
        whole, rng = places.everywhere(target), np.random.default_rng(self._fit.job.seed)
        with busy(self._progress):
            return pointwise_level(partial(places.posterior(whole, target).errors, rng=rng), alpha)

    def _prediction(self, places: Places, query: Query, target: Target, warns: bool) -> Prediction:
        posterior, marginal = places.posterior(query, target), None
        plain = posterior if isinstance(posterior, TargetPosterior) else None
        if len(query.points):
            with busy(self._progress):
                marginal = posterior.marginal()
            if warns:
                places.warn_of(query, target, None if plain is None else plain.jet)
        return Prediction(query, marginal, partial(self._level, places, target), plain)

    def _predictions(
        self, views: list[View], targets: list[Target], query: Query, warns: bool
    ) -> Prediction:
        each = [
            self._prediction(view.places, query, target, warns and not k)
            for k, (view, target) in enumerate(zip(views, targets))
        ]
        return ByLevel(each, [view.level for view in views]) if views[0].levelled else each[0]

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
        views = self._views.of(which, term)
        targets = [view.target(deriv, serial=serial) for view in views]
        keywords = {"offset": offset, "exposure": exposure, "weights": weights}
        query = views[0].places.query(new, targets[0], **keywords)
        return self._predictions(views, targets, query, new is not None)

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
            The covariates, then the columns of `summary_frame()`. Categories have the rows once
            for each `level`.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("disasters ~ local(year)", lbr.datasets.load("coal"), family="poisson")
        >>> ratio = res.bands({"year": [1950]}, reference={"year": 1860})
        >>> bool(ratio["mean_ci_upper"].iloc[0] < 1)
        True
        """
        views = self._views.of(which, term)
        places, targets = views[0].places, [view.target(deriv, reference) for view in views]
        keywords = {"offset": offset, "exposure": exposure, "weights": weights}
        query = places.query(new, targets[0], grid=True, **keywords)
        found = self._predictions(views, targets, query, new is not None)
        frame = found.summary_frame(alpha, simultaneous=simultaneous)
        frame = _with_covariates(places, query, targets[0], frame)
        return frame.reset_index(drop=True) if new is None and views[0].levelled else frame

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
        views = self._views.of(which)
        design = views[0].places.design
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
        places, target = views[0].places, views[0].target()
        groups = [design.levels.index(level) for level in (a, b)]

        def difference(places: Places, query: Query, link: bool) -> Difference:
            first, second = (places.plain(places.in_group(query, g), link) for g in groups)
            return Difference(first, second)

        def pointwise(places: Places, alpha: float) -> float:
            whole = difference(places, places.for_groups(places.whole(target), [0]), True)
            rng = np.random.default_rng(self._fit.job.seed)
            return pointwise_level(partial(whole.errors, rng=rng), alpha)

        def table(view: View) -> pd.DataFrame:
            apart = difference(view.places, query, target.link)
            marginal = apart.marginal() if len(query.points) else None
            found = Prediction(query, marginal, partial(pointwise, view.places))
            return found.summary_frame(alpha, simultaneous=simultaneous)

        query = places.for_groups(places.mesh(target), [0])
        if new is not None:
            query = places.intake.reader.query(new, {}, design.predictors_of(grouped=False))
        with busy(self._progress):
            if new is not None and len(query.points):
                places.warn_of(query, target, None)
            return _with_covariates(places, query, target, by_level(views, table), False)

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
        self._fit.need_one_curve("decompose()", "use predict(term=...)")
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
            Of shape (size, rows), or for categories (size, rows, levels).

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("accel ~ local(times)", lbr.datasets.load("mcycle"))
        >>> res.sample({"times": [10, 20, 30]}, size=500).shape
        (500, 3)
        """
        views, size = self._views.of(which), check_whole("size", size, 1, limits.DRAWS)
        seed = self._fit.job.seed if seed is None else check_whole("seed", seed, 0, limits.SEED)
        target = views[0].target(deriv)
        query = views[0].places.query(new, alone=True, offset=offset, exposure=exposure)
        if size * len(query.index) * len(views) > limits.DRAWN_VALUES:
            raise LocalBayesError(
                f"{size:,} curves at {len(query.index):,} rows exceed the limit of "
                f"{limits.DRAWN_VALUES:,} values. Ask for fewer of either."
            )
        each = [view.places.direct(query, target) for view in views]
        draws = np.zeros((len(views), size, 0))
        if len(query.points):
            with busy(self._progress):
                drawn = [own.draws(size, np.random.default_rng(seed)) for own in each]
            draws = np.array(drawn) if drawn[1:] else drawn[0][None]
            if new is not None:
                views[0].places.warn_of(query, target, each[0].jet)
        if not views[0].levelled:
            return spread_out(query, draws[0].T).T
        if not (target.link or target.order):
            draws /= draws.sum(axis=0)
        return spread_out(query, draws.T).swapaxes(0, 1)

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

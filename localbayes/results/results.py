"""The results object."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..errors import LocalBayesError, check_alpha
from ..fitting.fit import Fit
from ..formula.spec import ModelSpec
from ..frames.intake import Intake
from ..progress import busy
from ..questions.area import area
from ..questions.locating import locate
from ..questions.margins import marginal_effects
from .adequacy import StartTest, run_test
from .observing import Observing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from .summary import Wording


class Results(Observing):
    """A fitted model, with statsmodels' names wherever statsmodels has one.

    In every method `new` is a table of the columns that the formula reads; a row with a missing
    value gets NaN. `offset`, `exposure` and `weights` are read from `new` if the fit named their
    columns and `new` has them; a keyword overrides that; with neither, rates are per unit.

    Attributes
    ----------
    model : Model
        What was fitted.
    spec : ModelSpec
        Its parsed formula.

    Examples
    --------
    >>> import localbayes as lbr
    >>> res = lbr.fit("log(ozone) ~ local(temp) + wind", lbr.datasets.load("airquality"))
    >>> res.terms.index.tolist()
    ['local(temp)', 'wind']
    """

    def __init__(
        self, model: Any, spec: ModelSpec, intake: Intake, fit: Fit, progress: bool | str
    ) -> None:
        super().__init__(intake, fit, progress)
        self.model, self.spec = model, spec

    def __repr__(self) -> str:
        return f"<localbayes.Results: {self.spec}, {self._fit.family.name}, {self.nobs:,} rows>"

    @cached_property
    def _test(self) -> StartTest:
        with busy(self._progress):
            if self._fit.job.prefix:
                raise LocalBayesError(
                    "test_start() is for one sum of terms, and the multinomial family has one for "
                    "each level. Use anova() with a fit that has lines for the local terms."
                )
            return run_test(self._views.predictors[0].fit, self._intake.design)

    def test_start(self) -> StartTest:
        """Is the parametric start adequate? Without a named start, is a straight line?

        Returns
        -------
        StartTest
            With `statistic`, `pvalue` and `regions`. It prints as a verdict in words.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("NOx ~ local(E) + start(poly(E, 2))", lbr.datasets.load("ethanol"))
        >>> res.test_start().pvalue < 0.01
        True
        """
        return self._test

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        data: Any = None,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """How much the mean changes with each column, on the response scale, averaged over rows.

        A number has a slope, which for a date is per day. Each level of a factor is set against the
        first. A column changes in every term that reads it.

        Parameters
        ----------
        variables : str or list of str, optional
            The columns. The default is all that the mean depends on, those of ``zero=`` included.
        by : str or list of str, optional
            Average within each level of these columns, of the formula or of `data`.
        data : DataFrame or dict, optional
            The rows to average over, in place of the fit's. Incomplete ones are left out.
        alpha : float
            Each interval holds its effect with probability 1 - alpha.

        Returns
        -------
        DataFrame
            `effect`, `se`, `lower`, `upper` and `pvalue`, indexed by the variable and any `by`.
            For categories the effect is on each probability, and the index also has its `level`.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("wage ~ local(age) + education", lbr.datasets.load("wage"))
        >>> res.marginal_effects("age")["effect"].round(1).tolist()
        [0.7]
        """
        with busy(self._progress):
            return marginal_effects(self._views, variables, by, data, check_alpha(alpha))

    def locate(
        self,
        what: str | float,
        along: str | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Where the curve is highest or lowest, or where it crosses a value.

        If the curve cannot be told from a flat one, or never reaches the value, the location is NaN
        and a warning says so. A highest point at the edge of the data has a low `probability`.

        Parameters
        ----------
        what : str or float
            ``"max"``, ``"min"``, or a value on the response scale.
        along : str, optional
            The column that varies, if there is a choice.
        at : dict, optional
            Values of other columns. The rest are held as in `bands`.
        alpha : float
            Each interval holds its location with probability 1 - alpha.

        Returns
        -------
        DataFrame
            A row for each ``by=`` group and each crossing: `location`, `lower`, `upper`, the
            `value` there, and the `probability` that there is such a point inside the data.
            For categories each `level`'s probability is a curve, with rows of its own.

        Examples
        --------
        >>> import localbayes as lbr
        >>> formula = "cbind(reached, total - reached) ~ local(age)"
        >>> res = lbr.fit(formula, lbr.datasets.load("menarche"), family="binomial")
        >>> res.locate(0.5)["location"].round(1).tolist()
        [13.0]
        """
        with busy(self._progress):
            return locate(self._views, what, along, at, check_alpha(alpha))

    def area(
        self,
        low: Any,
        high: Any,
        along: str | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The area under the curve, on the response scale. Dates are counted in days.

        Parameters
        ----------
        low, high : float or date
            Between these values of the column.
        along, at, alpha : optional
            As in `locate`.

        Returns
        -------
        DataFrame
            A row for each ``by=`` group, and for categories each `level`: `area`, `lower`, `upper`.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("disasters ~ local(year)", lbr.datasets.load("coal"), family="poisson")
        >>> res.area(1900, 1950)["area"].round(-1).tolist()
        [50.0]
        """
        with busy(self._progress):
            return area(self._views, low, high, along, at, check_alpha(alpha))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The terms and their tests, where the start fails, what to worry about, and the rest.

        Parameters
        ----------
        alpha : float
            For the coefficients' intervals.

        Returns
        -------
        Summary
            statsmodels' class: print it, or use `as_html()`, `as_latex()` or `as_csv()`.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("disasters ~ local(year)", lbr.datasets.load("coal"), family="poisson")
        >>> "Deviance explained" in res.summary().as_text()
        True
        """
        from .summary import summarise  # statsmodels is slow to import

        return summarise(self, alpha=check_alpha(alpha), wording=self._wording)

    @cached_property
    def _wording(self) -> Wording:
        from .summary import Wording

        job = self._fit.job
        tested = job.plans and (job.start.named or not job.flat) and not job.prefix
        with busy(self._progress):
            return Wording.of(self, self.spec, self._test if tested else None)

    def save(self, path: str | PathLike[str], data: bool = True) -> None:
        """Write the fit to a file that `localbayes.load` opens, in this and every later release.

        The file holds no code. If the formula calls functions of your own, a warning names them.

        Parameters
        ----------
        path : str or Path
            Any older file there is replaced once the new one is whole.
        data : bool
            Keep the rows that were used. Without them the file's size does not grow with their
            number, and residuals and whatever else needs them say so.

        Examples
        --------
        >>> import tempfile, localbayes as lbr
        >>> res = lbr.fit("flow ~ local(year)", lbr.datasets.load("nile"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(f"{folder}/nile.lbr", data=False)
        ...     lbr.load(f"{folder}/nile.lbr").bands().equals(res.bands())
        True
        """
        from ..storage.files import save

        save(self, path, data)

    def plot(
        self,
        ax: Any = None,
        *,
        alpha: float | Sequence[float] | None = None,
        simultaneous: bool = False,
        prediction: bool = False,
        deriv: Any = 0,
        which: str = "mean",
        draws: int = 0,
        data: bool = True,
        start: bool = True,
        start_weight: bool = False,
        rug: bool = False,
        legend: bool = True,
        color: Any = None,
        term: str | None = None,
        reference: Mapping[str, Any] | None = None,
        quantiles: Sequence[float] | None = None,
    ) -> Axes:
        """Draw the fit. It never calls `show()`.

        One covariate gives the data, the curve and its band, a named start, and any repairs. Two
        give a map beside its standard error, and more a section along each. A sum gives a panel
        for each term, on the link scale, with partial residuals; the terms of ``variance=`` and
        ``zero=`` follow, on scales of their own.

        An lms fit along one number gives a centile chart, with a panel for each group. An ordinal
        or multinomial fit gives its probabilities stacked, along each column with the others held.
        Neither has a band, so asking for one draws curves instead: ``plot(alpha=0.05)`` gives the
        lms mean, or each level's probability, with its band. So do `simultaneous`, `draws`,
        `deriv` and `reference`. For the terms of a category, use ``which="link"``.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Where to draw. A single Axes is divided if several panels are needed.
        alpha : float or sequence of float, optional
            One band for each, such as ``(0.5, 0.05)`` for 50% inside 95%. The default is 0.05.
        simultaneous : bool
            Make the bands simultaneous.
        prediction : bool
            Add the interval for a new observation. A sum is then drawn as sections of the whole.
        deriv, which, term, reference : optional
            As in `bands`. ``which="sd"`` and ``"zero"`` are drawn over the rows, pooled.
        draws : int
            The number of posterior curves to add.
        data, start, start_weight, rug, legend : bool
            Show the rows; the start and its repairs; a strip of rho(x); a rug; a legend, or the
            centiles' names.
        color : color, optional
            Of a single curve. The default is the next in the Axes' cycle.
        quantiles : sequence of float, optional
            Draw a chart of these centiles, as `quantiles` gives them, in any family that has a
            distribution. The rows are shown if no other column is held. ``()`` asks for the curve
            with its band, in place of a chart or a stack.

        Returns
        -------
        Axes
            The first panel.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("accel ~ local(times)", lbr.datasets.load("mcycle"))
        >>> res.plot(deriv=1, simultaneous=True).get_ylabel()
        'slope of accel in times'
        >>> chart = lbr.fit("gag ~ local(age)", lbr.datasets.load("gag"), family="lms")
        >>> [name.get_text() for name in chart.plot(quantiles=(0.05, 0.5, 0.95)).texts]
        ['5th', '50th', '95th']
        """
        from ..plots.choice import PlotRequest
        from ..plots.figure import draw
        from ..plots.look import Look
        from ..plots.scene import drawable

        if self._intake.outlined:
            data = False
            if rug:
                self._intake.refuse("rug=True")
        look = Look.of(
            alpha, simultaneous, prediction, draws, data, start, start_weight, rug, legend, color
        )
        with busy(self._progress):
            rows, predict = drawable(self._rows), partial(self._prediction, warns=False)
            request = PlotRequest(self._views, rows, predict, look, deriv, which, term, reference)
            return draw(ax, request.drawings(quantiles))

    def plot_diagnostics(self) -> Figure:
        """Draw the residuals, their spread and autocorrelation, and any random effects.

        The residuals are quantile residuals, randomised for a discrete response, so they are
        standard normal in every family if the model is right.

        Categories get each level's observed share against its expected one, with two standard
        errors each way, and the gap between the two along each covariate. Only ordered ones have
        quantile residuals as well.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("disasters ~ local(year)", lbr.datasets.load("coal"), family="poisson")
        >>> res.plot_diagnostics().axes[0].get_ylabel()
        'quantile residual'
        """
        from ..plots.diagnostics import draw_diagnostics

        with busy(self._progress):
            return draw_diagnostics(self._views, self._rows)

"""The results object."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from ..errors import check_alpha
from ..fitting.fit import Fit
from ..formula.spec import ModelSpec
from ..frames.intake import Intake
from ..progress import busy
from .adequacy import StartTest, run_test
from .predicting import Predicting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class Results(Predicting):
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
            return run_test(self._fit, self._intake.design)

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

        job, alpha = self._fit.job, check_alpha(alpha)
        test = self._test if job.plans and (job.start.named or not job.flat) else None
        with busy(self._progress):
            return summarise(self, self.spec, test, alpha)

    def plot(
        self,
        ax: Any = None,
        *,
        alpha: float | Sequence[float] = 0.05,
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
    ) -> Axes:
        """Draw the fit. It never calls `show()`.

        One covariate gives the data, the curve and its band, a named start, and any repairs. Two
        give a map beside its standard error, and more a section along each. A sum gives a panel
        for each term, on the link scale, with partial residuals.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Where to draw. A single Axes is divided if several panels are needed.
        alpha : float or sequence of float
            One band for each, such as ``(0.5, 0.05)`` for 50% inside 95%.
        simultaneous : bool
            Make the bands simultaneous.
        prediction : bool
            Add the interval for a new observation. A sum is then drawn as sections of the whole.
        deriv, which, term, reference : optional
            As in `bands`.
        draws : int
            The number of posterior curves to add.
        data, start, start_weight, rug, legend : bool
            Show the rows; the start and its repairs; a strip of rho(x); a rug; a legend.
        color : color, optional
            Of a single curve. The default is the next in the Axes' cycle.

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
        """
        from ..plots.figure import draw, targets_for
        from ..plots.look import Look

        look = Look.of(
            alpha, simultaneous, prediction, draws, data, start, start_weight, rug, legend, color
        )
        targets = targets_for(self._places, look, deriv, which, term, reference)
        with busy(self._progress):
            predict = partial(self._prediction, warns=False)
            return draw(ax, self._places, self._rows, targets, look, predict)

    def plot_diagnostics(self) -> Figure:
        """Draw the residuals, their spread and autocorrelation, and any random effects.

        The residuals are quantile residuals, randomised for a discrete response, so they are
        standard normal in every family if the model is right.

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
            return draw_diagnostics(self._places, self._rows)

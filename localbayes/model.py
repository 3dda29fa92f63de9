"""The entry points: a formula and a table in, results out."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from . import progress as bar
from .errors import LocalBayesError, warn
from .families import find_family
from .fitting.dispatch import run
from .fitting.plan import Job
from .fitting.pool import Pool
from .formula.parser import parse
from .formula.spec import ModelSpec
from .frames.intake import Intake, from_memory, from_partitions
from .frames.partitions import check_streamable
from .frames.reader import Reader
from .frames.response import check_form
from .frames.tables import as_frame, is_dask, labels_of
from .frames.variables import Theory
from .options import find_prior
from .predictors import Formulas, periods_of
from .priors.prior import Prior
from .results.notes import findings_in_words
from .results.results import Results


def _caller() -> Mapping[str, Any]:
    """The names visible where the package was called from."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals is globals():
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


@contextmanager
def _within_memory(spec: ModelSpec) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        remedy = "Use fewer terms, or give a long table as a Dask DataFrame."
        if spec.start is not None:
            remedy += (
                " Each column of start(...) is held for every row, so a factor of many levels "
                "belongs outside it, as a global term."
            )
        raise LocalBayesError(f"The fit ran out of memory. {remedy}") from error


class Model:
    """A formula bound to its data, checked and ready to fit. Make one with `from_formula`.

    Attributes
    ----------
    spec : ModelSpec
        The parsed formula.
    """

    def __init__(
        self, spec: ModelSpec, intake: Intake, pool: Pool, job: Job, progress: bool | str
    ) -> None:
        self.spec, self._intake, self._pool, self._job, self._progress = (
            spec,
            intake,
            pool,
            job,
            progress,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str | ModelSpec,
        data: Any,
        *,
        family: Any = "gaussian",
        q: float | None = None,
        prior: Prior | str | float = "auto",
        weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        variance: str = "auto",
        zero: str | None = None,
        hurdle: bool = False,
        missing: str = "drop",
        seed: int = 0,
        progress: bool | str = "auto",
    ) -> Model:
        """Read and check the data. The arguments are those of `localbayes.fit`.

        Examples
        --------
        >>> import localbayes as lbr
        >>> print(lbr.Model.from_formula("flow ~ local(year)", lbr.datasets.load("nile")).spec)
        flow ~ local(year)
        """
        spec = parse(str(formula) if isinstance(formula, ModelSpec) else formula)
        formulas = Formulas.of(find_family(family, q), variance, zero, hurdle)
        family, found = formulas.family, find_prior(prior)
        check_form(spec.response.kind, family)
        if spec.strata and "Surv" not in family.forms:
            raise LocalBayesError(
                f"strata(...) is for family='cox'; got family={family.name!r}. For a level in each "
                "group, enter the column as a global term."
            )
        if not isinstance(progress, bool | np.bool_) and progress != "auto":
            raise LocalBayesError(f"progress must be True, False or 'auto'; got {progress!r}.")
        frame, caller = data if is_dask(data) else as_frame(data), _caller()
        if not labels_of(frame):
            raise LocalBayesError("The data are empty: 0 usable rows, and no columns.")
        options = formulas.options(spec, frame, caller)
        design = options[0].design
        extras = {
            "weights": weights,
            "freq_weights": freq_weights,
            "offset": offset,
            "exposure": exposure,
        }
        reader = Reader.of(design, family, extras, missing)
        with bar.busy(progress), _within_memory(spec):
            read = from_partitions if is_dask(data) else from_memory
            intake, pool = read(reader, frame, partial(periods_of, options))
        job = formulas.job(options, reader.family, found, seed, pool)
        check_streamable(job, pool)
        if isinstance(design.start, Theory) and pool.rows is not None:
            design.start.check(pool.rows.points.inputs, np.array(job.start.guess))
        return cls(spec, intake, pool, job, progress)

    def fit(self) -> Results:
        """Fit the model. What needs attention is both a warning and a note in the summary.

        Examples
        --------
        >>> import localbayes as lbr
        >>> lbr.Model.from_formula("flow ~ local(year)", lbr.datasets.load("nile")).fit().nobs
        100
        """
        with bar.busy(self._progress), _within_memory(self.spec):
            outcome = run(self._job, self._pool)
        for note in findings_in_words(outcome, self._intake.design):
            if note.warns:
                warn(note.text)
        return Results(self, self.spec, self._intake, outcome, self._progress)


def fit(
    formula: str | ModelSpec,
    data: Any,
    *,
    family: Any = "gaussian",
    q: float | None = None,
    prior: Prior | str | float = "auto",
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    variance: str = "auto",
    zero: str | None = None,
    hurdle: bool = False,
    missing: str = "drop",
    seed: int = 0,
    progress: bool | str = "auto",
) -> Results:
    """Fit a local Bayesian regression.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ local(x)"`` or ``"y ~ local(x, h=0.3, order=1) + start(poly(x, 2)) + z"``.
        Without a ``local(...)`` term it is the plain linear, generalised, mixed or Cox model.
        It runs Python code, so it must come from a source you trust.
    data : DataFrame
        From pandas, Polars or Dask; a PyArrow Table; or a dict of arrays. It is never modified.
    family : str or statsmodels family
        For measurements "gaussian", "student", "adaptive" or "quantile"; for counts "poisson",
        "quasipoisson" or "negativebinomial"; for shares "binomial", "quasibinomial" or "beta";
        for amounts "gamma" or "tweedie"; for survival times "cox"; for growth charts "lms"; for
        categories "ordinal" or "multinomial".
    q : float, optional
        For ``family="quantile"``, the share of responses below the curve. The default is 0.5.
    prior : str, float or Prior
        ``"auto"`` for the best estimate we can make, with bands that allow for smoothing bias;
        ``"flat"`` for the classical local fit; or one of the paper's priors.
    weights, freq_weights : str or array, optional
        Precisions (the variance is sigma^2 / w), and the number of times each row was seen.
    offset, exposure : str or array, optional
        A known part of the linear predictor, and under a log link a known multiplier of the mean.
    variance : str
        ``"constant"``, ``"local"`` (sigma changes with x), or ``"auto"``: local on clear evidence,
        and for normal errors constant under any prior but ``"auto"``. Or terms for the log of the
        variance or dispersion, such as ``"~ local(age) + sex"``.
    zero : str, optional
        Terms for the logit of an extra zero, such as ``"~ 1"`` or ``"~ local(x)"``, beside
        "poisson", "negativebinomial", "gamma" or "beta".
    hurdle : bool
        The `zero` terms are for any zero, and the counts for those above it.
    missing : str
        ``"drop"`` incomplete rows, or ``"raise"`` an error.
    seed : int
        For draws of the start, simultaneous bands and the test of the start.
    progress : bool or "auto"
        Show a bar during long work; ``"auto"`` does so on a terminal or in a notebook.

    Examples
    --------
    >>> import localbayes as lbr
    >>> ethanol = lbr.datasets.load("ethanol")
    >>> res = lbr.fit("NOx ~ local(E, h=0.3, order=1) + start(poly(E, 2))", data=ethanol)
    >>> res.params.round(2).tolist()
    [1.96, -1.07, -9.26]
    """
    return Model.from_formula(
        formula,
        data,
        family=family,
        q=q,
        prior=prior,
        weights=weights,
        freq_weights=freq_weights,
        offset=offset,
        exposure=exposure,
        variance=variance,
        zero=zero,
        hurdle=hurdle,
        missing=missing,
        seed=seed,
        progress=progress,
    ).fit()


def load(path: str | PathLike[str], context: Mapping[str, Any] | None = None) -> Results:
    """Open a fit that `Results.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or Path
        The file.
    context : dict, optional
        By their names, the functions of your own that the formula calls.

    Returns
    -------
    Results

    Examples
    --------
    >>> import tempfile, localbayes as lbr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lbr.fit("flow ~ local(year)", lbr.datasets.load("nile")).save(f"{folder}/nile.lbr")
    ...     lbr.load(f"{folder}/nile.lbr").nobs
    100
    """
    from .storage import files  # which imports statsmodels, and that is slow

    return files.load(path, context)

"""Saving a fit, and loading it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..arrays import Array
from ..errors import LocalBayesError, check_flag, ignoring, listing, warn
from ..fitting.multi import together
from ..formula.parser import parse
from ..frames.intake import Intake
from ..frames.variables import Theory
from ..model import Model
from ..progress import busy
from ..records import Sample, Working
from ..results.results import Results
from . import archive
from .archive import Malformed
from .reading import describe, given_by, reader_of
from .records import Parser, Writer
from .report import Check, Report
from .rows import all_rows, intake_of, made_again, outline
from .schema import SCHEMA
from .tables import restored

_STRUCTURE = "structure"  # the name in context= of a prior's own function


def _given(intake: Intake, structure: Any) -> dict[str, Any]:
    """What a reader makes for itself, or is given by the user."""
    design, found = intake.design, made_again(intake)
    found["function of the formula"] = design.locate
    if isinstance(design.start, Theory):
        found["theory of the formula"] = design.start
    return found | ({"function of the prior": structure} if callable(structure) else {})


def _check_pooled(sites: list[Sample | Working]) -> None:
    """The paper's estimator keeps the sums at its sites, even in a file without the rows."""
    if any(own.count.sum() < 2 * len(own.count) for own in sites):
        raise LocalBayesError(
            "This fit has the paper's estimator, which works out each window from the rows in it, "
            "and they are too few to be pooled. So it cannot be saved without them. Save it with "
            "data=True, or fit without h, span and a named prior."
        )
    if alone := max((int((own.count == 1).sum()) for own in sites), default=0):
        warn(
            f"The paper's estimator keeps the mean of each pool of rows, and in {alone:,} of these "
            "there is one row, which can be read from the file. If that matters, round the "
            "covariate, or fit without h, span and a named prior."
        )


def _check_opens(write: Writer, document: Any, context: Mapping[str, Any], path: Path) -> None:
    """So that nobody learns only later that a fit is lost."""
    try:
        _results(json.loads(json.dumps(document)), write.arrays, context, path)
    except Exception as error:
        raise LocalBayesError(
            f"This fit is not saved, because its file would not open again: {error}"
        ) from error


def save(results: Results, path: Any, data: Any) -> None:
    path, intake, fit = archive.as_path(path), results._intake, results._fit
    data = check_flag("data", data) and not intake.outlined
    structure = fit.job.prior and fit.job.prior.structure
    formulas = describe(intake.reader, [own.intake.origin for own in results._views.predictors])
    formulas.needs.extend([_STRUCTURE] * callable(structure))
    with busy(results._progress):
        ranges = outline(intake)
        write = Writer(SCHEMA, rows=data)
        document = {"written_by": __version__, "formulas": write(formulas)}
        document["rows"] = write(all_rows(intake) if data else ranges)
        write.give(_given(intake if data else intake.without_rows(), structure))
        document["predictors"] = write(fit.each or [fit])
        document["report"] = write(Report.of(results))
        document["check"] = write(Check.of(results, restored(intake.design.scope, ranges.columns)))
        _check_pooled([] if data else write.met(Sample, Working))
        _check_opens(write, document, {_STRUCTURE: structure} | intake.design.scope.captured, path)
        archive.write(path, document, write.arrays)
    if formulas.needs:
        given = ", ".join(f"{name!r}: {name}" for name in formulas.needs)
        warn(
            f"The fit is saved, but a file cannot hold {listing(formulas.needs)} of your own. To "
            f"open it, write load(path, context={{{given}}})."
        )


@ignoring()
@np.errstate(all="ignore")
def _results(
    document: Any, arrays: Mapping[str, Array], context: Mapping[str, Any], path: Path
) -> Results:
    read = Parser(SCHEMA, arrays)
    formulas = read(document["formulas"], "formulas")
    reader = reader_of(formulas, context)
    origins = [(own or formulas.formulas[0]).origin for own in formulas.formulas]
    intake = intake_of(read(document["rows"], "table_rows"), reader, origins)
    read.given = _given(intake, given_by(context, formulas.needs).get(_STRUCTURE))
    first, *others = read(document["predictors"], "[predictor]")
    fit = together(first, others) if first.job.several and not first.windows else first
    spec = parse(formulas.formulas[0].text)
    results = Results(Model(spec, intake, fit.pool, fit.job, "auto"), spec, intake, fit, "auto")
    read(document["report"], "report").put_in(results)
    if read(document["check"], "check").holds(results):
        str(results.summary())  # so that a report which is not whole fails here
        return results
    if formulas.needs:
        raise LocalBayesError(
            f"The fit in {path} does not give the predictions that it gave when it was saved. "
            f"Check that context= has the same {listing(formulas.needs)} as then."
        )
    raise Malformed("its fit does not give the predictions that are stored with it")


def load(path: Any, context: Mapping[str, Any] | None) -> Results:
    if context is not None and not isinstance(context, Mapping):
        raise LocalBayesError(
            f"context is a dict from names to your own functions; got {type(context).__name__}."
        )
    path = archive.as_path(path)
    try:
        return _results(*archive.read(path), context or {}, path)
    except LocalBayesError:
        raise
    except PermissionError as error:
        raise LocalBayesError(f"{path} cannot be read: {error.strerror}.") from error
    except Exception as error:  # whatever a damaged file leads to, in any library
        why = str(error) if isinstance(error, Malformed) else "it is cut off, or a part is damaged"
        raise LocalBayesError(
            f"{path} cannot be opened: {why}. It has been altered since it was saved, so get a new "
            "copy, or fit and save again."
        ) from error

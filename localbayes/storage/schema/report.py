"""What the fit reported when it was saved, and the values by which a reader checks itself."""

from __future__ import annotations

from ...results.adequacy import StartTest
from ...results.rendering import Facts, Notes, SummaryTable
from ..records import Record
from ..report import Check, Report, Wording
from ..tables import Frame, Labels

RECORDS = (
    Record(
        "report",
        "",
        Report,
        "deviance:float llf:float parameters:float df_model:float family_params:{float} "
        "coefficients:coefficients terms:table repairs:table test:test|none summary:summary "
        "curves:[{curve}] medians:[array|none]",
        "Its figures and tables. For each predictor it has the curve of each local term alone, "
        "and the covariates' medians.",
    ),
    Record(
        "summary",
        "",
        Wording,
        "head:facts terms:figures notes:notes effects:figures details:facts",
        "The summary's words, but for its coefficients.",
    ),
    Record("facts", "", Facts, "long:[(text,text)] short:[(text,text)]", "Labels and values."),
    Record("figures", "", SummaryTable, "header:[text] rows:[[text]]", "A table, as it is shown."),
    Record("notes", "", Notes, "notes:[text]", "Sentences."),
    Record(
        "test",
        "",
        StartTest,
        "statistic:float pvalue:float regions:table verdict@_verdict:text words@_words:text",
        "The test of the start.",
    ),
    Record("table", "", Frame, "names:[text] columns:[labels] index:[labels]", "A DataFrame."),
    Record(
        "labels",
        "",
        Labels,
        "name:value numbers:array|none values:value type:text zone:value regular:bool",
        "One column or index: as `numbers`, which may be codes of `values`; or as `values` alone.",
    ),
    Record(
        "check",
        "",
        Check,
        "columns:[column] mean:[array] se:[array] variance:array|none",
        "At a few made-up rows: each predictor, its standard error, and any relative variance.",
    ),
)

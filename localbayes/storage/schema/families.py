"""Families, each with its own parameters at their estimates, and links."""

from __future__ import annotations

from ...families import FAMILIES
from ...families.base import Family
from ...families.links import Identity, Log, Logit
from ...families.mixture import Mixture
from ...families.multi.dispersed import COUNTS, DISPERSED, Dispersed
from ...families.multi.zeros import WithZeros
from ...fitting.multi import Unobserved
from ..records import Record

_SHAPED = "scale:float level_doubt:float"
_FAMILIES = {
    "gaussian": ("", "Normal errors."),
    "student": ("df@degrees:float scale:float", "Student's t, with its squared scale."),
    "quantile": (f"{_SHAPED} q:float check:float", "One quantile, with its mean check loss."),
    "adaptive": (f"{_SHAPED} density:mixture", "Errors whose density was estimated."),
    "poisson": ("", "Counts."),
    "quasipoisson": ("", "Counts with a dispersion."),
    "negativebinomial": ("theta:float held@pools:bool", "Its theta may have been `held` fixed."),
    "binomial": ("", "Successes among trials."),
    "quasibinomial": ("", "Shares with a dispersion."),
    "beta": ("precision:float", "Shares between 0 and 1."),
    "gamma": ("shape:float", "Amounts above 0."),
    "tweedie": ("power:float held@pools:bool dispersion:float|none", "Amounts with zeros."),
    "cox": ("", "Survival times."),
    "lms": ("", "Its predictors are the log median, the log of the squared spread, and the power."),
    "ordinal": ("levels:value", "Its predictors are the sum, and each cut after the first, 0."),
    "multinomial": ("levels:value", "Its predictors are the later levels' log odds on the first."),
}


def _dispersed(base: Family) -> Dispersed:
    return COUNTS if base.name == COUNTS.name else DISPERSED[base.name]


RECORDS = (
    *(Record(name, "family", type(FAMILIES[name]), *own) for name, own in _FAMILIES.items()),
    Record(
        "dispersed",
        "family",
        Dispersed,
        "base:family",
        "A family whose second predictor is the log of its dispersion, if it has one. A third, "
        "for Student's t, is the log of its degrees of freedom.",
        _dispersed,
    ),
    Record(
        "with_zeros",
        "family",
        WithZeros,
        "others:dispersed hurdle:bool",
        "Those predictors, and last the logit of an extra zero, or with `hurdle` of any zero.",
    ),
    Record(
        "unobserved",
        "family",
        Unobserved,
        "name:text link:link",
        "Stands for the family in a predictor after the first.",
    ),
    Record(
        "mixture",
        "shape",
        Mixture,
        "share:array mean:array variance:array",
        "Of normal distributions.",
    ),
    Record("identity", "link", Identity, "", "The mean itself."),
    Record("log", "link", Log, "", "Its logarithm."),
    Record("logit", "link", Logit, "", "Its log odds."),
)

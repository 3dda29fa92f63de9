"""Response distributions. A new family is one module and one entry in `FAMILIES`."""

from __future__ import annotations

from typing import Any

from ..errors import LocalBayesError, check_choice
from .adaptive import Adaptive
from .base import Family
from .beta import Beta
from .binomial import Binomial, QuasiBinomial
from .cox import Cox
from .gamma import Gamma
from .gaussian import Gaussian
from .multi.lms import BoxCox
from .multi.multinomial import Multinomial
from .multi.ordinal import Ordinal
from .negativebinomial import NegativeBinomial
from .poisson import Poisson, QuasiPoisson
from .quantile import Quantile
from .student import Student
from .tweedie import Tweedie

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(),
        Poisson(),
        QuasiPoisson(),
        Binomial(),
        Student(),
        Cox(),
        NegativeBinomial(),
        QuasiBinomial(),
        Beta(),
        Gamma(),
        Tweedie(),
        Quantile(),
        Adaptive(),
        BoxCox(),
        Ordinal(),
        Multinomial(),
    )
}


def _counterpart(theirs: Any) -> Family:
    """Of a statsmodels family, with any parameter of its own held where it was set."""
    found = FAMILIES[check_choice("family", type(theirs).__name__.lower(), FAMILIES)]
    link = type(theirs.link).__name__.lower()
    if link != found.link.name:
        raise LocalBayesError(
            f"The {found.name} family is fitted with its default link, {found.link.name}; "
            f"got the {link} link. Write family={found.name!r}."
        )
    if (alpha := getattr(theirs, "alpha", None)) is not None:
        if not 0 < alpha < float("inf"):
            raise LocalBayesError(
                f"alpha must be above 0; got {alpha!r}. To estimate it, write "
                "family='negativebinomial'."
            )
        return NegativeBinomial(1 / float(alpha), pools=True)
    if (power := getattr(theirs, "var_power", None)) is not None:
        if not 1 <= power <= 2:
            raise LocalBayesError(
                f"var_power must be from 1 to 2; got {power!r}. To estimate it, write "
                "family='tweedie'."
            )
        return {1: QuasiPoisson(), 2: Gamma()}.get(power, Tweedie(float(power), pools=True))
    return found


def find_family(family: Any, q: Any = None) -> Family:
    """The family of this name, or our counterpart of a statsmodels family."""
    if type(family).__module__.startswith("statsmodels") and hasattr(family, "link"):
        return _counterpart(family).at_quantile(q)
    return FAMILIES[check_choice("family", family, FAMILIES)].at_quantile(q)

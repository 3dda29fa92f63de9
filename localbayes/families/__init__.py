"""Response distributions. A new family is one module and one entry in `FAMILIES`."""

from __future__ import annotations

from typing import Any

from ..errors import LocalBayesError, check_choice
from .base import Family
from .binomial import Binomial
from .cox import Cox
from .gaussian import Gaussian
from .poisson import Poisson, QuasiPoisson
from .student import Student

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Gaussian(), Poisson(), QuasiPoisson(), Binomial(), Student(), Cox())
}


def find_family(family: Any) -> Family:
    """The family of this name, or our counterpart of a statsmodels family."""
    if type(family).__module__.startswith("statsmodels") and hasattr(family, "link"):
        found = FAMILIES[check_choice("family", type(family).__name__.lower(), FAMILIES)]
        link = type(family.link).__name__.lower()
        if link != found.link.name:
            raise LocalBayesError(
                f"The {found.name} family is fitted with its default link, {found.link.name}; "
                f"got the {link} link. Leave the link out."
            )
        return found
    return FAMILIES[check_choice("family", family, FAMILIES)]

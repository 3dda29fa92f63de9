"""Which of a fit's curves a panel shows, and what that is called."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..families.multi.zeros import WithZeros
from ..results.places import Places

_DISPERSIONS = {"gaussian": "variance", "student": "squared scale", "lms": "squared spread"}


class Names(NamedTuple):
    """Of a curve on its own scale, on its link's, and over its value at a reference."""

    value: str
    linear: str
    ratio: str

    @classmethod
    def of(cls, value: str, link: str, outcome: str) -> Names:
        ratio = f"odds ratio for {outcome}" if link == "logit" else f"ratio of {value}"
        return cls(value, value if link == "identity" else f"{link} {value}", ratio)


@dataclass(frozen=True)
class Subject:
    whole: Places
    places: Places  # in which it looks like a fit of one curve
    predictor: int = 0  # whose points it reads
    kind: str = "predictor"  # or one that is derived from them: 'mean', 'sd', 'zero' or 'level'

    @property
    def derived(self) -> bool:
        return self.kind != "predictor"

    @property
    def hurdle(self) -> bool:
        return isinstance(family := self.whole.fit.family, WithZeros) and family.hurdle

    @property
    def response(self) -> str:
        """What the response's mean is called."""
        intake, family = self.whole.intake, self.whole.fit.family
        name, exposure = intake.design.response[0].name, intake.reader.extras.get("exposure")
        if family.trials:
            success = intake.reader.coding[1] if intake.reader.coding else None
            if len(intake.design.response) == 2:
                return f"proportion {name}"
            return f"P({name})" if success is None else f"P({name} = {success})"
        if "exposure" in intake.reader.extras:
            return f"{name} per {exposure if isinstance(exposure, str) else 'unit exposure'}"
        q = getattr(family, "q", None)
        return name if q is None else f"{q:g} quantile of {name}"

    @property
    def names(self) -> Names:
        family, role = self.whole.fit.family, self.places.fit.job.role
        name, value = self.whole.design.response[0].name, self.response
        if self.kind == "sd":
            value = f"standard deviation of {value}"
        elif self.kind == "level":
            value, name = "probability", "each level"
        elif role.kind == "zero":
            name = f"{name} = 0" if self.hurdle else "an extra zero"
            value = f"P({name.removeprefix('an ')})"
        elif role.kind == "variance":
            value = _DISPERSIONS.get(family.name, "dispersion")
        elif role.kind == "power":
            value = "Box-Cox power"
        elif family.levels:
            odds = f"\n{role.name} vs {family.levels[0]}" if role.name else f" higher {name}"
            return Names(f"odds of{odds}", f"log odds of{odds}", f"odds ratio for{odds}")
        elif family.name == "lms":
            value = f"{'mean' if self.derived else 'median'} {value}"
        elif isinstance(family, WithZeros) and not self.derived:
            value += " (count part)" if family.discrete else " above 0"
        return Names.of(value, self.places.fit.family.link.name, name)

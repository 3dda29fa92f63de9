"""From `variance=`, `zero=` and `hurdle=` to a family's linear predictors, and the job of each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .errors import LocalBayesError, Unsupported, check_choice, check_flag, listing
from .families import Family
from .families.links import Identity, Log, Logit
from .families.multi.base import MultiFamily, Role
from .families.multi.dispersed import COUNTS, DISPERSED
from .families.multi.zeros import WithZeros
from .fitting.multi import Unobserved
from .fitting.plan import Globals, Job, Plan, StartPlan
from .fitting.pool import Pool
from .formula.parser import argument_of, parse_terms
from .formula.spec import ModelSpec
from .frames.design import Design, Others
from .frames.scope import Scope
from .options import Options
from .priors.prior import Prior

_LINKS = {"variance": Log(), "tails": Log(), "power": Identity()}  # the others are logits
_AUTOMATIC = StartPlan("auto", "automatic")
_BESIDE_ZEROS = {"poisson": COUNTS} | {
    k: DISPERSED[k] for k in ("negativebinomial", "gamma", "beta")
}


def _refuse(condition: object, message: str) -> None:
    if condition:
        raise LocalBayesError(message)


def _with_predictors(family: Family, variance: str, zero: bool, hurdle: bool) -> Family:
    name, dispersed = family.name, variance in ("local", "formula")
    # The spread of these two is that of their pilot's fit, which has no formula.
    piloted = variance == "local" and family.uneven and family.robust
    _refuse(
        dispersed and name not in (*DISPERSED, "lms") and not piloted,
        f"{'A formula in variance=' if variance == 'formula' else f'variance={variance!r}'} is for "
        "the families "
        f"{listing([*DISPERSED, 'lms'])}{', and for quantile and adaptive' * (variance == 'local')}"
        f"; got family={name!r}. Leave variance out"
        + ", or use family='negativebinomial'" * family.counts
        + ".",
    )
    _refuse(
        zero and name not in _BESIDE_ZEROS,
        f"zero= is for the families {listing(_BESIDE_ZEROS)}; got family={name!r}. Leave it out.",
    )
    _refuse(hurdle and not zero, "hurdle=True needs terms for the zeros. Add zero='~ 1'.")
    _refuse(
        (zero or dispersed) and name == "negativebinomial" and family.pools,
        "Beside variance= or zero= the dispersion is estimated. Write family='negativebinomial'.",
    )
    if zero:
        return WithZeros(_BESIDE_ZEROS[name], hurdle)
    return DISPERSED.get(name, family) if dispersed else family


def _following(plan: Plan, role: Role) -> Plan:
    """A term of the main formula, in another predictor and with none of its options."""
    repairs = None if role.kind == "variance" else ()
    given = plan.label, plan.domain, None, plan.family, None, _AUTOMATIC, "additive"
    return Plan(*given, None, None, None, None, plan.kernel, "constant", plan.seed, repairs)


def _check(job: Job, family: MultiFamily, spec: ModelSpec) -> None:
    """What only some families with several predictors can have."""
    ordinary = family.name == "gaussian" and job.variance == "local"
    what = "a formula for the variance" if family.base else f"the {family.title} family"
    what = f"variance='local' in the {family.name} family" if job.variance == "local" else what
    unsupported = {
        "a named prior": job.prior is not None and not ordinary,
        "h, span or a correction": not (job.automatic or ordinary),
        "start(...)": spec.start is not None and family.base is None,
        "ar(...)": job.serial and not family.serial,
        "random effects": job.groupings and not family.mixed,
        "offset(...)": spec.offsets and family.name == "multinomial",
        "shape=": job.shaped and family.name == "multinomial",
        "removing the intercept": not job.intercept and family.name == "ordinal",
    }
    for feature in (feature for feature, used in unsupported.items() if used):
        remedy = ", or use cluster(id)" * (feature in ("ar(...)", "random effects"))
        raise Unsupported(f"Not supported with {what}: {feature}. Do without it{remedy}.")


@dataclass(frozen=True)
class Formulas:
    """What a call says of the predictors beside the main one."""

    asked: Family  # with all of them
    variance: str  # 'auto', 'constant', 'local' or 'formula'
    texts: dict[str, str]  # by the kind of predictor

    @classmethod
    def of(cls, family: Family, variance: Any, zero: Any, hurdle: Any) -> Formulas:
        texts = {} if zero is None else {"zero": zero}
        if isinstance(variance, str) and "~" in variance:
            texts["variance"], variance = variance, "formula"
        else:
            choices = ("auto", "constant", "local")
            check_choice("variance, if not terms such as '~ local(x)',", variance, choices)
        family = _with_predictors(family, variance, zero is not None, check_flag("hurdle", hurdle))
        return cls(family, variance, texts)

    @property
    def family(self) -> Family:
        """That reads the rows. Normal ones keep their sums, which a local variance can do with."""
        ordinary = self.asked.name == "gaussian" and self.variance == "local"
        return DISPERSED["gaussian"].base if ordinary else self.asked

    def options(self, spec: ModelSpec, frame: Any, caller: Mapping[str, Any]) -> dict[int, Options]:
        """By predictor, of the main formula and of each other one that was given."""
        family, scope = self.asked, Scope(spec.text)
        labels = family.takes_labels(spec.response.kind)
        main = Design.of(spec, frame, caller, labels, scope)
        found = {0: Options(spec, main, caller)}
        if not isinstance(family, MultiFamily):
            return found
        for k, role in enumerate(family.roles):
            if role.kind in self.texts:
                own = parse_terms(role.kind, self.texts[role.kind], spec.response)
                named = replace(scope, argument=argument_of(role.kind, spec.response))
                design = Design.of(own, frame, caller, labels, named)
                response = [alias for part in design.response for alias in part.aliases]
                _refuse(
                    design.columns_of(response) <= design.columns_of(design.predictors),
                    f"{role.kind}= reads the response, {spec.response}, and a distribution cannot "
                    "depend on its own outcome. Use the columns that predict it instead.",
                )
                design.others = Others(())
                found[k] = Options(own, design, caller)
        designs = (found[k].design if k and k in found else None for k in range(len(family.roles)))
        main.others = Others(tuple(designs) if self.texts else ())
        return found

    def _other(self, main: Job, role: Role, options: Options | None, pool: Pool) -> Job:
        family = Unobserved(role.name, _LINKS.get(role.kind, Logit()))
        if options is not None:
            job = options.job(family, None, "constant", main.seed, pool)
            _refuse(
                not job.automatic or job.shaped,
                f"In {role.kind}=, a local(...) term has no h, span or shape. Leave that out.",
            )
            return replace(job, role=role, clusters=main.clusters)
        bare = replace(
            main, family=family, role=role, groupings=(), times=None, variance="constant"
        )
        if role.kind == "formula":
            return bare
        curved = main.family.name == "lms" and (self.variance, role.kind) != (
            "constant",
            "variance",
        )
        curved |= (self.variance, role.kind) == ("local", "variance")
        plans = tuple(_following(plan, role) for plan in main.plans if curved)
        return replace(
            bare,
            plans=plans,
            globals=Globals(),
            start=_AUTOMATIC,
            prior=None,
            intercept=True,
            follows=True,
        )

    def job(
        self, options: dict[int, Options], read: Family, prior: Prior | None, seed: Any, pool: Pool
    ) -> Job:
        """The family that has `read` the rows knows any levels of the response."""
        job = options[0].job(pool.family, prior, self.variance, seed, pool)
        if not isinstance(family := read if read.labelled else self.asked, MultiFamily):
            return job
        _check(job, family, options[0].spec)
        others = tuple(
            self._other(job, role, options.get(k), pool.for_predictor(k))
            for k, role in enumerate(family.roles)
            if k
        )
        return replace(job, multi=family, others=others, role=family.roles[0])


def periods_of(options: dict[int, Options], design: Design) -> tuple[float | None, ...]:
    return next(own for own in options.values() if own.design is design).periods()

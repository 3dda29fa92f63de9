"""Which model: by how well each predicts, or by a test of a smaller within a larger."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc, fdtrc

from ..arrays import Array, weighted_sd
from ..errors import LocalBayesError, LocalBayesWarning, ignoring, listing, warn
from ..families.multi.base import MultiFamily
from ..families.multi.zeros import WithZeros
from ..progress import busy
from ..results.results import Results
from .left_out import ALONE, left_out, obstacle
from .matching import matched, rows_of
from .nesting import NotNested
from .pairing import added, sides_of

_HIGH, _MANY = 0.8, 0.05  # a leverage, and the share of the rows that may pass it without a warning


def _arguments(result: Results) -> dict[str, str]:
    """Its variance= and zero=, as they would be typed."""
    job = result._fit.job
    given = {} if job.variance in ("auto", "formula") else {"variance": job.variance}
    for own in result._views.predictors[1:]:
        if own.design is not result._intake.design:
            given[own.fit.job.role.kind] = "~" + own.design.scope.formula.partition("~")[2]
    return {name: f"{name}={value!r}" for name, value in given.items()}


def _named(results: Sequence[Any]) -> dict[str, Any]:
    """By their formulas; where two are alike, by their families, arguments or else places."""
    names = [str(getattr(own, "spec", f"model {k + 1}")) for k, own in enumerate(results)]
    known = [
        {"family": rows_of(own).fit.family.title, **_arguments(own)}
        if isinstance(own, Results)
        else {}
        for own in results
    ]
    each = ([own.get(key, "") for own in known] for key in ("family", "variance", "zero"))
    for marks in (*each, range(1, len(names) + 1)):
        pairs = list(zip(names, marks))
        names = [
            f"{name} ({mark})" if mark and any(name == n and mark != m for n, m in pairs) else name
            for name, mark in pairs
        ]
    return dict(zip(names, results))


def _densities(name: Any, result: Results) -> Array:
    """Each row's log predictive density, or NaN and the reason."""
    rows = rows_of(result)
    if reason := obstacle(rows.fit):
        warn(f"{name!r} has no leave-one-out score, since {reason}. So its loo is NaN.")
        return np.full(len(rows.eta), np.nan)
    with busy(result._progress):
        found, count = left_out(rows), rows.table.rows.count
        high, alone = count @ (found.leverage > _HIGH), count @ (found.leverage >= ALONE)
        if alone or (rows.fit.job.plans and high > _MANY * count.sum()):
            warn(
                f"The loo of {name!r} is only a rough guide: in {high:,.0f} of its "
                f"{result.nobs:,} rows the fitted value rests mainly on that row alone. Merge rare "
                "levels, or check it by refitting without those rows."
            )
        return found.density


def _measure(result: Results) -> int:
    """The rows whose response has a probability of its own, and not a density."""
    rows = rows_of(result)
    family, y = rows.fit.family, rows.table.response
    discrete = isinstance(family, MultiFamily) and family.discrete
    if discrete or family.trials or family.counts or family.name == "negativebinomial":
        return len(y)
    return int(np.sum(y == family.bounds[0]))


def compare(models: Mapping[Any, Results] | Sequence[Results]) -> pd.DataFrame:
    """Which model predicts new rows best? They need not be nested, nor of one family.

    Parameters
    ----------
    models : dict or list of Results
        Fits of one response in the same rows. Those of a list are named by their formulas.

    Returns
    -------
    DataFrame
        A row for each: the effective `df`, `llf` and `aic`; `loo`, the sum of the rows' log
        predictive densities, each with that row left out; `loo_diff`, from the best; and
        `loo_diff_se`. A difference within two of its standard errors may well be chance.

    Examples
    --------
    >>> import localbayes as lbr
    >>> wage = lbr.datasets.load("wage")
    >>> age = lbr.fit("wage ~ local(age)", wage)
    >>> both = lbr.fit("wage ~ local(age) + education", wage)
    >>> lbr.compare({"age": age, "both": both})["loo"].idxmax()
    'both'
    """
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise LocalBayesError(
            "compare() takes a dict of names and fits, or a list of fits, as in "
            "compare({'line': first, 'curve': second})."
        )
    named = dict(models) if isinstance(models, Mapping) else _named(models)
    orders, results = matched(named), list(named.values())
    densities = np.array([_densities(*item)[order] for item, order in zip(named.items(), orders)])
    count = rows_of(results[0]).table.rows.count
    loo = densities @ count
    apart = densities - densities[np.argmax(np.nan_to_num(loo, nan=-np.inf))]
    if len({_measure(result) for result, own in zip(results, loo) if own == own}) > 1:
        warn(
            f"Some of {listing(named)} give a response its probability, and others a density, so "
            "neither their loo nor their aic can be compared, and loo_diff is NaN. Compare "
            "families of one sort."
        )
        apart *= np.nan
    with ignoring(LocalBayesWarning, "The .* has no likelihood"):  # which has been said
        table = [(own._parameters, own.llf, own.aic) for own in results]
    return pd.DataFrame(table, pd.Index(named, name="model"), ["df", "llf", "aic"]).assign(
        loo=loo,
        loo_diff=apart @ count,
        loo_diff_se=weighted_sd(apart.T, count) * count.sum() / np.sqrt(count.sum() - 1),
    )


def _check_alike(small: Results, large: Results, first: Array, second: Array) -> None:
    """All but the terms must be the same."""
    (a, one), (b, other) = ((rows_of(own).table, own.spec) for own in (small, large))
    given = [rows_of(own).fit.job.family for own in (small, large)]  # with nothing yet estimated
    if given[0].name == given[1].name and len({isinstance(f, WithZeros) for f in given}) > 1:
        raise NotNested(
            "only one of them has zero=. No extra zeros at all is the edge of a zero-inflated "
            "model, where the usual tests fail, and a hurdle has no such case"
        )
    families = [(family.title, family.pools, family.params) for family in given]
    differences = {
        "families": families[0] != families[1],
        "orders of levels": given[0].name == "ordinal" and given[0].levels != given[1].levels,
        "weights": not np.allclose(a.query.weight[first], b.query.weight[second], 1e-9, 0),
        "random effects": set(one.random) != set(other.random),
        "ar(...) terms": one.serial != other.serial,
        "cluster(...) terms": set(one.cluster) != set(other.cluster),
        "strata": set(one.strata) != set(other.strata),
    }
    for what in (what for what, differ in differences.items() if differ):
        raise NotNested(f"their {what} differ, and only terms can be tested")


def _greatest(result: Results) -> float:
    """The log likelihood at its maximum, which `llf` is not where the dispersion is Pearson's."""
    rows = rows_of(result)
    if rows.fit.each or rows.fit.family.name != "gamma":
        return result.llf
    found = minimize_scalar(lambda log: -rows.loglik(result.scale * np.exp(log)), (0, 0.1))
    return -float(found.fun)


def _classical(small: Results, large: Results, plain: list[Results]) -> tuple[float, float]:
    """The likelihood ratio; or F, with the largest model's one dispersion as in statsmodels."""
    family, df = rows_of(large).fit.family, round(large._parameters - small._parameters)
    if family.pools and family.dispersion is None and not (small._fit.each or large._fit.each):
        largest = [result for result in plain if not result._fit.each][-1]
        ratio = max(small.deviance - large.deviance, 0) / df / largest.scale
        return ratio, float(fdtrc(df, large.df_resid, ratio))
    ratio = max(2 * (_greatest(large) - _greatest(small)), 0)
    return ratio, float(chdtrc(df, ratio))


def _is_plain(result: Results) -> bool:
    """Has it a likelihood that was simply maximised?"""
    fit = rows_of(result).fit
    maximised = fit.job.variance == "formula" or not (fit.family.robust or fit.variance)
    return fit.job.classical and maximised and not fit.job.dependent


def anova(small: Results, large: Results, *larger: Results) -> pd.DataFrame:
    """Test each of some nested models against the one before it.

    Parameters
    ----------
    small, large, *larger : Results
        Fits of one response in the same rows, each of which holds the one before. A line lies
        within a curve, a curve within a surface, and one curve within ``by=`` groups' curves.
        The terms of ``variance=`` and ``zero=`` are tested with the rest.

    Returns
    -------
    DataFrame
        A row for each: `df_resid`, `deviance`, and from the second on `df_diff`, `statistic` and
        `pvalue`. Without local terms the statistic is F, or with a known dispersion the likelihood
        ratio. Otherwise it is a chi-squared, and the p-value allows for the choice of smoothness.

    Examples
    --------
    >>> import localbayes as lbr
    >>> chicks = lbr.datasets.load("chicks")
    >>> common = lbr.fit("weight ~ local(day) + (1 | chick)", chicks)
    >>> apart = lbr.fit("weight ~ local(day, by=diet) + (1 | chick)", chicks)
    >>> bool(lbr.anova(common, apart)["pvalue"].iloc[1] < 0.001)
    True
    """
    named = _named([small, large, *larger])
    orders, tests = dict(zip(named, matched(named))), [(np.nan,) * 3]
    plain = [result for result in named.values() if _is_plain(result)]
    for names in pairwise(named):
        (first, second), own = (named[name] for name in names), [orders[name] for name in names]
        try:
            _check_alike(first, second, *own)
            with busy(second._progress):
                found = added(*map(sides_of, (first._views, second._views), own))
        except NotNested as reason:
            raise LocalBayesError(
                f"{names[1]!r} does not hold {names[0]!r}: {reason}. Give the models from the "
                "smallest to the largest. For models that are not nested, use compare()."
            ) from None
        if found is None:
            raise LocalBayesError(
                f"{names[1]!r} has no term beyond those of {names[0]!r}, so there is nothing to "
                "test. To choose between windows, priors or shapes, use compare()."
            )
        test = found.test.statistic, found.test.pvalue
        if _is_plain(first) and _is_plain(second):
            test = _classical(first, second, plain)
        tests.append((first.df_resid - second.df_resid + found.df, *test))
    table = [(result.df_resid, result.deviance) for result in named.values()]
    table = pd.DataFrame(table, pd.Index(named, name="model"), ["df_resid", "deviance"])
    df_diff, statistic, pvalue = zip(*tests)
    return table.assign(df_diff=df_diff, statistic=statistic, pvalue=pvalue)

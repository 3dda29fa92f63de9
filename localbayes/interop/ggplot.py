"""A smoother for plotnine."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import LocalBayesError, warn
from ..families import Family, find_family
from ..results.results import Results
from .names import extrapolating, fit_among, frames, terms_among, users_names, words_in

_SPAN = 0.75  # plotnine's default
_THIN = 10  # distinct values of x. With more, an error is not put down to the group's size


def _stat() -> Any:
    """The layer's stat. It alone knows where the plot was written, and which options were given."""
    owners = (
        frame.f_locals.get("self") for frame in frames() if "self" in frame.f_code.co_varnames
    )
    # Before plotnine 0.15 the stat computes in class methods, and only its layer is among those.
    stats = (getattr(one, "__dict__", {}).get("stat", one) for one in owners)
    return next((one for one in stats if type(one).__name__ == "stat_smooth"), None)


def _scale(axis: str) -> Any:
    """The panel's. plotnine has turned its dates and labels into numbers."""
    found = (
        one.f_locals.get("scales") for one in frames() if one.f_code.co_name == "compute_group"
    )
    return getattr(next(found, None), axis, None)


def _first_label(data: pd.DataFrame, family: Family) -> int:
    """Where a chance of 0 lies on the y axis: two labels are drawn at 1 and 2."""
    scale = _scale("y")
    if "discrete" not in type(scale).__name__ or len(scale.final_limits) != 2:
        return 0
    if data["y"].nunique() == 1:
        warn("plotnine makes a group of each label of y. For one curve, write aes(group=1).")
    return int(family.trials)


def _fitted(
    fit: Callable[[pd.DataFrame], Results], data: pd.DataFrame, xseq: Any
) -> tuple[Results, Any]:
    """With x as plotnine's numbers, or as dates or durations if the formula needs those."""
    try:
        return fit(data), xseq
    except LocalBayesError:
        if not any(kind in type(scale := _scale("x")).__name__ for kind in ("date", "timedelta")):
            raise
    rows, places = (pd.Series(scale.inverse(np.asarray(x))).array for x in (data["x"], xseq))
    return fit(data.assign(x=rows)), places


def _formula(options: dict[str, Any], params: dict[str, Any], stat: Any) -> str:
    formula, span = options.pop("formula", None) or params.get("formula"), params.get("span", _SPAN)
    if span == _SPAN and "span" not in getattr(stat, "_kwargs", ()):
        return formula or "y ~ local(x)"
    if formula:
        raise LocalBayesError("With a formula, write span= inside its local(...).")
    return f"y ~ local(x, span={np.asarray(span).tolist()!r})"


def geom_smooth_method(
    data: pd.DataFrame, xseq: Any, params: dict[str, Any] | None = None, **given: Any
) -> pd.DataFrame:
    """Pass this as ``geom_smooth(method=lbr.geom_smooth_method)``.

    ``level``, ``se``, ``span``, ``n``, ``fullrange`` and the ``weight`` aesthetic work as usual.
    ``method_args`` are passed to `localbayes.fit`, and may include a ``formula`` in ``x`` and
    ``y``, as may ``variance`` and ``zero``. The curve is the mean, zeros included.
    A group too thin to be fitted is left out, with a warning.

    Parameters
    ----------
    data, xseq, params
        As plotnine passes them: one group's rows, where to predict, and the layer's options.

    Returns
    -------
    DataFrame
        ``x`` and ``y``, and unless ``se=False`` also ``se``, ``ymin`` and ``ymax``.

    Examples
    --------
    >>> import localbayes as lbr
    >>> data = lbr.datasets.load("mcycle").set_axis(["x", "y"], axis=1)
    >>> lbr.geom_smooth_method(data, [10.0, 20.0, 30.0], {"span": 0.3}).columns.tolist()
    ['x', 'y', 'se', 'ymin', 'ymax']
    """
    params, stat = {**(params or {}), **given}, _stat()  # plotnine has passed them both ways
    options = dict(params.get("method_args") or {})
    formula = _formula(options, params, stat)
    if (family := find_family(options.get("family", "gaussian"), options.get("q"))).labelled:
        raise LocalBayesError(
            f"The {family.name} family has a curve for each level, and geom_smooth draws one for "
            "each group. Draw the table of localbayes.fit(...).bands() with geom_line and "
            "geom_ribbon, or smooth one level with family='binomial'."
        )
    if "weight" in data:
        options.setdefault("weights", "weight")
    names = users_names(words := words_in(formula, *terms_among(*options.values())))
    scope = getattr(getattr(stat, "environment", None), "namespace", {})
    names |= {word: scope[word] for word in words if word in scope}
    if params.get("fullrange") and len(xseq) == 2:  # for whole numbers, plotnine gives the ends
        xseq = np.linspace(xseq[0], xseq[1], params.get("n", 80))
    first, fit = _first_label(data, family), partial(fit_among, names, formula, **options)
    try:
        res, places = _fitted(fit, data.assign(y=data["y"] - 1) if first else data, xseq)
    except LocalBayesError as error:
        if (data[data["weight"] > 0] if "weight" in data else data)["x"].nunique() >= _THIN:
            raise
        warn(f"A group of {len(data)} rows has no curve. {error}")
        return pd.DataFrame()
    with extrapolating() if params.get("fullrange") else nullcontext():
        band = res.bands({"x": places}, alpha=1 - params.get("level", 0.95))
    band[["mean", "mean_ci_lower", "mean_ci_upper"]] += first
    result = pd.DataFrame({"x": xseq, "y": band["mean"].to_numpy()})
    if params.get("se", True):
        limits = band[["mean_se", "mean_ci_lower", "mean_ci_upper"]]
        result[["se", "ymin", "ymax"]] = limits.to_numpy()
    return result

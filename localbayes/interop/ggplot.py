"""A smoother for plotnine."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..model import fit


def geom_smooth_method(
    data: pd.DataFrame, xseq: Any, params: dict[str, Any] | None = None, **given: Any
) -> pd.DataFrame:
    """Pass this as ``geom_smooth(method=lbr.geom_smooth_method)``.

    ``level``, ``se`` and the ``weight`` aesthetic work as usual. ``method_args`` are passed to
    `localbayes.fit`, and may include a ``formula`` in ``x`` and ``y``, such as
    ``"y ~ local(x, h=0.3)"``.
    """
    params = {**(params or {}), **given}  # plotnine has passed them both ways
    options = dict(params.get("method_args") or {})
    formula = options.pop("formula", None) or params.get("formula") or "y ~ local(x)"
    if "weight" in data:
        options.setdefault("weights", "weight")
    band = fit(formula, data, **options).bands({"x": xseq}, alpha=1 - params.get("level", 0.95))
    result = pd.DataFrame({"x": xseq, "y": band["mean"].to_numpy()})
    if params.get("se", True):
        result[["se", "ymin", "ymax"]] = band[
            ["mean_se", "mean_ci_lower", "mean_ci_upper"]
        ].to_numpy()
    return result

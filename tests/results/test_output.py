"""Summaries, plots, and the adapters for scikit-learn and plotnine."""

import io
import shutil
import subprocess
import warnings

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from cases import FAMILIES, band, close, fit, table, words
from statsmodels.iolib.summary import Summary

import localbayes as lbr

DATA = table()
ODD = "<b>$x^2_a$ & 5% \\bad{ σ é ж"


def odd_fit():
    data = DATA.rename(columns={"x": ODD}).assign(g=DATA["g"].map({"a": "_a", "b": "[" + ODD * 3}))
    return lbr.fit(f"y ~ local(`{ODD}`, by=g) + start(`{ODD}`) + z", data)


def rendered(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_summary_shows_the_fit():
    res = lbr.fit("NOx ~ local(E, h=0.3, order=1) + start(poly(E,2))", lbr.datasets.load("ethanol"))
    assert isinstance(res.summary(), Summary) and "Intercept" in res.summary().as_csv()
    for part in (
        "Rows used: 88",
        "Window h: 0.3",
        "Order: 1",
        "epanechnikov",
        f"Effective df: {res.df_model + 1:.2f}",
        "Sigma",
        "Weight kept by start",
        "poly(E, 2)[2] -9.261 0.565",
    ):
        assert part in words(res)
    assert "[0.05" in str(res.summary(alpha=0.1))


def test_names_stay_text_in_80_columns_html_and_plots(pyplot):
    res = odd_fit()
    assert max(map(len, str(res.summary()).splitlines())) <= 80
    assert "<b>" not in res.summary()._repr_html_() and "&lt;b&gt;" in res.summary().as_html()
    assert "_a" in "".join(labels(ax := res.plot()))
    rendered(ax.figure), rendered(res.plot_diagnostics())


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    body = odd_fit().summary().as_latex()
    (tmp_path / "s.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}{body}\\end{{document}}", "utf-8"
    )
    assert (
        subprocess.run(
            ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "s.tex"],
            cwd=tmp_path,
            capture_output=True,
        ).returncode
        == 0
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_plot_draws_the_fit(pyplot, family):
    res = fit(family, DATA, "local(x) + start(x)")
    ax = res.plot()
    line = next(line for line in ax.lines if line.get_label() == "fit")
    close(line.get_ydata(), res.predict({"x": line.get_xdata()}), 1e-9)
    assert (
        {"fit", "95% band", "start"} <= set(labels(ax))
        and ax.get_xlabel() == "x"
        and ax.get_ylabel()
    )
    assert len(rendered(res.plot_diagnostics()).axes) == 6


def test_plot_options_and_style(pyplot):
    res = fit("gaussian", DATA)
    with mpl.rc_context({"axes.prop_cycle": mpl.cycler(color=["red"])}):
        own = pyplot.subplots()[1]
        ax = res.plot(
            own,
            alpha=(0.5, 0.05),
            simultaneous=True,
            prediction=True,
            draws=5,
            rug=True,
            start_weight=True,
        )
    assert ax is own and ax.lines[0].get_color() == "red" and ax.child_axes
    assert {"50% simultaneous band", "95% prediction interval", "posterior draws"} <= set(
        labels(ax)
    )
    assert res.plot(deriv=1).get_ylabel() == "slope of y in x"
    with pytest.raises(lbr.LocalBayesError, match="prediction=True needs"):
        res.plot(deriv=1, prediction=True)


def test_dates_and_many_points(pyplot):
    data = table(6000).assign(
        x=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d["x"] * 1200, "D")
    )
    ax = fit("gaussian", data).plot()
    rendered(ax.figure)
    assert "2022" in [tick.get_text() for tick in ax.get_xticklabels()]
    assert len(ax.collections[0].get_array()) < 3000  # hexagons, not points


def test_layouts_for_several_covariates(pyplot):
    surface = fit("gaussian", DATA[DATA["x"] + DATA["u"] < 1.1], "local(x, u)").plot()
    assert len(rendered(surface.figure).axes) == 4  # two maps, two colour bars
    assert not any(path.contains_point((0.9, 0.9)) for path in surface.collections[0].get_paths())
    ax = pyplot.subplots()[1]
    assert fit("poisson", DATA, "local(x, u, z)").plot(ax) is ax
    assert [panel.get_xlabel() for panel in ax.figure.axes] == ["x", "u", "z"]


def test_scikit_learn_checks():
    from sklearn.utils.estimator_checks import check_estimator

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = check_estimator(lbr.LocalBayesRegressor())
    assert sum(result["status"] == "passed" for result in results) > 40


def test_pipeline_and_grid_search():
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    pipeline = make_pipeline(StandardScaler(), lbr.LocalBayesRegressor())
    search = GridSearchCV(pipeline, {"localbayesregressor__h": [None, 20.0]}, cv=3).fit(
        DATA[["x"]], DATA["y"]
    )
    assert search.best_params_ == {"localbayesregressor__h": None}
    close(search.predict(DATA[["x"]]), fit("gaussian", DATA).fittedvalues)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_plotnine(pyplot):
    import plotnine as p9

    smooth = p9.geom_smooth(
        method=lbr.geom_smooth_method, level=0.8, method_args={"family": "poisson"}
    )
    plot = p9.ggplot(DATA, p9.aes("x", "count")) + smooth
    figure = plot.draw()
    line, ribbon = (
        figure.axes[0].lines[0].get_xydata(),
        figure.axes[0].collections[0].get_paths()[0].vertices,
    )
    mean, _, low, high = band(fit("poisson", DATA), {"x": line[:, 0]}, alpha=0.2).T
    close(line[:, 1], mean, 1e-9)
    close([np.min(ribbon[:, 1]), np.max(ribbon[:, 1])], [low.min(), high.max()], 1e-9)

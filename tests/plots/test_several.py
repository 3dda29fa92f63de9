"""What is drawn for families with several linear predictors, and centile charts."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from cases import close, table
from matplotlib.text import Text

import localbayes as lbr

pytestmark = pytest.mark.usefixtures("pyplot")
LEVELS = ["low", "middle", "high"]
DATA = table(300).assign(
    amount=lambda d: np.exp(d.y / 2),
    rating=lambda d: pd.cut(d.y + d.z / 2, [-9, -0.2, 0.8, 9], labels=LEVELS),
    visits=lambda d: d["count"] * d.won,
)
MODELS = {
    "lms": ("amount ~ local(x)", {"family": "lms"}),
    "groups": ("amount ~ x + g", {"family": "lms"}),
    "ordinal": ("rating ~ local(x) + g", {"family": "ordinal"}),
    "multinomial": ("rating ~ local(x, by=g)", {"family": "multinomial"}),
    "hurdle": ("visits ~ local(x)", {"family": "poisson", "zero": "~ x", "hurdle": True}),
    "variance": ("y ~ local(x) + local(u)", {"variance": "~ local(z) + g"}),
    "poisson": ("count ~ local(x)", {"family": "poisson"}),
}


@cache
def fitted(name):
    formula, options = MODELS[name]
    return lbr.fit(formula, DATA, **options)


def dots(ax, label):
    return next(c.get_offsets() for c in ax.collections if label in c.get_label())


def tops(area, x):
    corners = area.get_paths()[0].vertices
    return [corners[corners[:, 0] == at, 1].max() for at in x]


def test_a_chart_has_seven_centiles_whose_names_never_touch():
    ax = fitted("lms").plot()
    names = ["3rd", "10th", "25th", "50th", "75th", "90th", "97th"]
    assert [text.get_text() for text in ax.texts] == names
    assert np.argmax([line.get_linewidth() for line in ax.lines]) == 3
    close(dots(ax, "data"), DATA[["x", "amount"]])
    x, y = ax.lines[-1].get_data()
    close(y[::40], fitted("lms").quantiles({"x": x[::40]}, q=0.97)[0.97])
    ax.set_ylim(0, 50)
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert all(low.y1 <= high.y0 + 1 for low, high in pairwise(boxes))
    assert all(ax.bbox.contains(*box.p0) and ax.bbox.contains(*box.p1) for box in boxes)


def test_groups_have_a_chart_each_on_one_scale():
    axes = fitted("groups").plot(quantiles=[0.5]).figure.axes
    assert [ax.get_title() for ax in axes] == ["g = a", "g = b"]
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes}) == 1
    for ax, g in zip(axes, "ab"):
        x, y = ax.lines[0].get_data()
        close(y[:2], fitted("groups").quantiles({"x": x[:2], "g": [g, g]}, q=0.5)[0.5])
        assert len(dots(ax, "data")) == (DATA.g == g).sum()


def test_any_distribution_has_a_chart_and_lms_has_a_band():
    line = fitted("poisson").plot(quantiles=[0.9]).lines[0]
    close(line.get_ydata(), fitted("poisson").quantiles({"x": line.get_xdata()}, q=0.9)[0.9])
    ax = fitted("lms").plot(quantiles=())
    close(ax.lines[0].get_ydata(), fitted("lms").predict({"x": ax.lines[0].get_xdata()}))
    assert "95% band" in ax.get_legend_handles_labels()[1]


def test_probabilities_are_stacked_along_each_column():
    res = fitted("ordinal")
    along, bars = res.plot().figure.axes
    x = [DATA.x.min(), DATA.x.max()]
    expected = res.predict({"x": x, "g": ["a", "a"]}).cumsum(axis=1)
    close([tops(area, x) for area in along.collections[:3]], expected.T)
    expected = res.predict({"x": [DATA.x.median()] * 2, "g": ["a", "b"]})
    close([bar.get_height() for bar in bars.patches], expected.T.to_numpy().ravel())
    assert [text.get_text() for text in bars.get_legend().get_texts()][:3] == LEVELS[::-1]
    assert along.get_title() == "at g = a"


def test_alpha_gives_each_level_its_band():
    res = fitted("multinomial")
    ax = res.plot(alpha=0.05).figure.axes[1]
    assert ax.get_title() == "g = b" and [line.get_label() for line in ax.lines] == LEVELS
    x = ax.lines[0].get_xdata()[:2]
    bands = res.bands({"x": x, "g": ["b", "b"]})
    close(tops(ax.collections[0], x), bands.query("level == 'low'")["mean_ci_upper"])


@pytest.mark.parametrize(("name", "which"), [("variance", "mean"), ("multinomial", "link")])
def test_each_predictor_has_its_terms_on_its_own_scale(name, which):
    axes = fitted(name).plot(which=which).figure.axes
    assert [ax.get_title() for ax in axes] == list(fitted(name).terms.index)
    assert len({ax.get_ylim() for ax in axes}) == 2


def test_the_spread_and_its_terms_are_drawn_over_pooled_residuals():
    res = fitted("variance")
    ax = res.plot(term="variance: local(z)")
    x, y = ax.lines[0].get_data()
    close(y, res.predict({"z": x}, term="variance: local(z)"))
    assert ax.get_ylabel() == "effect on log variance"
    assert abs(dots(ax, "pooled")[:, 1].mean()) < 0.2
    along, by_level = res.plot(which="sd").figure.axes
    assert along.get_ylabel() == "standard deviation of y" and by_level.get_xlabel() == "g"
    assert dots(along, "root mean square")[:, 1].mean() == pytest.approx(0.3, abs=0.05)


def test_a_hurdle_is_drawn_over_the_share_of_zeros():
    ax = fitted("hurdle").plot(which="zero")
    x, share = dots(ax, "share of zeros")[0]
    first = DATA.nsmallest(30, "x")
    close([x, share], [first.x.mean(), (first.visits == 0).mean()])
    assert ax.get_ylabel() == "P(visits = 0)"
    close(dots(fitted("hurdle").plot(), "data"), DATA[["x", "visits"]])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lms", {"quantiles": [3, 97]}, "between 0 and 1"),
        ("lms", {"quantiles": [0.5], "draws": 3}, "Leave out .*draws"),
        ("lms", {"start_weight": True}, "one linear predictor"),
        ("multinomial", {"quantiles": [0.5]}, "no order"),
        ("ordinal", {"color": "red"}, "single curve"),
        ("ordinal", {"prediction": True}, "prediction=True"),
    ],
)
def test_no_argument_is_ignored(name, options, message, pyplot):
    with pytest.raises(lbr.LocalBayesError, match=message):
        fitted(name).plot(**options)
    assert not pyplot.get_fignums()


def test_diagnostics_set_observed_shares_against_expected_ones():
    axes = fitted("multinomial").plot_diagnostics().axes
    assert [ax.get_title() for ax in axes[:3]] == LEVELS
    expected, seen = axes[2].lines[-1].get_data()
    assert seen.mean() == pytest.approx((DATA.rating == "high").mean())
    assert expected.mean() == pytest.approx(fitted("multinomial").fittedvalues["high"].mean())
    assert not any("quantile" in ax.get_ylabel() for ax in axes)


def test_diagnostics_run_along_the_covariates_of_every_predictor():
    axes = fitted("variance").plot_diagnostics().axes
    assert [ax.get_xlabel() for ax in axes[:4]] == ["x", "u", "z", "fitted value"]
    assert (axes[5].get_xlabel(), axes[5].get_ylabel()) == ("z", "local sigma")

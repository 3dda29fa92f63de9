"""The smoother for plotnine."""

import numpy as np
import pandas as pd
import plotnine as p9
import pytest
from cases import band, close, fit, table

import localbayes as lbr

DATA = table()
pytestmark = [
    pytest.mark.usefixtures("pyplot"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning"),
]


def smooth(**options):
    return p9.geom_smooth(method=lbr.geom_smooth_method, **options)


def drawn(data, y="y", mapping=(), **options):
    return (p9.ggplot(data, p9.aes("x", y, **dict(mapping))) + smooth(**options)).draw().axes[0]


def test_level_and_method_args():
    ax = drawn(DATA, "count", level=0.8, method_args={"family": "poisson"})
    (x, y), ribbon = ax.lines[0].get_data(), ax.collections[0].get_paths()[0].vertices[:, 1]
    mean, _, low, high = band(fit("poisson", DATA), {"x": x}, alpha=0.2).T
    close(y, mean, 1e-9)
    close([ribbon.min(), ribbon.max()], [low.min(), high.max()], 1e-9)


def test_terms_for_the_zeros_see_the_users_functions():
    def bend(x):
        return x**2

    options = {"family": "poisson", "hurdle": True}
    layer = smooth(method_args=options | {"zero": "~ bend(x)"})
    x, y = (p9.ggplot(DATA, p9.aes("x", "count")) + layer).draw().axes[0].lines[0].get_data()
    close(y, lbr.fit("count ~ local(x)", DATA, zero="~ I(x**2)", **options).predict({"x": x}), 1e-9)


def test_categories_are_refused():
    with pytest.raises(lbr.LocalBayesError, match="a curve for each level"):
        lbr.geom_smooth_method(DATA, [0.5], method_args={"family": "ordinal"})


@pytest.mark.parametrize("span", [0.3, 0.75])  # the second is also plotnine's default
def test_span(span):
    x, y = drawn(DATA, span=span).lines[0].get_data()
    close(y, fit("gaussian", DATA, f"local(x, span={span})").predict({"x": x}), 1e-9)


def test_a_formula_sees_the_names_where_the_plot_was_written():
    def plot():
        def wave(x):
            return np.sin(5 * x)

        formula = "y ~ local(x) + start(wave(x))"
        return p9.ggplot(DATA, p9.aes("x", "y")) + smooth(method_args={"formula": formula})

    x, y = plot().draw().axes[0].lines[0].get_data()
    close(y, fit("gaussian", DATA, "local(x) + start(sin(5 * x))").predict({"x": x}))


def test_the_full_range_of_whole_numbers_is_a_curve():
    ax = drawn(DATA.assign(x=(DATA["x"] * 100).astype(int)), fullrange=True, n=50)
    assert len(ax.lines[0].get_xdata()) == 50


def test_a_thin_group_is_left_out_but_a_bad_option_is_an_error():
    with pytest.warns(lbr.LocalBayesWarning, match="A group of 2 rows has no curve"):
        ax = drawn(DATA.assign(g=["a"] * 118 + ["b"] * 2), mapping={"color": "g"})
    assert len(ax.lines) == 1
    with pytest.raises(lbr.LocalBayesError, match="family must be"):
        drawn(DATA, method_args={"family": "normal"})


@pytest.mark.parametrize("labels", [(False, True), ("lost", "won")])
@pytest.mark.parametrize("family", ["binomial", "quasibinomial"])
def test_a_chance_is_drawn_between_its_two_labels(labels, family):
    data = DATA.assign(y=np.array(labels)[DATA["won"]])
    x, y = drawn(data, mapping={"group": 1}, method_args={"family": family}).lines[0].get_data()
    close(y, 1 + lbr.fit("won ~ local(x)", DATA, family=family).predict({"x": x}), 1e-9)


def test_a_group_for_each_label_is_warned_of():
    with pytest.warns(lbr.LocalBayesWarning, match=r"aes\(group=1\)"):
        drawn(DATA.assign(y=DATA["won"] > 0))


@pytest.mark.parametrize(
    "origin", [pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-01", tz="UTC"), pd.Timedelta(0)]
)
def test_a_window_may_be_a_duration(origin):
    data = DATA.sort_values("x").assign(x=origin + pd.to_timedelta(np.arange(120), "D"))
    formula = "y ~ local(x, h='30D')"
    ax = drawn(data, method_args={"formula": formula}, n=120)
    close(ax.lines[0].get_ydata(), lbr.fit(formula, data).fittedvalues, 1e-5)

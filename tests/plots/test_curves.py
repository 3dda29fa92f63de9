"""What `plot()` draws for one local term."""

import io

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from cases import FAMILIES, close, fit, table

import localbayes as lbr

DATA = table()
pytestmark = pytest.mark.usefixtures("pyplot")


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=20)


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("family", FAMILIES)
def test_plot_draws_the_fit(family):
    res = fit(family, DATA, "local(x) + start(x)")
    ax = res.plot()
    x, y = ax.lines[0].get_data()
    close(y, res.predict({"x": x}), 1e-9)
    start = next(line for line in ax.lines if line.get_label() == "start")
    close(start.get_ydata(), res.decompose({"x": x})["start"], 1e-9)
    assert start.get_zorder() > ax.lines[0].get_zorder()
    assert {"fit", "95% band", "start"} <= set(labels(ax)) and ax.get_xlabel() == "x"


def test_options_and_style(pyplot):
    res = fit("gaussian", DATA)
    with mpl.rc_context({"axes.prop_cycle": mpl.cycler(color=["red"])}):
        own = pyplot.subplots()[1]
        ax = res.plot(own, alpha=(0.5, 0.05), simultaneous=True, prediction=True, draws=5, rug=True)
    assert ax is own and ax.lines[0].get_color() == "red"
    assert {"50% simultaneous band", "95% prediction interval", "posterior draws"} <= {*labels(ax)}
    assert "start" not in labels(ax)  # an automatic one tells nothing
    assert res.plot(deriv=1).get_ylabel() == "slope of y in x"
    with pytest.raises(lbr.LocalBayesError, match="prediction=True needs"):
        res.plot(deriv=1, prediction=True)


def test_colours_follow_the_cycle_of_the_axes():
    ax = fit("gaussian", DATA, "local(x, by=g)").plot()
    fit("student", DATA).plot(ax)
    found = [mpl.colors.to_hex(line.get_color()) for line in ax.lines]
    assert found == [mpl.colors.to_hex(f"C{k}") for k in range(3)]


def test_odd_names_are_drawn_as_text():
    name = "$x^2_a & 5% \\bad{$"
    data = DATA.rename(columns={"x": name}).assign(g=DATA["g"].map({"a": "_a", "b": name}))
    res = lbr.fit(f"y ~ local(`{name}`, by=g) + z", data.assign(z=data["g"].to_numpy()[::-1]))
    assert "_a" in "".join(labels(ax := res.plot()))
    render(ax.figure)


def test_repairs_are_marked_and_the_strip_shows_rho():
    data = table(400).assign(y=lambda d: d["y"] - np.sin(5 * d["x"]))
    data["y"] += 1.5 * np.exp(-0.5 * ((data["x"] - 0.6) / 0.03) ** 2)
    res = lbr.fit("y ~ local(x) + start(x)", data)
    ax, repair = res.plot(start_weight=True), res.repairs.nlargest(1, "probability").iloc[0]
    assert [(t.get_text(), t.xy[0]) for t in ax.texts] == [(repair["kind"], repair["location"])]
    x, rho = ax.child_axes[0].lines[0].get_data()
    close(rho, res.decompose({"x": x})["start_weight"])
    assert np.interp(0.6, x, rho) < 0.2 < 0.8 < np.interp(0.2, x, rho)
    assert not res.plot(start=False).texts


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo", "America/New_York"])
@pytest.mark.parametrize("mine_first", [False, True])
def test_dates_line_up_with_a_layer_of_ones_own(pyplot, zone, mine_first):
    data = DATA.assign(x=pd.date_range("2024-01-01 06:00", periods=120, freq="5min", tz=zone))
    ax = pyplot.subplots()[1]
    layers = [lambda: fit("gaussian", data).plot(ax), lambda: ax.plot(data["x"], data["y"])]
    for layer in layers[:: -1 if mine_first else 1]:
        layer()
    first, second = (line.get_xydata()[[0, -1], 0] for line in ax.lines)
    assert np.abs(first - second).max() < 1e-6
    assert ax.format_xdata(first[0]).startswith("2024-01-01 06:00")


def test_many_points_are_shaded():
    data = table(6000)
    data["x"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["x"] * 1200, "D")
    ax = fit("gaussian", data).plot()
    assert "2022" in [tick.get_text() for tick in ax.get_xticklabels()]
    (hexagons,) = (c.get_array() for c in ax.collections if c.get_array() is not None)
    assert hexagons.sum() == 6000


@pytest.mark.parametrize("cycle", [48, 12])
def test_thinning_does_not_alias(cycle):
    data = table(28_000).assign(x=np.arange(28_000) % cycle, g=np.arange(28_000) < 14_000)
    ax = fit("gaussian", data, f"local(x, period={cycle}, by=g)").plot()
    shown = [c.get_offsets()[:, 0] for c in ax.collections if len(c.get_offsets()) > 100]
    assert [len(np.unique(x)) for x in shown] == [cycle, cycle]


@pytest.mark.filterwarnings("ignore::localbayes.LocalBayesWarning")
@pytest.mark.parametrize(("terms", "prior"), [("local(x)", "auto"), ("local(x, h=30)", "flat")])
def test_a_wild_band_does_not_flatten_the_data(terms, prior):
    x = np.arange(365.0)
    y = np.random.default_rng(1).poisson(200 * np.exp(-0.5 * ((x - 200) / 12) ** 2))
    ax = lbr.fit(f"y ~ {terms}", {"x": x, "y": y}, family="poisson", prior=prior).plot()
    assert y.max() < ax.get_ylim()[1] < 2 * y.max()
    ax.plot([0], [5000])  # a later layer still widens the view
    assert ax.get_ylim()[1] > 5000


def test_sections_are_at_the_medians_and_say_so(pyplot):
    data = DATA.assign(u=(DATA["u"] ** 4 * 10).round(), w=DATA["time"])
    res, ax = fit("gaussian", data, "local(x, u, z) + g + w"), pyplot.subplots()[1]
    assert res.plot(ax) is ax and [p.get_xlabel() for p in ax.figure.axes] == ["x", "u", "z"]
    x, y = ax.lines[0].get_data()
    held = {"u": data["u"].median(), "z": data["z"].median(), "g": "a", "w": data["w"].mean()}
    close(y, res.predict(pd.DataFrame({"x": x, **held})))
    said = f"at u = {held['u']:.4g}, z = {held['z']:.4g}, g = a, w = {held['w']:.4g}"
    assert ax.get_title().replace("\n", " ") == said


def test_maps_are_blank_far_from_the_data_and_share_their_colours():
    data = DATA[DATA["x"] + DATA["u"] < 1.1].assign(y=lambda d: d["y"] + 5 * (d["g"] == "b"))
    axes = fit("gaussian", data, "local(x, u, by=g)").plot().figure.axes
    a, a_error, b, b_error = (ax.collections[0] for ax in axes[:4])
    assert list(a.levels) == list(b.levels) and np.ptp(a.levels) > 5
    assert list(a_error.levels) == list(b_error.levels)
    assert not any(path.contains_point((0.9, 0.9)) for path in a.get_paths())


@pytest.mark.parametrize(
    ("family", "label", "scale"),
    [
        ("gaussian", "difference in y", "linear"),
        ("binomial", "odds ratio for won", "log"),
        ("cox", "hazard ratio", "log"),
    ],
)
def test_reference(family, label, scale):
    res = fit(family, DATA)
    ax = res.plot(reference={"x": 0.5}, draws=2)
    x, y = ax.lines[0].get_data()
    close(y, res.bands({"x": x}, reference={"x": 0.5})["mean"])
    assert (ax.get_ylabel(), ax.get_yscale()) == (label, scale)
    assert ax.get_title() == "relative to x = 0.5"

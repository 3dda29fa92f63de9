"""What `plot()` draws for a sum, and for one term of it."""

import numpy as np
import pandas as pd
import pytest
from cases import close, fit, table

import localbayes as lbr

DATA = table(200)
pytestmark = pytest.mark.usefixtures("pyplot")


@pytest.fixture(scope="module")
def res():
    return fit("gaussian", DATA, "local(x) + local(u) + g + z")


def dots(ax):
    return next(c.get_offsets() for c in ax.collections if "residuals" in c.get_label())


def test_a_panel_for_each_term_on_one_scale(res):
    axes = res.plot().figure.axes
    assert [ax.get_title() for ax in axes] == list(res.terms.index)
    assert len({ax.get_ylim() for ax in axes}) == 1
    for ax, term in zip(axes, res.terms.index):
        name, (x, y) = ax.get_xlabel(), ax.lines[0].get_data()
        close(y, res.predict({name: ["a", "b"] if name == "g" else x}, term=term))
        close(dots(ax)[:, 1], res.predict(term=term) + res.resid)


def test_one_term(res):
    assert [ax.get_xlabel() for ax in res.plot(term="local(u)").figure.axes] == ["u"]
    assert [tick.get_text() for tick in res.plot(term="g").get_xticklabels()] == ["a", "b"]
    x, y = res.plot(term="local(x)", reference={"x": 0.3}).lines[0].get_data()
    assert np.interp(0.3, x, y) == pytest.approx(0, abs=1e-3)
    with pytest.raises(lbr.LocalBayesError, match="term must be one of"):
        res.plot(term="local(z)")
    with pytest.raises(lbr.LocalBayesError, match="is a global one"):
        res.plot(term="g", start_weight=True)


def test_derivatives_and_what_belongs_to_the_whole(res):
    assert [ax.get_xlabel() for ax in res.plot(deriv=1).figure.axes] == ["x", "u"]
    (ax,) = res.plot(deriv="u").figure.axes
    x, y = ax.lines[0].get_data()
    close(y, res.predict({"u": x}, term="local(u)", deriv=1))
    assert [ax.get_xlabel() for ax in res.plot(reference={"u": 0.5}).figure.axes] == ["u"]
    x, y = res.plot(prediction=True).lines[0].get_data()
    held = {"u": DATA["u"].median(), "g": "a", "z": DATA["z"].mean()}
    close(y, res.predict(pd.DataFrame({"x": x, **held})))


def test_binary_residuals_are_pooled():
    ax = fit("binomial", table(2000), "local(x) + local(u)").plot()
    x, y = dots(ax).T
    assert len(x) == 30 and np.std(y - np.interp(x, *ax.lines[0].get_data())) < 0.5


def test_coefficients_maps_and_products():
    res = fit("gaussian", DATA, "local(x, u) + z:local(x) + time:g")
    surface, coefficient, product = res.plot().figure.axes[:3]
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("x", "u")
    assert coefficient.get_ylabel() == "coefficient of z"
    assert not coefficient.get_shared_y_axes().joined(coefficient, product)
    x, y = product.lines[1].get_data()
    close(y, res.predict(pd.DataFrame({"time": x, "g": "b"}), term="time:g"))


def test_groups_and_a_start_in_a_sum():
    res = fit("gaussian", DATA, "local(x, by=g) + local(u) + start(x)")
    grouped, plain = res.plot().figure.axes
    assert grouped.get_title() == "local(x) beyond the start"
    x, y = grouped.lines[1].get_data()
    close(y, res.predict(pd.DataFrame({"x": x, "g": "b"}), term="local(x)"))
    assert [line.get_label() for line in plain.lines[:1]] == ["fit"]


def test_each_term_has_its_own_strip():
    data = table(400).assign(y=lambda d: d["y"] - np.sin(5 * d["x"]))
    data["y"] += 3 * np.exp(-0.5 * ((data["x"] - data["x"].median()) / 0.02) ** 2)
    axes = fit("gaussian", data, "local(x) + local(u)").plot(start_weight=True).figure.axes
    repaired, idle = (ax.child_axes[0].lines[0].get_ydata().min() for ax in axes)
    assert repaired < 0.2 and idle > 0.8 and [len(ax.texts) for ax in axes] == [1, 0]

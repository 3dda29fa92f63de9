"""What is particular to proportions, counts, heavy tails and survival."""

import numpy as np
import pandas as pd
import pytest
from cases import NEW, band, close, fit, table, words

import localbayes as lbr

DATA = table(300)


def test_every_way_to_write_a_binomial_response():
    data = DATA.assign(x=DATA["x"].round(1))
    expected = band(fit("binomial", data))
    for won, success in (
        (data["won"] == 1, "1"),
        (data["won"].map({0: "no", 1: "yes"}), "yes"),
        (data["won"] + 1, "2"),
    ):
        res = fit("binomial", data.assign(won=won))
        close(band(res), expected, 1e-9)
        assert f"Success: won = {success}" in words(res)
    totals = data.groupby("x", as_index=False)["won"].agg(["sum", "size"])
    close(band(lbr.fit("cbind(sum, size - sum) ~ local(x)", totals, family="binomial")), expected)
    close(
        band(lbr.fit("sum / size ~ local(x)", totals, family="binomial", weights="size")), expected
    )


@pytest.mark.parametrize("terms", ["local(x)", "local(x, h=0.2)"])
def test_separation_gives_finite_answers(terms):
    mean, _, low, high = band(fit("binomial", DATA.assign(won=DATA["x"] > 0.35), terms)).T
    assert mean[0] < 0.05 and mean[1] > 0.95 and (low >= 0).all() and (high <= 1).all()


def test_few_separated_outcomes_are_said_to_rest_on_the_prior():
    few = DATA[:12].assign(won=DATA["x"] > 0.35)
    with pytest.warns(lbr.LocalBayesWarning, match="separates the outcomes completely"):
        fit("binomial", few)


def test_non_convergence_is_reported_with_place_and_remedy():
    data = DATA.assign(won=DATA["x"] > 0.35)
    with pytest.warns(lbr.LocalBayesWarning, match=r"did not converge.*x = .*Widen h"):
        fit("binomial", data, "local(x, h=0.2)", prior="flat")
    with pytest.warns(lbr.LocalBayesWarning, match="no finite maximum likelihood"):
        assert np.isfinite(fit("binomial", data, "local(x) + start(x)").bse).all()


def test_overdispersion_is_named_and_then_estimated():
    mean = np.exp(2 + np.sin(5 * DATA["x"]))
    data = DATA.assign(count=np.random.default_rng(11).negative_binomial(mean / 2, 1 / 3))
    with pytest.warns(lbr.LocalBayesWarning, match="quasipoisson"):
        plain = fit("poisson", data, "local(x, h=0.3)", prior="flat")
    quasi = fit("quasipoisson", data)
    assert quasi.scale == pytest.approx(np.sum(quasi.resid_pearson**2) / quasi.df_resid, rel=0.03)
    assert quasi.scale == pytest.approx(3, rel=0.2)
    flat = fit("quasipoisson", data, "local(x, h=0.3)", prior="flat")
    close(band(flat)[:, 1], np.sqrt(flat.scale) * band(plain)[:, 1])


@pytest.mark.parametrize("terms", ["local(x)", "local(x, h=0.2) + start(poly(x, 3))"])
@pytest.mark.parametrize("size", [8, 1e6])
def test_student_discounts_outliers(terms, size):
    dirty = DATA.assign(y=DATA["y"] + size * (DATA.index < 15))
    res, clean = fit("student", dirty, terms), fit("gaussian", DATA, terms)
    close(res.predict(NEW), clean.predict(NEW), 0.08)
    assert set(res.robust_weights.nsmallest(15).index) == set(range(15))
    assert (np.abs(res.params - clean.params) < 2 * clean.bse).all()


def test_student_estimates_its_tails():
    data = table(3000)
    res = fit(
        "student", data.assign(y=data["x"] + 0.5 * np.random.default_rng(0).standard_t(4, 3000))
    )
    assert float(words(res).split("Tail df: ")[1].split()[0]) == pytest.approx(4, abs=0.7)
    assert np.sqrt(res.scale) == pytest.approx(0.5, rel=0.07)


def test_cox_depends_only_on_the_order_of_times():
    expected = band(fit("cox", DATA))
    close(
        band(
            fit(
                "cox",
                DATA.assign(time=pd.to_timedelta(DATA["time"] ** 2, "D"), event=DATA["event"] + 1),
            )
        ),
        expected,
        1e-9,
    )
    assert "Reference: the average row" in words(fit("cox", DATA))

"""The kinds of repair, how large they are, and the options that choose a term's parts."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import close, words
from scipy.optimize import least_squares
from scipy.special import expit

import localbayes as lbr

T = np.arange(300.0)
NOISE = np.random.default_rng(0).normal(size=300)
FEATURES = {  # each one's profile, location and width
    "pulse": (1.0 * (np.abs(T - 144.5) < 5), 144.5, 10),
    "shock": ((T > 99.5) * 0.5 ** ((T - 99.5) / 12), 99.5, 12),
    "ramp": (expit(4 * (T - 80) / 20), 80, 20),
    "bump": (0.5 ** ((2 * (T - 200) / 15) ** 2), 200, 15),
}


def within(repair, name, truth):
    """In the 95% interval, made half as long again so that chance does not decide."""
    low, high = (getattr(repair, f"{name}_{end}") for end in ("lower", "upper"))
    return abs(truth - (low + high) / 2) <= 0.75 * (high - low)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("kind", FEATURES)
def test_each_kind_is_named_and_measured(kind, family):
    profile, location, width = FEATURES[kind]
    base, size = (T / 100, 15) if family == "gaussian" else (np.log(100 + T / 10), 1)
    mean = base + size * profile
    without, mean = (base, mean) if family == "gaussian" else np.exp([base, mean])
    y = mean + NOISE if family == "gaussian" else np.random.default_rng(1).poisson(mean)
    res = lbr.fit("y ~ local(t)", {"t": T, "y": y}, family=family)
    (repair,) = res.repairs.query("probability > 0.5").itertuples()
    assert repair.kind == kind and abs(repair.location - location) < 1
    truths = {"size": size, "width": width, "excess": np.sum(mean - without)}
    for name, truth in truths.items():
        assert within(repair, name, truth) and getattr(repair, name) == pytest.approx(
            truth, rel=0.2
        )


def test_the_excess_is_the_fit_less_its_start_and_adds_over_partitions():
    data = pd.DataFrame({"t": T, "y": 8 * FEATURES["shock"][0] + NOISE})
    formula = "y ~ local(t, repairs='shock')"
    res = lbr.fit(formula, data)
    parts = res.decompose()
    assert res.repairs["excess"].item() == pytest.approx(
        (parts["mean"] - parts["start"]).sum(), 1e-3
    )
    columns = ["excess", "excess_lower", "size_upper", "width"]
    close(lbr.fit(formula, dd.from_pandas(data, 3)).repairs[columns], res.repairs[columns], 1e-3)


def test_kinks_alone_are_segmented_regression():
    y = np.interp(T, [0, 90, 195, 299], [0, 0, 20, 14]) + NOISE
    res = lbr.fit("y ~ local(t, repairs='kink', smooth=False) + start(t)", {"t": T, "y": y})

    def line(p):
        return p[0] + p[1] * T + p[2] * np.maximum(T - p[4], 0) + p[3] * np.maximum(T - p[5], 0)

    best = least_squares(lambda p: line(p) - y, [0, 0, 0.2, -0.2, 80, 200]).x
    close(res.repairs["location"], best[4:], 0.005)
    close(res.repairs["size"], best[2:4], 0.02)
    close(res.fittedvalues, line(best), 0.01)
    assert res.df_model == pytest.approx(5, abs=0.1) and res.test_start().pvalue < 1e-20


@pytest.mark.parametrize("seed", range(3))
def test_a_curve_does_not_hide_two_clear_kinks(seed):
    y = np.interp(T, [0, 90, 195, 299], [0, 0, 40, 26]) + np.random.default_rng(seed).normal(
        size=300
    )
    repairs = lbr.fit("y ~ local(t)", {"t": T, "y": y}).repairs.query("probability > 0.5")
    assert repairs["kind"].tolist() == ["kink", "kink"]
    close(repairs["location"], [90, 195], 0.02)


def test_a_modest_jump_is_mostly_found():
    found = 0
    for rng in map(np.random.default_rng, range(10)):
        res = lbr.fit(
            "y ~ local(t)", {"t": T[:200], "y": 1.8 * (T[:200] > 99) + rng.normal(size=200)}
        )
        found += len(
            res.repairs.query("kind == 'jump' and probability > 0.5 and 90 < location < 110")
        )
    assert found >= 8


@pytest.mark.parametrize("days", [[110, 290, 170, 110, 45], [60, 90, 60], [80, 80, 80]])
def test_a_few_days_of_many_deaths(days):
    rate = 110 + 10 * np.cos(T / 58)
    rate[150 : 150 + len(days)] += days
    res = lbr.fit(
        "y ~ local(t)", {"t": T, "y": np.random.default_rng(0).poisson(rate)}, family="poisson"
    )
    (repair,) = res.repairs.query("probability > 0.9").itertuples()
    assert abs(repair.location - 151) < 2 and within(repair, "excess", sum(days))


@pytest.mark.parametrize("size", [6, 12, 50])
@pytest.mark.parametrize("rows", [[150], [150, 151], [298, 299]])
def test_one_or_two_rows_make_no_sure_repair(rows, size):
    res = lbr.fit("y ~ local(t)", {"t": T, "y": NOISE + size * np.isin(T, rows)})
    assert (res.repairs["probability"] < 0.9).all()


@pytest.mark.parametrize(
    ("values", "copies", "own", "family"),
    [(40, 10, 0, "gaussian"), (30, 30, 1, "gaussian"), (100, 4, 0, "poisson")],
)
def test_duplicated_or_clustered_rows_are_named_and_make_no_sure_repair(
    values, copies, own, family
):
    rng = np.random.default_rng(4)
    x = np.linspace(0, 1, values)
    y = np.sin(6 * x) + rng.normal(0, 0.3, values)
    y = rng.poisson(np.exp(2 + np.sin(6 * x))) if family == "poisson" else y
    y = y.repeat(copies) + own * rng.normal(0, 0.3, values * copies)
    res = lbr.fit("y ~ local(x)", {"x": x.repeat(copies), "y": y}, family=family)
    assert "duplicated or clustered" in words(res) and (res.repairs["probability"] < 0.9).all()


@pytest.mark.parametrize("shared", [0, 0.2])
def test_a_true_jump_among_replicates_is_sure_whether_or_not_they_are_clustered(shared):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 40)
    y = (np.sin(6 * x) + 3 * (x > 0.4) + rng.normal(0, shared, 40)).repeat(10)
    res = lbr.fit("y ~ local(x)", {"x": x.repeat(10), "y": y + rng.normal(0, 0.2, 400)})
    assert res.repairs.query("probability > 0.9")["location"].round(1).tolist() == [0.4]
    assert ("duplicated" in words(res)) == bool(shared)


def test_copies_that_a_curve_passes_through_exactly_are_named_too():
    x, rng = np.arange(65.0).repeat(18), np.random.default_rng(0)
    y = rng.normal(70, 15, 65).round().repeat(18)
    assert "duplicated or clustered" in words(lbr.fit("y ~ local(x)", {"x": x, "y": y}))
    assert "duplicated" not in words(lbr.fit("y ~ local(x)", {"x": x, "y": 2 * x + 9.0 * (x > 30)}))


@pytest.mark.parametrize("places", [(140, 150, 160), (20, 150, 155, 290)])
def test_flags_do_not_overlap(pyplot, places):
    y = sum((-2) ** k * 9.0 * (place <= T) for k, place in enumerate(places)) + NOISE
    ax = lbr.fit("y ~ local(t, repairs='jump')", {"t": T, "y": y}).plot()
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == len(places) and all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize("df", [1, 2.5, 6, 40])
def test_df_is_what_was_asked_for(df):
    data = {"t": T, "u": T % 7, "y": np.sin(T / 30) + 5 * (T > 100) + NOISE}
    res = lbr.fit(f"y ~ local(t, df={df}) + local(u, df=2)", data)
    close(res.terms["df"], [df, 2], 0.005)
    assert res.repairs.empty
    if df == 1:
        line = np.polyval(np.polyfit(T, data["y"], 1), T)
        res = lbr.fit("y ~ local(t, df=1)", data, variance="constant")
        close(res.fittedvalues, line, 0.01)
        assert "A straight line is rejected" in str(res.summary())


def test_repairs_can_be_turned_off_or_limited_to_some_kinds():
    data = {"t": T, "y": 8 * FEATURES["pulse"][0] + NOISE}
    assert lbr.fit("y ~ local(t, repairs=False)", data).repairs.empty
    kinds = ("jump", "kink")  # noqa: F841 (the formula reads it)
    repairs = lbr.fit("y ~ local(t, repairs=kinds)", data).repairs.query("probability > 0.5")
    assert repairs["kind"].tolist() == ["jump", "jump"]
    assert repairs["location"].tolist() == [139.5, 149.5]


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("local(t, repairs='jumps')", "Did you mean 'jump'"),
        ("local(t, u, repairs='kink')", "only bumps"),
        ("local(t, smooth=0)", "True or False"),
        ("local(t, smooth=False, repairs=False)", "nothing is left"),
        ("local(t, df=4, h=30)", "describes the automatic fit"),
        ("local(t, repairs=False, span=0.3)", "describes the automatic fit"),
        ("local(t, df=0.5)", "at least 1"),
        ("local(t, u, df=4)", "one covariate"),
        ("local(t, df=4, repairs='jump')", "no repairs"),
        ("local(t, df=4, by=u)", "one plain curve"),
        ("local(u, df=7)", "which is 6"),
    ],
)
def test_refusals(term, reason):
    with pytest.raises(lbr.LocalBayesError, match=reason):
        lbr.fit(f"y ~ {term}", {"t": T, "u": T % 7, "y": NOISE})

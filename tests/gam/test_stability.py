"""Tables on which a fit could lock into an absurd answer, or hang on a rounding error."""

import gc
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import close, table

import localbayes as lbr
from localbayes.gam.solution import Solution
from localbayes.gam.working import WorkingModel


def wealth(seed, n=1500):
    """Heavy tails that grow along a skewed covariate, and a covariate of a few clumped values."""
    rng = np.random.default_rng(seed)
    income, size = rng.lognormal(3.5, 0.6, n), rng.choice([80, 85, 120, 340, 345, 900, 2100], n)
    y = income * (0.3 * rng.standard_t(2.2, n) + rng.lognormal(-1.5, 1.2, n)) + np.log(size)
    return pd.DataFrame({"income": income, "size": size + rng.choice([0, 0, 0, 7], n), "y": y})


@pytest.mark.filterwarnings("ignore:.*outside the data")
@pytest.mark.parametrize("seed", range(3))
def test_new_rows_are_predicted_within_reach_of_the_response(seed):
    rows, new = wealth(seed), wealth(seed + 10)
    new["size"] = np.linspace(50, 2500, len(new))
    mean = lbr.fit("y ~ local(income) + local(size)", rows).predict(new)
    assert rows["y"].min() < mean.min() and mean.max() < rows["y"].max()
    line = np.polyval(np.polyfit(rows["income"], rows["y"], 1), new["income"])
    assert np.mean((mean - new["y"]) ** 2) < 1.08 * np.mean((line - new["y"]) ** 2)


@pytest.mark.filterwarnings("ignore:.*outside the data")
@pytest.mark.parametrize("start", ["", " + start(x)"])
def test_curves_are_tame_and_bands_widen_in_a_gap_and_beyond_the_data(start):
    data = table(300).query("not 0.35 < x < 0.7")
    frame = lbr.fit(f"y ~ local(x){start}", data).bands({"x": [0.2, 0.52, 1.2, 2.0]})
    assert frame["mean"].abs().max() < 5
    assert (np.diff(frame["mean_se"]) > 0).all() and frame["mean_se"][2] > 8 * frame["mean_se"][0]


@pytest.mark.filterwarnings("ignore:.*outside the data")
@pytest.mark.parametrize("y", [-1, 6])
def test_the_curve_does_not_swing_on_its_way_to_a_stray_row(y):
    data = pd.concat([table(200), pd.DataFrame({"x": [30.0], "y": [y]})])
    mean = lbr.fit("y ~ local(x)", data).predict({"x": np.linspace(1, 30, 50)})
    assert mean.min() > -5 and mean.max() < 7


@pytest.mark.parametrize("kind", ["prices", "steps"])
def test_rounding_units_and_the_order_of_rows_move_nothing(kind):
    rng = np.random.default_rng(0)
    x = rng.gamma(3, 0.3, 1200).round(2)
    steps = 3 * np.floor(2 * x) + rng.normal(size=1200)
    y = steps if kind == "steps" else np.exp(steps / 8) * x * rng.lognormal(0, 0.2, 1200)
    data = pd.DataFrame({"x": x, "y": y})
    first = lbr.fit("y ~ local(x)", data).get_prediction()
    changed = data.assign(x=1000 * x - 7, y=y / 50 * (1 + 1e-12 * rng.normal(size=1200)))
    second = 50 * lbr.fit("y ~ local(x)", changed.sample(frac=1, random_state=0)).predict(changed)
    assert (np.abs(second - first.predicted_mean) < 0.01 * first.se_mean).all()


@pytest.mark.parametrize("seed", range(2))
def test_a_changing_variance_does_not_move_a_sum_that_lacks_an_interaction(seed):
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(size=(2, 500))
    data = {"x": x, "u": u, "y": np.exp(3 * x) * (1 + u + 0.1 * rng.normal(size=500))}
    formula = "y ~ local(x, repairs=False) + local(u, repairs=False)"
    auto, constant, local = (
        lbr.fit(formula, data, variance=v) for v in ("auto", "constant", "local")
    )
    close(auto.fittedvalues, constant.fittedvalues, 1e-3)
    assert np.mean(local.resid**2) > 1.04 * np.mean(auto.resid**2)
    low, high = auto.get_prediction({"x": [0.1, 0.95], "u": [0.5, 0.5]}).se_mean
    assert high > 1.3 * low * np.divide(
        *constant.get_prediction({"x": [0.95, 0.1], "u": [0.5] * 2}).se_mean
    )


def patients(seed, n=300):
    """Skewed markers, a few far out, and censoring."""
    rng = np.random.default_rng(seed)
    markers = rng.lognormal(0, [0.3, 1, 0.15, 0.6], (n, 4))
    eta = np.log(markers) @ [1, 0.8, -4, 0]
    time, lost = rng.exponential(np.exp(-eta)), rng.exponential(1, n)
    columns = dict(zip("abcd", markers.T), time=np.minimum(time, lost).round(2), dead=time < lost)
    return pd.DataFrame(columns), eta - eta.mean()


@pytest.mark.parametrize("seed", range(3))
def test_cox_curves_stay_near_the_truth(seed):
    data, eta = patients(seed)
    res = lbr.fit(
        "Surv(time, dead) ~ local(a) + local(b) + local(c) + local(d)", data, family="cox"
    )
    assert res.df_model < 16 and np.std(res.predict(which="link") - eta) < 0.4
    one = lbr.fit("Surv(time, dead) ~ local(c)", data, family="cox")
    assert one.df_model < 6 and one.predict(which="link").abs().max() < 4


@pytest.mark.parametrize("seed", range(2))
def test_cox_frequency_weights_are_repeated_rows(seed):
    data, formula = patients(seed, 80)[0], "Surv(time, dead) ~ local(c) + start(c) + a"
    seen = np.random.default_rng(seed).integers(1, 8, 80)
    weighted = lbr.fit(formula, data, family="cox", freq_weights=seen)
    repeated = lbr.fit(formula, data.loc[data.index.repeat(seen)], family="cox")
    close(weighted.predict(data, which="link"), repeated.predict(data, which="link"), 1e-5)


def test_a_term_s_df_size_and_pvalue_tell_one_story():
    rng = np.random.default_rng(0)
    x, u = rng.uniform(size=(2, 200))
    chance, found = rng.uniform(size=200), []
    for slope in np.linspace(0, 3, 13):
        won = chance < 1 / (1 + np.exp(-2 * np.sin(4 * x) - slope * (u - 0.5)))
        res = lbr.fit("won ~ local(x) + local(u)", {"x": x, "u": u, "won": won}, family="binomial")
        rise = np.diff(res.predict({"u": [0.1, 0.9]}, term="local(u)")).item()
        found.append((*res.terms.loc["local(u)", ["df", "pvalue"]], rise / max(0.8 * slope, 1e-9)))
    df, pvalue, kept = np.transpose(found)
    assert (
        (pvalue < 0.01).any()
        and (df[pvalue < 0.01] > 1).all()
        and (kept[pvalue < 0.01] > 0.6).all()
    )
    assert (pvalue > 0.2).any() and (df[pvalue > 0.2] < 1).all()


@pytest.mark.parametrize("start", ["1", "t", "nonlinear(a + 0 * t, a=1)"])
def test_a_start_whose_estimate_is_zero(start):
    y = np.random.default_rng(3).normal(size=40)
    y = np.r_[y, y[::-1]] - y.mean()
    res = lbr.fit(f"y ~ local(t) + start({start})", {"t": np.arange(80), "y": y})
    assert res.params.abs().max() < 1e-8


def test_the_solver_s_state_ends_with_the_fit():
    data = table(30_000)
    res = lbr.fit("y ~ local(x) + local(u) + z", data)
    res.summary()
    gc.collect()
    assert not any(isinstance(one, Solution | WorkingModel) for one in gc.get_objects())
    assert len(pickle.dumps(res._fit.joint.posterior)) < 150_000


@pytest.mark.filterwarnings("ignore::localbayes.LocalBayesWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_cox_fit_to_many_copies_of_few_rows_does_not_run_away(seed):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1, 1, 80), rng.integers(0, 2, 80)
    data = {"x": x, "z": z, "time": np.ceil(rng.exponential(4 * np.exp(-x - 0.7 * z)))}
    data |= {"died": rng.uniform(size=80) < 0.8, "seen": rng.integers(1, 8, 80)}
    curve, line = (
        lbr.fit(f"Surv(time, died) ~ {terms} + z", data, family="cox", freq_weights="seen")
        for terms in ("local(x) + start(x)", "x")
    )
    assert curve.llf > line.llf - 1 and np.ptp(curve.predict(which="link")) < 50

"""Against R's locfit, loess, lm, glm and coxph, as recorded by reference/record.R."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from cases import close, table
from scipy.optimize import curve_fit

import localbayes as lbr

VALUES = json.loads((Path(__file__).parent / "reference" / "values.json").read_text())


@pytest.mark.parametrize("case", VALUES["curves"], ids=lambda case: case["formula"])
def test_curves(case):
    res = lbr.fit(
        case["formula"], lbr.datasets.load(case["data"]), family=case["family"], prior=case["prior"]
    )
    close(res.predict(case["at"], deriv=case["deriv"]), case["mean"], 1e-5)


@pytest.mark.parametrize("case", VALUES["starts"], ids=lambda case: case["formula"])
def test_starts(case):
    res = lbr.fit(
        case["formula"], lbr.datasets.load(case["data"]), family=case["family"], prior="ml"
    )
    np.testing.assert_allclose(res.params, np.ravel(case["params"]), rtol=1e-5)
    np.testing.assert_allclose(res.bse, np.ravel(case["bse"]), rtol=1e-5)


def test_weighted_start_with_ties_matches_statsmodels():
    data = table().assign(x=lambda d: d["x"].round(1), w=lambda d: 0.2 + d["u"])
    res = lbr.fit("y ~ local(x, h=0.5) + start(x)", data, weights="w", prior="flat")
    model = sm.WLS(data["y"], sm.add_constant(data["x"]), data["w"]).fit(cov_type="HC0")
    close(res.cov_params(), model.cov_params(), 1e-9)
    close(res.conf_int(0.1), model.conf_int(0.1), 1e-9)


def test_nonlinear_start_matches_least_squares_and_its_sandwich():
    data = table().assign(y=lambda d: 3 * d["x"] / (0.2 + d["x"]) + 0.1 * d["z"] - 0.1 * d["x"])
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    a, b = curve_fit(lambda x, a, b: a * x / (b + x), x, y, (1, 0.1), xtol=1e-14, ftol=1e-14)[0]
    jacobian = np.c_[x / (b + x), -a * x / (b + x) ** 2]
    half = np.linalg.pinv(jacobian) * (y - a * x / (b + x))
    res = lbr.fit("y ~ local(x) + start(nonlinear(a*x/(b+x), a=1, b=0.1))", data, prior="flat")
    close(res.params[["a", "b"]], [a, b], 1e-7)
    close(res.cov_params(), half @ half.T, 1e-6)


def test_nonlinear_start_that_cannot_converge():
    with pytest.raises(lbr.LocalBayesError, match="did not converge from a=1, b=1"):
        lbr.fit("y ~ local(x) + start(nonlinear(a*b*x, a=1, b=1))", table())


def test_knots_start_keeps_a_knot_where_the_curve_needs_one():
    x, noise = np.linspace(0, 1, 300), 0.01 * np.random.default_rng(0).standard_normal(300)
    sizes = []
    for truth in (x**3, 20 * np.maximum(x - 10 / 21, 0) ** 3):
        res = lbr.fit("y ~ local(x) + start(knots(x))", {"x": x, "y": truth + noise})
        close(res.decompose()["start"], truth, 0.01)
        sizes.append(len(res.params))
    assert sizes[0] == 4 and 5 <= sizes[1] <= 6


def test_survival_function_matches_breslow():
    data = table(150).assign(time=lambda d: d["time"] + 1e-4 * d["u"])
    res = lbr.fit("Surv(time, event) ~ local(x) + z", data, family="cox")
    risk, new = res.fittedvalues.to_numpy(), data.head(3)
    deaths = data["time"][data["event"]]
    baseline = [
        sum(1 / risk[data["time"] >= s].sum() for s in deaths if s <= t) for t in (0, 0.5, 2)
    ]
    close(res.survival_function(new, [0, 0.5, 2]), np.exp(-np.outer(risk[:3], baseline)), 1e-9)
    assert abs(res.resid.sum()) < 1e-8
    assert abs(res.predict(which="link").mean()) < 1e-9


@pytest.mark.parametrize(
    ("curve", "guess", "truth", "ends"),
    [
        ("a*exp(b/(x+c))", (0.02, 4000, 250), (0.0056, 6181, 345), (50, 125)),
        ("a*(b+x)**(-1/c)", (-2000, 50, 0.8), (-2523, 46.7, 0.93), (7, 13)),
        ("a/b*exp(-0.5*((x-c)/b)**2)", (1, 10, 500), (1.55, 4.09, 451.5), (400, 500)),
    ],
)
def test_a_badly_scaled_curve_is_reached_from_afar(curve, guess, truth, ends):
    """The forms of NIST's MGH10, Bennett5 and Eckerle4."""
    x = np.linspace(*ends, 60)
    mean = eval(curve, {"exp": np.exp, "x": x, **dict(zip("abc", truth))})
    y = mean + 1e-7 * np.ptp(mean) * np.random.default_rng(0).standard_normal(60)
    first = ", ".join(f"{name}={value}" for name, value in zip("abc", guess))
    res = lbr.fit(f"y ~ local(x) + start(nonlinear({curve}, {first}))", {"x": x, "y": y})
    np.testing.assert_allclose(res.params.abs(), np.abs(truth), rtol=1e-3)  # two signs may cancel


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_a_nonlinear_start_from_afar_is_the_glm(family):
    data = table().assign(count=lambda d: d["count"] + 1)
    curve, line = (
        lbr.fit(f"count ~ local(x) + start({start})", data, family=family).params
        for start in ("nonlinear(a*exp(b*x), a=1000, b=10)", "x")
    )
    np.testing.assert_allclose([np.log(curve["a"]), curve["b"]], line, rtol=1e-6)


@pytest.mark.parametrize("top", [35, 50, 65])
def test_a_low_first_guess_does_not_end_beyond_a_pole(top):
    rng, x = np.random.default_rng(top), np.linspace(0.02, 1, 200)
    data = {"x": x, "y": top * x / (0.08 + x) + rng.normal(0, 0.5, 200)}
    res = lbr.fit("y ~ local(x) + start(nonlinear(a*x/(b+x), a=10, b=0.1))", data)
    np.testing.assert_allclose(res.params, [top, 0.08], rtol=0.03)

"""What a statsmodels user calls, and the cost of drawing from the posterior."""

import tracemalloc

import numpy as np
import pytest
from cases import NEW, close, fit, table
from scipy import stats

import localbayes as lbr


def test_statsmodels_names():
    res = fit("gaussian", table(), "local(x) + z + g")
    close(res.tvalues, res.params / res.bse)
    close(res.pvalues, 2 * stats.t.sf(np.abs(res.tvalues), res.df_resid))
    prediction = res.get_prediction(NEW.assign(z=0.0, g="a"))
    frame = prediction.summary_frame()
    close(prediction.conf_int(obs=True), frame[["obs_ci_lower", "obs_ci_upper"]])


def test_sample_holds_little_more_than_its_answer():
    res = fit("gaussian", table(2000))
    tracemalloc.start()
    draws = res.sample(size=15_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert draws.shape == (15_000, 2000) and peak < 1.7 * draws.nbytes


def test_a_term_of_many_rows_has_mean_zero():
    res = fit("gaussian", table(40_000), "local(x) + local(u)")
    assert abs(res.predict(term="local(x)").mean()) < 1e-12


@pytest.mark.parametrize("family", ["gaussian", "student"])
@pytest.mark.parametrize(("variance", "count"), [("auto", 2), ("~ 1", 2), ("~ z", 3)])
def test_aic_counts_neither_a_constant_dispersion_nor_the_tails(family, variance, count):
    x, z, noise = np.random.default_rng(0).normal(size=(3, 200))
    res = lbr.fit("y ~ x", {"x": x, "z": z, "y": x + noise}, family=family, variance=variance)
    assert res.aic / 2 + res.llf == pytest.approx(count, abs=1e-4)
